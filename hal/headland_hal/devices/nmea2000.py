"""NMEA 2000 heading, rate of turn and attitude."""

from math import inf, pi, remainder, tau
from struct import Struct
from typing import ClassVar

from headland_hal.devices._channels import MAX_YAW_RATE_RADPS
from headland_hal.devices._pgn import PgnDriver, PgnSettings
from headland_hal.measurements import AngularRate, Heading, Measurement, Tilt
from headland_hal.records import CanFrame

_HEADING, _RATE, _ATTITUDE = 127250, 127251, 127257
_HEADING_LAYOUT, _RATE_LAYOUT, _ATTITUDE_LAYOUT = Struct("<xHh2xB"), Struct("<xi"), Struct("<3xhh")
_RAD_PER_COUNT, _RADPS_PER_COUNT = 1e-4, 3.125e-8
_LARGEST_U16, _LARGEST_I16, _LARGEST_I32 = 0xFFFC, 0x7FFC, 0x7FFFFFFC  # The top three codes are not numbers.
_FULL_TURN, _HALF_TURN = 62832, 31416
_TRUE, _MAGNETIC, _ERROR = 0, 1, 2
_PREFER_TRUE_S = 2.0


class Nmea2000(PgnDriver[PgnSettings]):
    settings_type = PgnSettings
    roles = ("heading", "gyro", "tilt")
    messages: ClassVar = {_HEADING: "heading", _RATE: "rate of turn", _ATTITUDE: "attitude"}
    affects: ClassVar = {_HEADING: "heading"}
    least_bytes: ClassVar = {_RATE: _RATE_LAYOUT.size, _ATTITUDE: _ATTITUDE_LAYOUT.size}  # Not all devices pad.

    def __init__(self, settings: PgnSettings) -> None:
        super().__init__(settings)
        self._true_s: dict[int, float] = {}  # By source: when it last gave a true heading.

    def values(self, frame: CanFrame, pgn: int) -> tuple[Measurement, ...] | str:
        if pgn == _HEADING:
            return self._heading(frame)
        if pgn == _RATE:
            (clockwise,) = _RATE_LAYOUT.unpack_from(frame.data)
            if clockwise > _LARGEST_I32:
                return ()
            if abs(rate_radps := -clockwise * _RADPS_PER_COUNT) > MAX_YAW_RATE_RADPS:
                return self.drop(f"a rate of turn of {rate_radps:.1f} rad/s cannot be true")
            return (AngularRate(frame.time_s, rate_radps),)
        nose_up, roll = _ATTITUDE_LAYOUT.unpack_from(frame.data)
        if max(nose_up, roll) > _LARGEST_I16:
            return ()
        if max(abs(nose_up), abs(roll)) > _HALF_TURN:
            return self.drop("a roll or pitch of over 180° cannot be true")
        return (Tilt(frame.time_s, roll * _RAD_PER_COUNT, -nose_up * _RAD_PER_COUNT),)

    def _heading(self, frame: CanFrame) -> tuple[Measurement, ...] | str:
        heading, deviation, flags = _HEADING_LAYOUT.unpack_from(frame.data)
        reference, source = flags & 0b11, frame.can_id & 0xFF
        if reference == _ERROR:
            return "the sensor reports an error"
        if heading > _LARGEST_U16 or reference not in (_TRUE, _MAGNETIC):
            return ()
        if heading > _FULL_TURN:
            return self.drop("a heading of over 360° cannot be true")
        if reference == _TRUE:
            self._true_s[source] = frame.time_s
        elif abs(frame.time_s - self._true_s.get(source, inf)) < _PREFER_TRUE_S:
            return ()  # The same heading a second time.
        elif abs(deviation) <= _HALF_TURN:  # The frame's variation is left alone: the daemon has its own.
            heading += deviation
        return (Heading(frame.time_s, remainder(pi / 2 - heading * _RAD_PER_COUNT, tau), reference == _MAGNETIC),)


DRIVER = Nmea2000
