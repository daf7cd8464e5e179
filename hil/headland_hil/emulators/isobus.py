"""ISO 11783-7: a radar's ground speed and a tractor's wheel speed."""

from struct import pack

from headland.config.sensor import Sensor
from headland.config.vehicle import Vehicle
from headland_hal.measurements import CENTER
from headland_hal.records import CanFrame
from headland_hil.emulators import Emulator, clipped
from headland_hil.sensors.sample import Sample

_GROUND, _WHEEL, _SELECTED = 0x0CFE4900, 0x0CFE4800, 0x0CF02200
_USUAL_SOURCE = 0xF0


class Isobus(Emulator):
    rate_hz = 10.0

    def __init__(self, sensor: Sensor, vehicle: Vehicle) -> None:
        super().__init__(sensor, vehicle)
        self._forward = {_GROUND: True, _WHEEL: True}
        self._distance_m = {_GROUND: 0.0, _WHEEL: 0.0}
        self._last_s = 0.0

    def encode(self, sample: Sample, time_s: float) -> list[CanFrame]:
        speeds_mps = {_GROUND: sample.ground_mps[0]} if sample.ground_mps else {}
        if wheel := sample.wheels.get(CENTER):
            speeds_mps[_WHEEL] = wheel.rate_radps * wheel.radius_m
        source = _USUAL_SOURCE if self.settings.source is None else self.settings.source
        step_s, self._last_s, frames = sample.time_s - self._last_s, sample.time_s, []
        for message, speed_mps in speeds_mps.items():
            speed_mmps = clipped(abs(speed_mps) * 1000, 0, 0xFAFF)
            if speed_mmps:  # At rest the last direction is kept.
                self._forward[message] = speed_mps > 0
            self._distance_m[message] += abs(speed_mps * step_s)
            can_id, flags = message, 0xFC
            if self.settings.selected_speed:
                can_id, flags = _SELECTED, 0xE0 | (message == _GROUND) << 2
            distance_mm = round(self._distance_m[message] * 1000) % 0xFB000000
            data = pack("<HIBB", speed_mmps, distance_mm, 0xFF, flags | self._forward[message])
            frames.append(CanFrame(time_s, can_id | source, data, True))
        return frames


EMULATOR = Isobus
