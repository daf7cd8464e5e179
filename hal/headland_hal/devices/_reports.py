"""What each GNSS sentence says about its epoch. Every function raises ValueError on a bad field."""

import msgspec

from headland_hal.devices._sentences import MPS_PER_KNOT, lenient, number, place_deg
from headland_hal.measurements import FixQuality

_FASTEST_KNOTS = 1000.0  # Where civil receivers stop.
_BY_DIGIT: dict[str, FixQuality] = {
    "1": "single", "2": "differential", "3": "single", "4": "rtk_fixed", "5": "rtk_float", "9": "differential",
}  # fmt: skip
_BY_LETTER: dict[str, FixQuality] = {  # Best first.
    "R": "rtk_fixed", "F": "rtk_float", "D": "differential", "P": "single", "A": "single",
}  # fmt: skip
_NO_FIX = "the receiver has no fix; give its antenna open sky, and a minute"
_DEAD_RECKONING = "the receiver is dead reckoning, which is no fix"
_MANUAL = "the receiver gives a position that was typed in; take it out of fixed-position mode"
_SIMULATED = "the receiver is simulating; take it out of demonstration mode"
_REFUSALS = {"6": _DEAD_RECKONING, "E": _DEAD_RECKONING, "7": _MANUAL, "M": _MANUAL, "8": _SIMULATED, "S": _SIMULATED}


class Report(msgspec.Struct, gc=False):
    refusal: str = ""  # Why the epoch is no fix.
    place_deg: tuple[float, float] | None = None
    quality: FixQuality = "single"
    height_m: float | None = None
    satellites: int | None = None
    hdop: float | None = None
    speed_mps: float | None = None
    course_deg: float | None = None
    sigmas_m: tuple[float, float] | None = None  # East and north.


def _refused(code: str) -> Report:
    return Report(_REFUSALS.get(code, _NO_FIX))


def _hdop(text: str) -> float | None:
    return lenient(text, 0.01, 98.9)


def _solution(fields: list[str], quality: FixQuality, separation: str) -> Report:
    height_m = lenient(fields[8], -2000, 50_000)
    if height_m is not None:
        height_m += lenient(separation, -200, 200) or 0.0
    satellites = lenient(fields[6], 0, 999)
    count = None if satellites is None else int(satellites)
    return Report("", place_deg(fields, 1), quality, height_m, count, _hdop(fields[7]))


def gga(fields: list[str]) -> Report:
    quality = _BY_DIGIT.get(fields[5].lstrip("0"))
    return _solution(fields, quality, fields[10]) if quality else _refused(fields[5])


def gns(fields: list[str]) -> Report:
    quality = next((quality for letter, quality in _BY_LETTER.items() if letter in fields[5]), None)
    return _solution(fields, quality, fields[9]) if quality else _refused(fields[5].strip("N")[:1])


def _position(fields: list[str], first: int, status: str, mode: str) -> Report:
    quality = _BY_LETTER.get(mode or "A")
    return Report("", place_deg(fields, first), quality) if quality and status in ("A", "D") else _refused(mode)


def _moving(report: Report, knots: str, course: str) -> Report:
    speed_knots = number(knots, 0, _FASTEST_KNOTS)
    report.speed_mps = None if speed_knots is None else speed_knots * MPS_PER_KNOT
    course_deg = lenient(course, -180, 360)
    report.course_deg = None if course_deg is None else course_deg % 360
    return report


def rmc(fields: list[str]) -> Report:
    report = _position(fields, 2, fields[1], fields[11])  # Not field 13, which is V on many receivers' good fixes.
    return report if report.refusal else _moving(report, fields[6], fields[7])


def gll(fields: list[str]) -> Report:
    return _position(fields, 0, fields[5], fields[6])


def vtg(fields: list[str]) -> Report:
    if fields[2] and not any(field.isalpha() for field in fields):  # The old form: four bare numbers.
        return _moving(Report(), fields[2], fields[0])
    if (fields[8] or "A") not in _BY_LETTER:
        return Report()
    report = _moving(Report(), fields[4], fields[0])
    if fields[6] and report.speed_mps is None:
        report.speed_mps = (number(fields[6], 0, _FASTEST_KNOTS * 1.852) or 0.0) / 3.6
    return report


def gsa(fields: list[str]) -> Report:
    return Report(_NO_FIX) if fields[1] == "1" else Report(hdop=_hdop(fields[15]))


def gst(fields: list[str]) -> Report:
    north_m, east_m = lenient(fields[5], 1e-5, 1e7), lenient(fields[6], 1e-5, 1e7)
    return Report(sigmas_m=None if north_m is None or east_m is None else (east_m, north_m))
