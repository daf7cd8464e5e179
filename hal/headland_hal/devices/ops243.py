"""OmniPreSense OPS243 doppler radar: lines of plain numbers or JSON, with no checksum."""

import re
from collections.abc import Sequence
from math import inf
from typing import Literal

import msgspec

from headland_hal.devices._stream import FASTEST_MPS, BeamAngle, foreign_traffic, joined, over_ground
from headland_hal.driver import Driver, DriverSettings
from headland_hal.measurements import GroundSpeed, Measurement
from headland_hal.records import Chunk, LinkState, Record

LONGEST_LINE = 256
_MPS_BY_UNIT = {"mps": 1.0, "cmps": 0.01, "fps": 0.3048, "kmph": 1 / 3.6, "mph": 0.44704}
_RANGE_UNITS = ("m", "cm", "ft", "in", "yd")  # The -C model mixes distances in.
_NUMBER = rb" *[+-]?\d+(?:\.\d+)? *"
_PLAIN = re.compile(rb'(?:%s,)?(?: *"([a-z]+)" *,)?(?:%s,){0,2}(%s)' % (_NUMBER, _NUMBER, _NUMBER))
_LINE_END = re.compile(rb"[\r\n]")


class Ops243Settings(DriverSettings, frozen=True):
    beam_angle_deg: BeamAngle = 0.0
    unit: Literal["mps", "cmps", "fps", "kmph", "mph"] = "mps"  # Of lines that name none.
    approaching_is_positive: bool = True
    zero_is_standstill: bool = False  # The radar also sends zero when it has no echo.


class _Report(msgspec.Struct):
    speed: float | None = None  # None in the reply to a command.
    unit: str | None = None
    direction: str | None = None


_JSON = msgspec.json.Decoder(_Report, strict=False)  # Some firmware puts numbers in quotation marks.


class Ops243(Driver[Ops243Settings, Chunk]):
    wire = "stream"
    settings_type = Ops243Settings
    roles = ("radar",)

    def __init__(self, settings: Ops243Settings) -> None:
        super().__init__(settings)
        self._rest = b""
        self._mid_line = False

    def decode(self, record: Chunk) -> Sequence[Measurement]:
        *lines, rest = _LINE_END.split(self._rest + record.data)
        self._rest = rest[-LONGEST_LINE - 1 :]
        if lines and self._mid_line:
            self._mid_line = False
            if not lines[0].startswith(b"{"):  # The tail of "-12.5" would pass for a speed.
                del lines[0]
        return [speed for line in lines if line.strip() for speed in self._line(record.time_s, line)]

    def _line(self, time_s: float, line: bytes) -> Sequence[Measurement]:
        report = _parse(line[-LONGEST_LINE - 1 :])
        if report is None:
            return self.drop("a line is no speed report; check the cable and the baud rate")
        if report.speed is None or report.unit in _RANGE_UNITS:
            return ()
        scale = _MPS_BY_UNIT.get(report.unit or self.settings.unit)
        if scale is None:
            return self.drop(f"a speed is in the unknown unit {report.unit!a:.20}; send the radar UM")
        speed_mps = report.speed * scale * over_ground(self.settings.beam_angle_deg)
        if not abs(speed_mps) <= FASTEST_MPS:
            return self.drop(f"a speed is {speed_mps:.3g} m/s, and the limit is {FASTEST_MPS:g}; check unit")
        if speed_mps == 0 and not self.settings.zero_is_standstill:
            return ()
        if report.direction in ("inbound", "outbound"):
            speed_mps = abs(speed_mps) if report.direction == "inbound" else -abs(speed_mps)
        elif not self.settings.approaching_is_positive:
            speed_mps = -speed_mps
        return (GroundSpeed(time_s, speed_mps),)

    def flush(self, now_s: float) -> Sequence[Measurement]:
        if now_s == inf and self._rest.strip():
            self._rest = b""
            self.drop("the last line has no end, so it may be cut short")
        return ()

    def link_changed(self, state: LinkState) -> None:
        self._rest, self._mid_line = b"", True

    def hints(self, records: Sequence[Record]) -> list[str]:
        data = joined(records)
        reports = [_parse(line) for line in _LINE_END.split(data) if line.strip()]
        if len([report for report in reports if report]) < len(reports) / 2:
            return [foreign_traffic(data, "speed reports", "19200")]
        if not any(report and report.speed for report in reports):
            return ["the radar gives no speed at rest or without an echo; move it over the ground"]
        return []


def _parse(line: bytes) -> _Report | None:
    if (brace := line.rfind(b"{")) >= 0:
        try:
            return _JSON.decode(line[brace:])
        except ValueError:
            return None
    match = _PLAIN.fullmatch(line) if len(line) <= LONGEST_LINE else None
    return _Report(float(match[2]), match[1].decode() if match[1] else None) if match else None


DRIVER = Ops243
