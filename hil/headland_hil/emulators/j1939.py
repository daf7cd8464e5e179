"""A J1939 inertial sensor: ARI, ACCS, SSI2 and Aceinna's magnetometer."""

from math import degrees
from struct import pack

from headland_hal.records import CanFrame
from headland_hil.emulators import Emulator, clipped
from headland_hil.sensors.sample import Sample

_ARI, _ACCS, _SSI2, _MAGNETOMETER = 0x0CF02A00, 0x08F02D00, 0x0CF02900, 0x18FF6A00
_USUAL_SOURCE = 0x80


class J1939(Emulator):
    def encode(self, sample: Sample, time_s: float) -> list[CanFrame]:
        settings, frames = self.settings, []
        source = _USUAL_SOURCE if settings.source is None else settings.source
        down = -1 if settings.gyro_axes == "forward_right_down" else 1
        if sample.rates_radps:
            x, y, z = sample.rates_radps
            data = self._triple(degrees(x) * 128, degrees(y) * 128 * down, degrees(z) * 128 * down) + b"\xc0\x00"
            frames.append(CanFrame(time_s, _ARI | source, data, True))
        if sample.force_mps2:
            (x, y, z), sign = sample.force_mps2, -1 if settings.accel_axes == "forward_right_down" else 1
            data = self._triple(x * 100, y * 100 * sign, z * 100 * sign) + b"\x80\xff"
            frames.append(CanFrame(time_s, _ACCS | source, data, True))
        if sample.tilt_rad:
            roll = round((degrees(sample.tilt_rad[0]) + 250) * 32768)
            pitch = round((degrees(sample.tilt_rad[1]) * down + 250) * 32768)
            frames.append(CanFrame(time_s, _SSI2 | source, (pitch | roll << 24).to_bytes(8, "little"), True))
        if sample.field:
            x, y, z = sample.field
            counts = (clipped((gauss + 8) * 4000, 0, 64000) for gauss in (x, y * down, z * down))
            frames.append(CanFrame(time_s, _MAGNETOMETER | source, pack("<3H", *counts) + b"\xff\xff", True))
        return frames

    def _triple(self, x: float, y: float, z: float) -> bytes:
        if self.settings.order == "yxz":
            x, y = y, x
        return pack("<3H", clipped(x + 32000, 0, 64000), clipped(y + 32000, 0, 64000), clipped(z + 32000, 0, 64000))


EMULATOR = J1939
