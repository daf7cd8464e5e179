"""An AgileX Scout, Hunter or Ranger with protocol 2."""

from struct import pack

from headland.config.sensor import Sensor
from headland.config.vehicle import Vehicle
from headland_hal.measurements import CENTER, INNER, LEFT, RIGHT
from headland_hal.records import CanFrame
from headland_hil.emulators import Emulator, clipped
from headland_hil.emulators._motors import Beat, shafts, wrapped
from headland_hil.sensors.sample import Sample

_NORMAL_UNDER_CAN_CONTROL = bytes.fromhex("0001010300000000")


class Agilex(Emulator):
    def __init__(self, sensor: Sensor, vehicle: Vehicle) -> None:
        super().__init__(sensor, vehicle)
        self._status = Beat(0.1)

    def encode(self, sample: Sample, time_s: float) -> list[CanFrame]:
        settings, wheels = self.settings, sample.wheels
        left_sign = -1 if settings.reverse_steering else 1
        speeds_mps = {name: wheel.rate_radps * wheel.radius_m for name, wheel in wheels.items()}
        forward_mps = speeds_mps.get(CENTER, sum(speeds_mps.values()) / max(len(speeds_mps), 1))
        inner_rad = left_sign * wheels[INNER].steering_rad if INNER in wheels else 0.0
        sent = {0x211: _NORMAL_UNDER_CAN_CONTROL} if self._status.due(sample.time_s) else {}
        sent[0x221] = _thousandths(forward_mps, 0.0, 0.0, inner_rad)
        if settings.model == "ranger":
            sent[0x271] = _thousandths(*(left_sign * wheels[name].steering_rad for name in settings.wheel_order))
            sent[0x281] = _thousandths(*(speeds_mps[name] for name in settings.wheel_order))
        elif LEFT in wheels and RIGHT in wheels:
            sides_m = (wheels[side].turned_rad * wheels[side].radius_m for side in (LEFT, RIGHT))
            sent[0x311] = pack(">ii", *(wrapped(side_m * 1000) for side_m in sides_m))
        for motor, shaft in shafts(settings.motors, sample):
            words = (clipped(value, -32768, 32767) for value in (shaft.turns_per_s * 60, shaft.current_a * 10))
            sent[0x250 + motor.number] = pack(">hhi", *words, 0)
        if "command" in self.sensor.roles and sample.command and settings.model == "scout":
            sent[0x111] = _thousandths(sample.command.vx_mps, sample.command.yaw_rate_radps, 0.0, 0.0)
        return [CanFrame(time_s, can_id, data) for can_id, data in sent.items()]


def _thousandths(*values: float) -> bytes:
    return pack(">4h", *(clipped(value * 1000, -32768, 32767) for value in values))


EMULATOR = Agilex
