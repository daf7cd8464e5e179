"""An NMEA 2000 compass: heading, rate of turn and attitude."""

from math import pi, tau
from struct import pack

from headland_hal.records import CanFrame
from headland_hil.emulators import Emulator, clipped
from headland_hil.sensors.sample import Sample

_HEADING, _RATE, _ATTITUDE = 0x09F11200, 0x09F11300, 0x0DF11900
_USUAL_SOURCE, _NO_SEQUENCE, _NOT_AVAILABLE = 0xCC, 0xFF, 0x7FFF


class Nmea2000(Emulator):
    rate_hz = 10.0

    def encode(self, sample: Sample, time_s: float) -> list[CanFrame]:
        sent = {}
        if sample.yaw_rad is not None:
            heading = round((pi / 2 - sample.yaw_rad) % tau * 10_000)
            sent[_HEADING] = pack("<HhhB", heading, _NOT_AVAILABLE, _NOT_AVAILABLE, 0xFC + sample.magnetic)
        if sample.rates_radps:
            sent[_RATE] = pack("<i", clipped(-sample.rates_radps[2] * 32_000_000, -(2**31), 2**31 - 4))
        if sample.tilt_rad:
            roll, nose_down = (round(angle_rad * 10_000) for angle_rad in sample.tilt_rad)
            sent[_ATTITUDE] = pack("<hhh", _NOT_AVAILABLE, -nose_down, roll)
        source = _USUAL_SOURCE if self.settings.source is None else self.settings.source
        return [
            CanFrame(time_s, can_id + source, bytes([_NO_SEQUENCE, *data]).ljust(8, b"\xff"), True)
            for can_id, data in sent.items()
        ]


EMULATOR = Nmea2000
