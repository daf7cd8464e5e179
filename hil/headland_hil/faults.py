"""Timed faults. Each is a table whose `kind` is its tag here."""

from math import inf
from typing import Annotated, ClassVar

from msgspec import Meta

from headland.config.sensor import Latency
from headland.config.types import Degrees, NonNegative, Number, Positive, Table
from headland_hal.measurements import FixQuality, Role
from headland_hil.sensors.device import Hdop


class Timed(Table, frozen=True, kw_only=True, tag_field="kind"):
    at_s: NonNegative = 0.0
    for_s: Positive = inf

    def during(self, time_s: float) -> bool:
        return self.at_s <= time_s + 1e-9 < self.at_s + self.for_s


class OfSensors(Timed, frozen=True, kw_only=True):
    needs: ClassVar[tuple[Role, ...]] = ()  # It does nothing to a sensor that has none of these roles.
    sensors: tuple[str, ...] = ()  # By default all.


class Silence(OfSensors, frozen=True, tag="silence"):
    """Nothing is sent."""


class Unplug(OfSensors, frozen=True, tag="unplug"):
    """The sensors' links go down, with all else on them. A stream comes back in mid message."""


class Garble(OfSensors, frozen=True, tag="garble"):
    """Streams have bytes changed, and CAN frames are cut short."""


class Freeze(OfSensors, frozen=True, tag="freeze"):
    """The last sample is repeated."""

    clock_runs: bool = True  # Whether a receiver's time goes on.


class Delay(OfSensors, frozen=True, tag="delay"):
    """Every so-manyth sample is held back. If that is longer than the sensor's period, later ones overtake it."""

    by_s: Latency = 0.2
    every: Annotated[int, Meta(ge=1, le=1_000_000)] = 1


class FixError(OfSensors, frozen=True, tag="fix_error"):
    needs = ("gnss",)
    east_m: Number = 0.0
    north_m: Number = 0.0
    quality: FixQuality | None = None
    hdop: Hdop | None = None


class CompassError(OfSensors, frozen=True, tag="compass_error"):
    needs = ("heading", "magnetometer")
    by_deg: Degrees = 30.0


class GyroError(OfSensors, frozen=True, tag="gyro_error"):
    needs = ("gyro",)
    by_radps: Number = 0.02


class WrongSign(OfSensors, frozen=True, tag="wrong_sign"):
    needs = ("wheels",)
    wheels: tuple[str, ...] = ()  # By default all.


class Recount(OfSensors, frozen=True, tag="recount"):
    """Wheel counters go on from another value: from 0, as after a reboot, or from one near their wrap."""

    needs = ("wheels",)
    turns: Number = 0.0


class Obstacle(Timed, frozen=True, tag="obstacle"):
    """Something holds the body while the wheels drive on."""


class Restart(Timed, frozen=True, kw_only=True, tag="restart"):
    """The daemon is stopped, and started again with its saved state. Meanwhile the robot may be carried off."""

    for_s: Positive = 1.0
    carried_m: tuple[Number, Number] = (0.0, 0.0)
    carried_deg: Degrees = 0.0


class ClockStep(Timed, frozen=True, tag="clock_step"):
    """The daemon's wall clock is stepped. Only a real process has one."""

    by_s: Number = 0.0


Fault = (
    Silence | Unplug | Garble | Freeze | Delay | FixError | CompassError | GyroError | WrongSign | Recount
    | Obstacle | Restart | ClockStep
)  # fmt: skip
