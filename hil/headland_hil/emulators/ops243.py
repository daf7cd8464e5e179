"""An OPS243 radar at its default resolution, looking ahead and down."""

from math import cos, radians

from headland_hal.records import Chunk
from headland_hil.emulators import Emulator
from headland_hil.sensors.sample import Sample

_STEP_MPS = 0.0607
_PER_MPS = {"mps": 1.0, "cmps": 100.0, "fps": 3.28084, "kmph": 3.6, "mph": 2.23694}


class Ops243(Emulator):
    rate_hz = 5.0

    def encode(self, sample: Sample, time_s: float) -> list[Chunk]:
        settings, ahead_mps = self.settings, sample.ground_mps[0] if sample.ground_mps else 0.0
        steps = round(ahead_mps * cos(radians(settings.beam_angle_deg)) / _STEP_MPS)
        if not steps and not settings.zero_is_standstill:  # It is silent with no target, unless told to send zero.
            return []
        speed = steps * _STEP_MPS * _PER_MPS[settings.unit] * (1 if settings.approaching_is_positive else -1)
        return [Chunk(time_s, b"%.2f\r\n" % speed)]


EMULATOR = Ops243
