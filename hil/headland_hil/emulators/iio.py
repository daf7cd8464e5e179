"""The buffer of a Linux IIO chip: nine big-endian 16-bit channels and a wall-clock stamp, as the kernel packs them."""

import json
from struct import pack

from headland.config.sensor import Sensor
from headland.config.vehicle import Vehicle
from headland_hal.records import Chunk
from headland_hil.emulators import Emulator, clipped
from headland_hil.sensors.sample import Sample
from headland_hil.site import START_UTC_S

_SCALES = {"accel": 0.002394, "anglvel": 0.000266, "magn": 0.00015}  # To m/s2, rad/s and gauss.


class Iio(Emulator):
    def __init__(self, sensor: Sensor, vehicle: Vehicle) -> None:
        super().__init__(sensor, vehicle)
        self.rate_hz = getattr(sensor.link, "sample_hz", None) or self.rate_hz
        names = [(f"{kind}_{axis}", scale) for kind, scale in _SCALES.items() for axis in "xyz"]
        channels = {name: {"start": 2 * n, "code": ">H", "bits": 16, "scale": s} for n, (name, s) in enumerate(names)}
        channels["timestamp"] = {"start": 24, "code": "<Q", "bits": 64}
        layout = {"record_bytes": 32, "channels": channels, "mountings": {}, "monotonic": False}
        self.layout = json.dumps(layout).encode()

    def encode(self, sample: Sample, time_s: float) -> list[Chunk]:
        counts = (
            clipped(value / scale, -32768, 32767)
            for vector, scale in zip(
                (sample.force_mps2, sample.rates_radps, sample.field), _SCALES.values(), strict=True
            )
            for value in vector or (0.0, 0.0, 0.0)
        )
        return [Chunk(time_s, pack(">9h6x", *counts) + pack("<q", round((START_UTC_S + sample.time_s) * 1e9)))]


EMULATOR = Iio
