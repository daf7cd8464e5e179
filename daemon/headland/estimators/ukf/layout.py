"""From a configuration to the core's set-up: which states there are, how they wander, and which rows may move them."""

from collections.abc import Iterable, Mapping
from math import copysign, hypot, radians
from typing import Any, Literal

import msgspec

from headland.config import Config
from headland.config.sensor import Sensor
from headland.config.vehicle import Wheel
from headland.estimators.ukf.channel import NO_STATE, Channel
from headland.estimators.ukf.settings import UkfSettings
from headland_cext import lib
from headland_hal.measurements import CENTER

# The motion that shows a state. Without it the state is held.
Needs = Literal[
    "nothing", "grip", "fixes", "slip_reference", "driving", "speeding_up", "turning", "turning_aided", "side_load"
]

MODELS = {"kinematic": lib.HL_KINEMATIC, "dynamic": lib.HL_DYNAMIC, "inertial": lib.HL_INERTIAL}
LARGEST_YAW_SIGMA_RAD = 0.6
HEAVY_PAST = 1.2  # In sigmas: a GNSS error larger than this shows that the sky is worse than the receiver says.
_ORDERS = (
    lib.HL_SET,
    lib.HL_LOOSEN,
    lib.HL_RETRACT,
    lib.HL_USE_MODEL,
    lib.HL_HOLD,
    lib.HL_DIRECTION,
    lib.HL_SLIP_LEVEL,
)
_MANOEUVRE_S = 0.5  # How long an acceleration lasts.
_JOLT_S = 0.005  # White acceleration noise, as a time: sigma² times this is the velocity's variance per second.
_TERRAIN_M = 10.0  # How far a slope or a magnetic disturbance reaches.
_CALIBRATION_M = 100_000.0  # A size drifts by its own prior error over this distance,
_CALIBRATION_S = 100_000.0  # and an instrument over this time.
_TILT_ERROR_MPS2 = 0.05
_DRAG_S = 20.0
_SOIL_M = 400.0
_NO_HUBER = 1e9

# In sigmas. The gates are wide, since real errors have heavier tails than Gauss's, and Huber's weight deals with those.
_GATE_AND_HUBER = {
    lib.HL_AXLE: (1e9, 3.0),
    lib.HL_STEERING: (10.0, 3.0),
    lib.HL_STEERING_GOAL: (10.0, 3.0),
    lib.HL_WHEEL_SPEED: (6.0, 3.0),
    lib.HL_GYRO: (8.0, _NO_HUBER),  # Clipping its peaks would lose angle.
    lib.HL_POINT_SPEED: (5.0, 2.5),
    lib.HL_HEADING: (4.0, 2.0),
    lib.HL_MAP_VELOCITY: (5.0, 2.0),
    lib.HL_POSITION: (6.0, 2.5),
    lib.HL_ACROSS: (5.0, 2.5),
}


class State(msgspec.Struct, frozen=True):
    sigma: float  # At the start; and in the long run, if it fades.
    name: str = ""  # Set if it is calibration, which is published and saved as neutral + sign * value.
    needs: Needs = "nothing"
    neutral: float = 0.0
    sign: float = 1.0
    fades_in_s: float | None = None
    fades_in_m: float | None = None
    variance_per_s: float = 0.0
    variance_per_m: float = 0.0
    heavy_past: float | None = None  # In sigmas. A larger value also changes faster.
    with_slip: float = 0.0  # How much of the growth in the slip's noise it shares.
    restart_share: float = 0.1  # Of its sigma, how much it may change while the robot is off.


def measured_wheels(sensor: Sensor, places: Mapping[str, Wheel]) -> list[str]:
    """A driver that cannot say beforehand may name any place."""
    return [name for name in places if name in sensor.wheels or not sensor.wheels]


def bits(states: Iterable[int]) -> int:
    return sum(1 << state for state in set(states) if state != NO_STATE)


class Layout:
    """Positions are from `origin_m`: the centre of mass or the accelerometer, if the model's equations need that."""

    def __init__(self, config: Config, settings: UkfSettings, senses_turns: bool) -> None:
        self.model: int = MODELS[settings.model]
        self.origin_m = (0.0, 0.0)
        if self.model == lib.HL_DYNAMIC and config.vehicle.dynamics:
            self.origin_m = config.vehicle.dynamics.centre_of_mass_m
        elif self.model == lib.HL_INERTIAL:
            self.origin_m = config.sensors_for("accel")[0].fusing.position_m[:2]
        self.places = {
            name: msgspec.structs.replace(wheel, x_m=wheel.x_m - self.origin_m[0], y_m=wheel.y_m - self.origin_m[1])
            for name, wheel in config.vehicle.places().items()
        }
        self.axle = self.places.get(CENTER)
        self.states = [State(1e-3), State(1e-3), State(1e-4), State(10.0), State(0.5), State(0.5)]
        self.channels = [Channel(index, kind) for index, kind in enumerate(_ORDERS)]
        self.order = {channel.kind: channel.index for channel in self.channels}

        self.setup: dict[str, Any] = {}
        self._add_process(config, settings, senses_turns)
        self._add_wheels(config, settings)
        self._add_inputs(config)
        self._add_measurements(config)
        self._finish()

    def of_kind(self, *kinds: int) -> list[Channel]:
        return [channel for channel in self.channels if channel.kind in kinds]

    def _state(self, state: State, wanted: bool = True) -> int:
        if not wanted or not state.sigma:
            return NO_STATE
        self.states.append(state)
        return len(self.states) - 1

    def _size(self, sigma: float, name: str, needs: Needs, wanted: bool = True, neutral: float = 1.0) -> int:
        return self._state(State(sigma, name, needs, neutral, variance_per_m=sigma**2 / _CALIBRATION_M), wanted)

    def _channel(self, kind: int, sensor: Sensor, name: str, unit: str = "", sigma: float = 0.0) -> Channel:
        channel = Channel(len(self.channels), kind, sensor.name, name, unit)
        x_m, y_m, z_m = sensor.fusing.position_m
        channel.at_m = (x_m - self.origin_m[0], y_m - self.origin_m[1], z_m)
        channel.sigma, channel.latency_s = max(sigma, 1e-6), sensor.fusing.latency_s
        self.channels.append(channel)
        return channel

    def _add_process(self, config: Config, settings: UkfSettings, senses_turns: bool) -> None:
        ahead, turn = settings.acceleration_mps2, settings.yaw_acceleration_radps2
        pushes = [State(sigma, fades_in_s=_MANOEUVRE_S, heavy_past=2.0) for sigma in (ahead, ahead, turn)]
        noise = [ahead**2 * _JOLT_S, ahead**2 * _JOLT_S, turn**2 * _JOLT_S]
        dynamic = self.model == lib.HL_DYNAMIC
        if dynamic:  # What it leaves out lasts: ahead the soil's drag, and sideways the pull of an unmeasured slope.
            pushes[0] = State(1.5 * ahead, fades_in_s=_DRAG_S, heavy_past=1.5)
            pushes[1] = State(
                0.15 if config.sensors_for("tilt", "accel") else 0.8,
                fades_in_m=_TERRAIN_M,
                heavy_past=1.5,
                with_slip=4.0,
            )
            noise[1:] = [ahead**2 * 0.1, turn**2 * 0.2]
        elif self.model == lib.HL_INERTIAL:
            sensor = config.sensors_for("accel")[0]
            bias = sensor.fusing.accel_bias_mps2
            if not config.sensors_for("tilt"):
                bias = hypot(bias, _TILT_ERROR_MPS2)
            drift = bias**2 / (3600 if config.sensors_for("tilt") else 300)  # It also stands in for unmeasured tilt.
            for axis in (0, 1):
                name = f"{sensor.name}.accel_bias_{'xy'[axis]}_mps2"
                pushes[axis] = State(bias, name, sign=-1, variance_per_s=drift, restart_share=0.5)
                noise[axis] = max(sensor.fusing.accel_noise_mps2**2 * 0.05, 1e-8)
        elif self.axle and not self.axle.x_m:
            pushes[1] = State(0.0)
        self.accelerations = [self._state(push) for push in pushes]
        soil = State(1.0, "log_cornering_factor", "side_load", variance_per_m=1 / _SOIL_M, restart_share=1.0)
        self.stiffness = self._state(soil, dynamic and settings.learn_stiffness)
        steers = any(wheel.steered for wheel in self.places.values()) and bool(config.sensors_for("steering"))
        offset_rad = radians(settings.steering_offset_error_deg)
        self.steering_offset = self._size(offset_rad, "steering_offset_rad", "driving", steers, neutral=0.0)

        coasting = [2 * sigma**2 * _MANOEUVRE_S for sigma in (ahead, ahead, turn)]
        by_model = {self.model: noise, lib.HL_COASTING: coasting}
        self.setup |= {
            "process_states": len(self.states) if dynamic else max([5, *set(self.accelerations) - {NO_STATE}]) + 1,
            "acceleration": self.accelerations,
            "stiffness": self.stiffness,
            "longest_step_s": 0.02 if dynamic else 0.06,
            "acceleration_noise": [by_model.get(model, [0.0] * 3) for model in range(lib.HL_MODELS)],
            "path_m2_per_m": settings.path_noise_m_per_sqrt_m**2,
            "yaw_rad2_per_m": radians(settings.yaw_noise_deg_per_sqrt_m) ** 2,
            "yaw_rate_decay_per_s": 0.0 if senses_turns else 1.0,
            "largest_variance": [1e10, 1e10, LARGEST_YAW_SIGMA_RAD**2, 400.0, 25.0, 4.0],
            "servo_radps": config.vehicle.steering_servo_radps,
        }
        if dynamics := config.vehicle.dynamics:
            self.setup |= {
                "mass_kg": dynamics.mass_kg,
                "inertia_kgm2": dynamics.inertia_kgm2,
                "cornering_n": dynamics.cornering_n_per_rad,
                "cornering_ns_per_m": dynamics.cornering_ns_per_m_rad,
            }

    def _add_wheels(self, config: Config, settings: UkfSettings) -> None:
        real = config.vehicle.all_wheels()
        rolling = [self.places[name] for name, wheel in real.items() if not wheel.caster]
        skids = len({wheel.x_m for wheel in rolling if not wheel.steered}) > 1
        sensors = config.sensors_for("wheels")
        error = max((sensor.fusing.speed_scale_error for sensor in sensors), default=0.0)
        sided = bool(sensors) and len({wheel.y_m for wheel in rolling}) > 1
        self.skids = skids
        slip_ratio = (0.05 if skids else 0.015) if settings.slip_ratio is None else settings.slip_ratio
        track_error = (1.0 if skids else 0.05) if settings.track_error is None else settings.track_error
        side_slip_rad = radians((3.0 if skids else 1.0) if settings.side_slip_deg is None else settings.side_slip_deg)

        self.scale = self._size(error, "wheel_scale", "grip")
        sides = State(error / 3, "wheel_side_scale", "driving", variance_per_m=(error / 3) ** 2 / 1000)
        self.side_scale = self._state(sides, sided)
        track = State(track_error, "track_scale", "turning", 1.0, variance_per_m=track_error**2 / 1000)
        self.track = self._state(track, sided)
        slip = State(slip_ratio or 1e-4, needs="slip_reference", fades_in_m=settings.slip_distance_m, heavy_past=1.4)
        self.slip = self._state(slip, bool(sensors))
        # With every wheel steered, a difference between the axles' size or slip would read as side motion in a turn.
        ends = State(slip_ratio, fades_in_m=settings.slip_distance_m, with_slip=0.25)
        self.setup["end_scale"] = self._state(ends, bool(sensors) and self.axle is None)
        side_slip = State(
            side_slip_rad, fades_in_m=settings.side_slip_distance_m, heavy_past=1.5, with_slip=0.0 if skids else 0.25
        )
        rear_slip = self._state(side_slip)  # The dynamic model needs them too, whenever it falls back to coasting.
        front_slip = self._state(side_slip, self.steering_offset != NO_STATE)

        middle_x_m = sum(wheel.x_m for wheel in rolling) / max(len(rolling), 1)
        middle_y_m = sum(wheel.y_m for wheel in rolling) / max(len(rolling), 1)
        self.wheels: list[dict[str, Any]] = []
        for name, wheel in self.places.items():
            ahead_of_axle = wheel.x_m > middle_x_m if self.axle is None else wheel.steered
            side = 0.0 if wheel.caster or abs(wheel.y_m - middle_y_m) < 1e-3 else copysign(1, middle_y_m - wheel.y_m)
            self.wheels.append({
                "x_m": wheel.x_m,
                "y_m": wheel.y_m,
                "side": side,
                "end": 0.0 if wheel.caster else copysign(1, wheel.x_m - middle_x_m),
                "bears": self.model == lib.HL_DYNAMIC and name in real and not wheel.caster,
                "scale": self.scale,
                "slip": self.slip if wheel.driven else NO_STATE,
                "angle_offset": self.steering_offset if wheel.steered else NO_STATE,
                "side_slip": front_slip if ahead_of_axle else rear_slip,
            })  # fmt: skip
            if wheel.caster:  # It carries little and drives nothing, so it keeps its size and does not slip.
                offset_rad = radians(settings.steering_offset_error_deg) if config.sensors_for("steering") else 0.0
                self.wheels[-1] |= {
                    "trail_m": wheel.trail_m,
                    "scale": self._size(error / 10, f"{name}.wheel_scale", "fixes"),
                    "slip": NO_STATE,
                    "angle_offset": self._size(offset_rad, f"{name}.angle_offset_rad", "driving", neutral=0.0),
                    "side_slip": NO_STATE,
                }
        self.setup |= {"side_scale": self.side_scale, "track": self.track, "slip": self.slip, "axle_channel": -1}
        if self.axle:
            self.setup |= {"axle_channel": len(self.channels), "slide_m2_per_s": 1e-4 if skids else 4e-6}
            self.channels.append(Channel(len(self.channels), lib.HL_AXLE))
            self.channels[-1].wheel = list(self.places).index(CENTER)

    def _add_inputs(self, config: Config) -> None:
        for sensor in config.sensors_for("tilt", "accel"):
            self._channel(lib.HL_TILT, sensor, "tilt")
        if self.model == lib.HL_INERTIAL:
            self._channel(lib.HL_ACCELERATION, config.sensors_for("accel")[0], "accel")
        for sensor in config.sensors_for("motors", "steering"):
            sigma_rad = radians(sensor.fusing.steering_noise_deg)
            for index, (name, wheel) in enumerate(self.places.items()):
                added = []
                if "motors" in sensor.roles and self.wheels[index]["bears"]:
                    added.append(self._channel(lib.HL_DRIVE, sensor, f"{name} motor"))
                if "steering" in sensor.roles and (wheel.steered or wheel.caster):
                    added.append(self._channel(lib.HL_STEERING, sensor, f"{name} steering", "m/s", sigma_rad))
                if "steering" in sensor.roles and wheel.steered:
                    added.append(self._channel(lib.HL_STEERING_GOAL, sensor, f"{name} steering goal", "m/s", sigma_rad))
                for channel in added:
                    channel.wheel = index

    def _add_measurements(self, config: Config) -> None:
        """In the order of fusing: a sensor that shows another's error comes after it."""
        for sensor in config.sensors_for("gyro"):
            fusing = sensor.fusing
            drift = fusing.gyro_drift_radps_per_sqrt_s**2
            bias = State(
                fusing.gyro_bias_radps, f"{sensor.name}.gyro_bias_radps", variance_per_s=drift, restart_share=0.3
            )
            scale = self._size(fusing.gyro_scale_error, f"{sensor.name}.gyro_scale", "turning_aided")
            if scale != NO_STATE:  # The state is the share of the reading that is too much.
                self.states[scale] = msgspec.structs.replace(self.states[scale], sign=-1.0)
            self._channel(lib.HL_GYRO, sensor, "yaw rate", "rad/s", fusing.gyro_noise_radps).errors = (
                self._state(bias),
                scale,
            )
        for freewheeling in (False, True):
            for sensor in config.sensors_for("wheels"):
                for name in measured_wheels(sensor, self.places):
                    index = list(self.places).index(name)
                    if (self.wheels[index]["slip"] == NO_STATE) == freewheeling:
                        self._channel(
                            lib.HL_WHEEL_SPEED, sensor, name, "m/s", sensor.fusing.speed_noise_mps
                        ).wheel = index
        for sensor in config.sensors_for("radar", "velocity"):
            self._add_ground_speed(sensor)
        for sensor in config.sensors_for("heading", "magnetometer"):
            fusing = sensor.fusing
            offset_rad = radians(fusing.heading_offset_error_deg)
            offset = State(
                offset_rad, f"{sensor.name}.heading_offset_rad", "fixes", variance_per_s=offset_rad**2 / _CALIBRATION_S
            )
            wander_rad = radians(fusing.heading_wander_deg)
            wander = State(wander_rad, fades_in_m=_TERRAIN_M, fades_in_s=600.0, heavy_past=HEAVY_PAST)
            channel = self._channel(lib.HL_HEADING, sensor, "heading", "rad", radians(fusing.heading_noise_deg))
            channel.errors = self._state(offset), self._state(wander)
            channel.deviation = min(
                self._state(
                    State(radians(fusing.heading_deviation_deg), f"{sensor.name}.deviation_{part}_rad", "fixes")
                )
                for part in ("cos", "sin", "cos2", "sin2")
            )
        for sensor in config.sensors_for("gnss"):
            velocity = self._channel(lib.HL_MAP_VELOCITY, sensor, "velocity", "m/s")
            velocity.latency_s = max(velocity.latency_s, sensor.fusing.velocity_latency_s or 0.0)
            error = State(1.0, fades_in_s=sensor.fusing.position_error_time_s, heavy_past=HEAVY_PAST)
            position = self._channel(lib.HL_POSITION, sensor, "position", "m")
            position.errors = self._state(error), self._state(error)
            position.lasting_share = 1 - sensor.fusing.position_scatter_share**2
            latency = State(sensor.fusing.latency_sigma_s(), f"{sensor.name}.extra_latency_s", "speeding_up")
            position.latency_error = self._state(latency)
            if sensor.fusing.velocity_latency_s is None:  # Else it would say, again and again, that there is none.
                velocity.latency_error = position.latency_error
        for role, kind, name in (("pose", lib.HL_POSITION, "pose"), ("row", lib.HL_ACROSS, "row")):
            for sensor in config.sensors_for(role):  # type: ignore[arg-type]
                self._channel(kind, sensor, name, "m")
                yaw = self._channel(
                    lib.HL_HEADING, sensor, f"{name} yaw", "rad", radians(sensor.fusing.heading_noise_deg)
                )
                yaw.direction_rad = radians(sensor.fusing.rotation_deg[2])

    def _add_ground_speed(self, sensor: Sensor) -> None:
        fusing = sensor.fusing
        scale = self._size(fusing.speed_scale_error, f"{sensor.name}.speed_scale", "fixes")
        for name, turned_deg in (("speed", 0), ("sideways speed", 90)):
            channel = self._channel(lib.HL_POINT_SPEED, sensor, name, "m/s", fusing.speed_noise_mps)
            channel.errors, channel.direction_rad = (scale, NO_STATE), radians(fusing.rotation_deg[2] + turned_deg)
        if "velocity" in sensor.roles:
            self._channel(lib.HL_GYRO, sensor, "turning", "rad/s", fusing.gyro_noise_radps)

    def _units(self) -> list[tuple[int, int]]:
        """The scale states of the sensors that speed and yaw rate mainly come from. cext/src/units.c says why."""
        speed = (self.scale, self.slip)
        if self.model == lib.HL_INERTIAL:  # The accelerometer is a true second opinion.
            speed = (NO_STATE, NO_STATE)
        elif not self.of_kind(lib.HL_WHEEL_SPEED):
            speed = (next((radar.errors[0] for radar in self.of_kind(lib.HL_POINT_SPEED)), NO_STATE), NO_STATE)
        return [speed, (NO_STATE, next((gyro.errors[1] for gyro in self.of_kind(lib.HL_GYRO)), self.track))]

    def _finish(self) -> None:
        def rate(span: float | None) -> float:
            return 1 / span if span else 0.0

        channels = []
        for channel in self.channels:
            gate, huber = _GATE_AND_HUBER.get(channel.kind, (0.0, 0.0))
            channels.append({
                "kind": channel.kind,
                "wheel": channel.wheel,
                "error": (*channel.errors, channel.latency_error),
                "deviation": channel.deviation,
                "at_m": channel.at_m,
                "direction_rad": channel.direction_rad,
                "lasting_share": channel.lasting_share,
                "gate": gate,
                "huber": huber,
            })  # fmt: skip
        states = self.states
        self.setup |= {
            "states": len(states),
            "units": self._units(),
            "wheel_count": len(self.wheels),
            "wheel": self.wheels,
            "channel_count": len(channels),
            "channel": channels,
            "wander": {
                "decay_per_s": [rate(state.fades_in_s) for state in states],
                "tail": [rate(state.heavy_past) / state.sigma for state in states],
                "with_slip": [state.with_slip for state in states],
                "decay_per_m": [rate(state.fades_in_m) for state in states],
                "variance_per_s": [s.variance_per_s + 2 * s.sigma**2 * rate(s.fades_in_s) for s in states],
                "variance_per_m": [s.variance_per_m + 2 * s.sigma**2 * rate(s.fades_in_m) for s in states],
            },
        }
