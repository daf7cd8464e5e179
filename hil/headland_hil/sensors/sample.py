"""One instant's readings of one device: SI values in the device's own axes (x forward, y left, z up)."""

import msgspec

from headland_hal.measurements import FixQuality
from headland_hil.plant.state import Twist, Vector


class Fix(msgspec.Struct, gc=False):
    utc_s: float
    lat_deg: float
    lon_deg: float
    height_m: float
    quality: FixQuality
    hdop: float
    sigma_m: float | None  # What it says of itself; None if it sends no such figure.
    speed_mps: float
    course_deg: float | None


class WheelSample(msgspec.Struct, gc=False):
    """At the wheel, forward positive. An emulator applies the gear ratio and the direction of its settings."""

    rate_radps: float
    turned_rad: float  # Since the controller booted.
    radius_m: float  # As configured, for devices that send metres.
    steering_rad: float
    command_radps: float
    steering_command_rad: float
    voltage_v: float
    current_a: float
    torque_nm: float


class Sample(msgspec.Struct, gc=False):
    """A field is None, or empty, unless the sensor has the role."""

    time_s: float  # When it was measured.
    fix: Fix | None = None
    yaw_rad: float | None = None  # Counter-clockwise from east, which is magnetic east if `magnetic`.
    magnetic: bool = False
    field: Vector | None = None
    rates_radps: Vector | None = None
    force_mps2: Vector | None = None
    tilt_rad: tuple[float, float] | None = None  # Roll and pitch, right-handed.
    ground_mps: tuple[float, float] | None = None  # Ahead and left; for the roles radar and velocity.
    pose: Vector | None = None  # x, y and yaw in the map; for the roles pose and row.
    wheels: dict[str, WheelSample] = {}
    steering_rad: float | None = None  # The bicycle model's angle, if the vehicle steers.
    command: Twist | None = None
