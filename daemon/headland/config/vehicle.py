"""The `[vehicle]` table: a list of wheels, given one by one or by a preset."""

from typing import Annotated, Literal

from msgspec import Meta, field

from headland.config.types import Fraction, Length, NonNegative, Offset, Point, Positive, Table
from headland_hal.measurements import CENTER, LEFT, RIGHT

MAX_WHEELS = 8
Preset = Literal["generic", "differential", "skid_steer", "car", "four_wheel_steer", "custom"]


class Wheel(Table, frozen=True):
    x_m: Offset  # For a caster, the place of its swivel axis.
    y_m: Offset
    radius_m: Length | None = None  # By default the vehicle's wheel_radius_m.
    driven: bool = True
    steered: bool = False
    caster: bool = False
    trail_m: Fraction = 0.0  # How far a caster's contact point trails its swivel axis.


class Dynamics(Table, frozen=True):
    """What the dynamic model needs. Motor constants are at the wheel, after the gearbox."""

    mass_kg: Positive
    inertia_kgm2: Positive
    cornering_n_per_rad: NonNegative  # Each tyre's stiffness is this ...
    cornering_ns_per_m_rad: NonNegative = 0.0  # ... plus this for each m/s.
    centre_of_mass_m: tuple[Offset, Offset] = (0.0, 0.0)
    motor_nm_per_a: Positive | None = None
    motor_resistance_ohm: Positive | None = None
    motor_friction_nms_per_rad: NonNegative = 0.0


class Vehicle(Table, frozen=True):
    """Positions are from the body's origin, on the ground: mid rear axle on a car, else midway between the wheels."""

    preset: Preset = "generic"
    wheel_radius_m: Length | None = None
    track_m: Length | None = None
    wheelbase_m: Length | None = None
    wheels: dict[str, Wheel] = field(default_factory=dict)  # Added to the preset's, or in place of one.
    reference_m: Point = (0.0, 0.0, 0.0)  # The point whose pose and velocity are published.
    wheel_scale: Annotated[float, Meta(ge=0.5, le=2)] = 1.0  # True distance for each metre that the wheels report.
    steering_servo_radps: Annotated[float, Meta(ge=0.5, le=200)] = 16.0  # Critically damped.
    dynamics: Dynamics | None = None

    def missing_keys(self) -> list[str]:
        """Keys that the preset needs and that are not set."""
        needed = {"generic": [], "custom": ["wheels"], "differential": ["track_m"]}
        return [key for key in needed.get(self.preset, ["track_m", "wheelbase_m"]) if not getattr(self, key)]

    def all_wheels(self) -> dict[str, Wheel]:
        """The wheels that touch the ground."""
        side_m, base_m = (self.track_m or 0.0) / 2, self.wheelbase_m or 0.0
        wheels: dict[str, Wheel] = {}
        if self.preset == "generic":
            wheels = {CENTER: Wheel(0.0, 0.0)}
        elif self.preset == "differential":
            wheels = {LEFT: Wheel(0.0, side_m), RIGHT: Wheel(0.0, -side_m)}
        elif self.preset != "custom":
            rear_m = 0.0 if self.preset == "car" else -base_m / 2
            front_steers, rear_steers = self.preset != "skid_steer", self.preset == "four_wheel_steer"
            wheels = {
                "fl": Wheel(rear_m + base_m, side_m, steered=front_steers),
                "fr": Wheel(rear_m + base_m, -side_m, steered=front_steers),
                "rl": Wheel(rear_m, side_m, steered=rear_steers),
                "rr": Wheel(rear_m, -side_m, steered=rear_steers),
            }
        return wheels | self.wheels

    def places(self) -> dict[str, Wheel]:
        """Everything that a measurement may name: the wheels, and the middle and ends of the unsteered axle."""
        wheels = self.all_wheels()
        fixed = [wheel for wheel in wheels.values() if not wheel.steered and not wheel.caster]
        if not fixed:
            return wheels
        axle_m = sum(wheel.x_m for wheel in fixed) / len(fixed)
        left_m, right_m = max(wheel.y_m for wheel in fixed), min(wheel.y_m for wheel in fixed)
        across_m = {CENTER: (left_m + right_m) / 2}
        if left_m > right_m:
            across_m |= {LEFT: left_m, RIGHT: right_m}
        axle = {name: Wheel(axle_m, y_m, fixed[0].radius_m) for name, y_m in across_m.items() if name not in wheels}
        return wheels | axle

    def radius_m(self, wheel: Wheel) -> float | None:
        return wheel.radius_m or self.wheel_radius_m
