"""VESCs in FOC mode, with status frames 1, 4 and 5 turned on."""

from struct import pack

from headland.config.sensor import Sensor
from headland.config.vehicle import Vehicle
from headland_hal.records import CanFrame
from headland_hil.emulators import Emulator, clipped
from headland_hil.emulators._motors import Beat, shafts, wrapped
from headland_hil.sensors.sample import Sample

_BATTERY_V, _TRANSISTORS_C, _MOTOR_C = 24.0, 35.0, 28.0


class Vesc(Emulator):
    def __init__(self, sensor: Sensor, vehicle: Vehicle) -> None:
        super().__init__(sensor, vehicle)
        self._slow_group = Beat(0.2)

    def encode(self, sample: Sample, time_s: float) -> list[CanFrame]:
        slow, frames = self._slow_group.due(sample.time_s), []
        for wheel, shaft in shafts(self.settings.wheels, sample):
            erpm = clipped(shaft.turns_per_s * 60 * wheel.poles / 2, -(2**31), 2**31 - 1)
            driving_a = shaft.current_a if shaft.voltage_v >= 0 else -shaft.current_a
            duty = clipped(shaft.voltage_v / _BATTERY_V * 1000, -950, 950)
            sent = {9: pack(">ihh", erpm, clipped(driving_a * 10, -32768, 32767), duty)}
            if slow:
                sent[16] = pack(">hhhh", round(_TRANSISTORS_C * 10), round(_MOTOR_C * 10), 0, 0)
            if slow or self.settings.speed_from == "tachometer":
                sent[27] = pack(">ihh", wrapped(shaft.turns * wheel.poles / 2 * 6), round(_BATTERY_V * 10), 0)
            frames += [CanFrame(time_s, packet * 256 + wheel.node, data, True) for packet, data in sent.items()]
        return frames


EMULATOR = Vesc
