"""Another program that pushes measurements as JSON, such as a row camera or visual odometry."""

import json
from collections.abc import Iterator
from math import cos, pi, radians, remainder, tau
from typing import Any

from headland_hal.records import Chunk
from headland_hil.emulators import Emulator
from headland_hil.sensors.device import Device
from headland_hil.sensors.sample import Sample

_ROW_SPACING_M = 0.5  # The rows run east and west.
_Message = tuple[str, str, dict[str, Any]]  # Role, kind and fields.


class Push(Emulator):
    rate_hz = 10.0

    def encode(self, sample: Sample, time_s: float) -> list[Chunk]:
        head = {"version": 1, "source": self.settings.source}
        return [
            Chunk(time_s, json.dumps(head | {"kind": kind} | fields).encode())
            for role, kind, fields in (*self._places(sample), *_body(sample), *self._drive(sample))
            if role in self.sensor.roles
        ]

    def _places(self, sample: Sample) -> Iterator[_Message]:
        if fix := sample.fix:
            fields = {key: getattr(fix, key) for key in ("lat_deg", "lon_deg", "height_m", "quality", "hdop")}
            yield "gnss", "gnss_fix", fields | {"speed_mps": fix.speed_mps, "course_deg": fix.course_deg}
        if sample.pose:
            (x_m, y_m, yaw_rad), sigma_m = sample.pose, Device().pose_noise_m
            sigma_rad = max(radians(self.sensor.fusing.heading_noise_deg), 1e-6)
            place = {"x_m": x_m, "y_m": y_m, "sigma_m": sigma_m}
            yield "pose", "pose", place | {"yaw_rad": remainder(yaw_rad, tau), "sigma_yaw_rad": sigma_rad}
            north_m, row_yaw_rad = remainder(y_m, _ROW_SPACING_M), 0.0 if cos(yaw_rad) >= 0 else pi
            row = {"row_x_m": x_m, "row_y_m": y_m - north_m, "row_yaw_rad": row_yaw_rad}
            angle = {"angle_rad": remainder(yaw_rad - row_yaw_rad, tau), "sigma_angle_rad": sigma_rad}
            yield "row", "row_offset", row | angle | {"offset_m": north_m * cos(row_yaw_rad), "sigma_m": sigma_m}

    def _drive(self, sample: Sample) -> Iterator[_Message]:
        for name, true in self.vehicle.all_wheels().items():
            if wheel := sample.wheels.get(name):
                yield "wheels", "wheel_speed", {"wheel": name, "speed_mps": wheel.rate_radps * wheel.radius_m}
                if true.steered or true.caster:
                    yield "steering", "steering", {"wheel": name, "angle_rad": remainder(wheel.steering_rad, tau)}
                if true.driven and not true.caster:
                    yield "motors", "motor_effort", {"wheel": name, "quantity": "torque_nm", "value": wheel.torque_nm}
        if command := sample.command:
            yield "command", "motion_command", {"speed_mps": command.vx_mps, "yaw_rate_radps": command.yaw_rate_radps}


def _body(sample: Sample) -> Iterator[_Message]:
    if sample.yaw_rad is not None:
        yield "heading", "heading", {"yaw_rad": remainder(sample.yaw_rad, tau), "magnetic": sample.magnetic}
    for role, kind, keys, values in (
        ("magnetometer", "magnetic_field", ("x", "y", "z"), sample.field),
        ("gyro", "angular_rate", ("x_radps", "y_radps", "z_radps"), sample.rates_radps),
        ("accel", "acceleration", ("x_mps2", "y_mps2", "z_mps2"), sample.force_mps2),
        ("tilt", "tilt", ("roll_rad", "pitch_rad"), sample.tilt_rad),
        ("radar", "ground_speed", ("speed_mps", "lateral_mps"), sample.ground_mps),
        ("velocity", "velocity", ("vx_mps", "vy_mps"), sample.ground_mps),
    ):
        if values:
            yield role, kind, dict(zip(keys, values, strict=True))


EMULATOR = Push
