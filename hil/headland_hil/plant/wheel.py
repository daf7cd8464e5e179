"""One wheel: its steering servo, its motor under a speed controller, and its tyre."""

from math import atan2, cos, exp, hypot, remainder, sin, tanh, tau

from headland_hil.plant.field import Soil
from headland_hil.plant.robot import GRAVITY_MPS2, Robot, TrueWheel
from headland_hil.plant.state import WheelState

_CREEP_MPS = 0.02  # Slip is a ratio to speed; below this speed the tyre acts as a damper instead.
_SPEED_LOOP_S = 0.06
_INTEGRAL_S = 0.3
_TORQUE_LIMIT = 1.5  # Times what the wheel's load would carry at a grip of 1.
_SHORTEST_TRAIL_M = 0.005


class Corner:
    """Over one step its forces are linear in the body's new velocity, so that stiff tyres can be solved implicitly."""

    def __init__(self, wheel: TrueWheel, robot: Robot, step_s: float) -> None:
        self.wheel = wheel
        self.x_m, self.y_m = wheel.x_m - robot.centre_of_mass_m[0], wheel.y_m - robot.centre_of_mass_m[1]
        self.rate_radps = self.turned_rad = self.angle_rad = self.torque_nm = 0.0
        self.command_radps = self.steering_command_rad = 0.0
        self.voltage_v: float | None = None  # Applied in place of the speed controller.
        self.along_mps = self.across_mps = 0.0
        self.cos, self.sin = cos(wheel.steering_offset_rad), sin(wheel.steering_offset_rad)
        self._robot, self._step_s = robot, step_s
        self._steering_radps = self._integral_nm = self._new_radps = 0.0
        self._servo_decay = exp(-robot.servo_radps * step_s)
        self._gain_nms = wheel.load_n / GRAVITY_MPS2 * wheel.radius_m**2 / _SPEED_LOOP_S if wheel.driven else 0.0
        self._limit_nm = _TORQUE_LIMIT * wheel.load_n * wheel.radius_m
        self._drive_nm = self._droop_nms = self._grip_n = 0.0
        self._along_nspm = self._across_nspm = self._free_radps = self._radps_per_mps = 0.0

    def actuate(self) -> None:
        """Move the servo, which is critically damped, and set the motor's torque to `drive - droop * rate`."""
        robot, step_s = self._robot, self._step_s
        if self.wheel.steered:
            error_rad = self.angle_rad - self.steering_command_rad
            blend_radps = self._steering_radps + robot.servo_radps * error_rad
            self.angle_rad = self.steering_command_rad + (error_rad + blend_radps * step_s) * self._servo_decay
            self._steering_radps = (self._steering_radps - robot.servo_radps * blend_radps * step_s) * self._servo_decay
            true_rad = self.angle_rad + self.wheel.steering_offset_rad
            self.cos, self.sin = cos(true_rad), sin(true_rad)
        if self.voltage_v is None:
            self._droop_nms = self._gain_nms * (1 + step_s / _INTEGRAL_S)
            self._drive_nm = self._integral_nm + self._droop_nms * self.command_radps
        else:
            nm_per_v = robot.motor_nm_per_a / robot.motor_resistance_ohm
            self._drive_nm, self._droop_nms = nm_per_v * self.voltage_v, nm_per_v * robot.motor_nm_per_a

    def linearise(self, soil: Soil) -> tuple[float, float, float]:
        """The push along the wheel at rest, and the damping along and across it, by the secant of the tyre's curve."""
        wheel, along_mps, across_mps = self.wheel, self.along_mps, self.across_mps
        radius_m, rolling_mps = wheel.radius_m, abs(along_mps)
        if rolling_mps < _CREEP_MPS:
            rolling_mps = _CREEP_MPS
        rim_mps = self._new_radps * radius_m
        along = soil.traction * wheel.load_n / max(rolling_mps, abs(rim_mps))
        across = wheel.cornering_n_per_rad + wheel.cornering_ns_per_m_rad * hypot(rolling_mps, across_mps)
        across *= soil.cornering * (atan2(across_mps, rolling_mps) / across_mps if across_mps else 1 / rolling_mps)
        self._grip_n = soil.grip * wheel.load_n
        demand = hypot(along * (rim_mps - along_mps), across * across_mps) / self._grip_n
        if demand > 1e-6:
            saturation = tanh(demand) / demand
            along, across = along * saturation, across * saturation
        self._along_nspm, self._across_nspm = along, across
        inertia_nms = wheel.inertia_kgm2 / self._step_s
        friction_nms = self._robot.motor_friction_nms_per_rad if wheel.driven else 0.0
        total_nms = inertia_nms + self._droop_nms + friction_nms + along * radius_m * radius_m
        self._free_radps = (inertia_nms * self.rate_radps + self._drive_nm) / total_nms
        self._radps_per_mps = along * radius_m / total_nms
        resistance = soil.rolling_resistance * wheel.load_n / rolling_mps
        return along * radius_m * self._free_radps, along * (1 - radius_m * self._radps_per_mps) + resistance, across

    def follow(self, vx_mps: float, vy_mps: float, yaw_rate_radps: float) -> bool:
        """Take the body's new velocity. False if the tyre was asked for more than its grip, so another pass is due."""
        x_mps, y_mps = vx_mps - yaw_rate_radps * self.y_m, vy_mps + yaw_rate_radps * self.x_m
        self.along_mps = along_mps = x_mps * self.cos + y_mps * self.sin
        self.across_mps = y_mps * self.cos - x_mps * self.sin
        self._new_radps = self._free_radps + self._radps_per_mps * along_mps
        along_n = self._along_nspm * (self._new_radps * self.wheel.radius_m - along_mps)
        return hypot(along_n, self._across_nspm * self.across_mps) <= 1.05 * self._grip_n

    def roll_freely(self, vx_mps: float, vy_mps: float, yaw_rate_radps: float) -> None:
        """Roll without slip or torque. A caster also swings in behind its swivel axis."""
        wheel = self.wheel
        if wheel.caster:
            self.follow(vx_mps, vy_mps, yaw_rate_radps)
            trail_m, step_s = max(wheel.trail_m, _SHORTEST_TRAIL_M), self._step_s
            swing_rad = (self.across_mps - yaw_rate_radps * trail_m) * step_s
            swing_rad /= trail_m + hypot(self.along_mps, self.across_mps) * step_s
            self.angle_rad = remainder(self.angle_rad + swing_rad, tau)
            true_rad = self.angle_rad + wheel.steering_offset_rad
            self.cos, self.sin = cos(true_rad), sin(true_rad)
        self.follow(vx_mps, vy_mps, yaw_rate_radps)
        self._new_radps = self.along_mps / wheel.radius_m
        self._drive_nm = self._droop_nms = self._integral_nm = 0.0
        if wheel.caster:
            self.across_mps = 0.0

    def finish_step(self) -> WheelState:
        robot, rate_radps, along_mps = self._robot, self._new_radps, self.along_mps
        self.turned_rad += (self.rate_radps + rate_radps) / 2 * self._step_s
        self.rate_radps = rate_radps
        integral_nm = (
            self._integral_nm + self._gain_nms * (self.command_radps - rate_radps) * self._step_s / _INTEGRAL_S
        )
        self._integral_nm = max(-self._limit_nm, min(self._limit_nm, integral_nm))
        current_a = (self._drive_nm - self._droop_nms * rate_radps) / robot.motor_nm_per_a
        rim_mps = rate_radps * self.wheel.radius_m
        return WheelState(
            rate_radps,
            self.turned_rad,
            self.angle_rad,
            self.command_radps,
            self.steering_command_rad,
            current_a,
            current_a * robot.motor_resistance_ohm + robot.motor_nm_per_a * rate_radps,
            (abs(rim_mps) - abs(along_mps)) / max(abs(rim_mps), abs(along_mps), _CREEP_MPS),
            atan2(self.across_mps, max(abs(along_mps), _CREEP_MPS)),
        )
