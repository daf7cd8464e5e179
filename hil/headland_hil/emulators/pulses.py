"""A radar's pulses on a GPIO line, as the kernel's edge events."""

from math import cos, floor, radians
from struct import pack

from headland.config.sensor import Sensor
from headland.config.vehicle import Vehicle
from headland_hal.records import Chunk
from headland_hil.emulators import Emulator
from headland_hil.sensors.sample import Sample

_RISING = 1
_LONGEST_STEP_S = 0.5  # After a longer gap in the samples, the radar was off.


class Pulses(Emulator):
    rate_hz = 25.0

    def __init__(self, sensor: Sensor, vehicle: Vehicle) -> None:
        super().__init__(sensor, vehicle)
        self._pulses = self._last_s = self._last_hz = 0.0

    def encode(self, sample: Sample, time_s: float) -> list[Chunk]:
        beam_mps = abs(sample.ground_mps[0]) * cos(radians(self.settings.beam_angle_deg)) if sample.ground_mps else 0.0
        hz, step_s, before = beam_mps * self.settings.pulses_per_m, sample.time_s - self._last_s, self._pulses
        mean_hz = (hz + self._last_hz) / 2 if step_s <= _LONGEST_STEP_S else 0.0
        self._pulses, self._last_s, self._last_hz = before + mean_hz * step_s, sample.time_s, hz
        end_s = min(sample.time_s + self.sensor.fusing.latency_s, time_s)  # The kernel's stamps have no jitter.
        events = []
        for number in range(floor(before) + 1, floor(self._pulses) + 1):
            edge_ns, count = round((end_s - (self._pulses - number) / mean_hz) * 1e9), number % 2**32
            events.append(pack("=QIIII24x", edge_ns, _RISING, getattr(self.sensor.link, "line", 0), count, count))
        return [Chunk(time_s, b"".join(events))]


EMULATOR = Pulses
