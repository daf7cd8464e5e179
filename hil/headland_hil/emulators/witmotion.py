"""A WitMotion IMU on a serial line, label up."""

from math import degrees
from struct import pack

from headland_hal.records import Chunk
from headland_hil.emulators import Emulator, clipped
from headland_hil.sensors.sample import Sample

_G_MPS2, _FRAME_BITS, _TEMPERATURE = 9.80665, 110, 2500


class WitMotion(Emulator):
    field_per_gauss = 6000.0

    def encode(self, sample: Sample, time_s: float) -> list[Chunk]:
        settings, sent = self.settings, {}
        if sample.force_mps2:
            sent[0x51] = [mps2 / _G_MPS2 / settings.accel_range_g * 32768 for mps2 in sample.force_mps2]
        if sample.rates_radps:
            range_degps = -settings.gyro_range_degps if settings.clockwise else settings.gyro_range_degps
            sent[0x52] = [degrees(radps) / range_degps * 32768 for radps in sample.rates_radps]
        if sample.tilt_rad:
            sent[0x53] = [degrees(rad) / 180 * 32768 for rad in (*sample.tilt_rad, 0.0)]
        if sample.field:
            sent[0x54] = list(sample.field)
        frame_s, chunks = _FRAME_BITS / getattr(self.sensor.link, "baud", 10_000_000), []
        for n, (kind, counts) in enumerate(sent.items()):
            body = pack("<BB4h", 0x55, kind, *(clipped(count, -32768, 32767) for count in counts), _TEMPERATURE)
            chunks.append(Chunk(time_s + n * frame_s, body + bytes([sum(body) % 256])))
        return chunks


EMULATOR = WitMotion
