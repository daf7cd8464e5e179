"""Finds NMEA 0183 sentences among any other bytes, and reads their fields strictly."""

import re
from collections.abc import Callable, Container
from typing import Any

import pynmea2

LONGEST_SENTENCE = 256  # The standard says 82 bytes; receivers send up to 205.
MPS_PER_KNOT = 1852 / 3600

_BODY = rb"[ -#%-)+-~]"  # Printable, but neither $ nor *.
_SENTENCE = re.compile(rb"\$([A-Z][A-Z0-9]{3,9},%s{0,%d})(?:\*([0-9A-Fa-f]{2})|([\r\n]))?" % (_BODY, LONGEST_SENTENCE))
_UNFINISHED = re.compile(rb"\$%s{0,%d}(?:\*[0-9A-Fa-f]?)?" % (_BODY, LONGEST_SENTENCE + 11))
_DECIMAL = re.compile(r" *[+-]?(?:\d+\.?\d*|\.\d+) *")
_TIME = re.compile(r"([01]\d|2[0-3])([0-5]\d)((?:[0-5]\d|60)(?:\.\d*)?)")
_PADDING = [""] * 16

Sentence = tuple[float, str, str, list[str]]  # When its first byte came, talker, type, fields.


class THS(pynmea2.TalkerSentence):  # type: ignore[misc]
    """pynmea2 lacks it, and learns a type from its class."""

    fields = (("Heading", "heading"), ("Mode", "mode"))


class Splitter:
    def __init__(self, kinds: Container[str], require_checksum: bool) -> None:
        self._kinds = kinds
        self._require_checksum = require_checksum
        self._rest = b""
        self._rest_s = 0.0

    def clear(self) -> None:
        self._rest = b""

    def split(self, time_s: float, data: bytes, drop: Callable[[str], Any]) -> list[Sentence]:
        """The sound sentences of the wanted kinds. Fields that an older form lacks are there, and empty."""
        carried, carried_s = len(self._rest), self._rest_s
        data = self._rest + data
        end = data.rfind(b"$")
        if end < 0 or not _UNFINISHED.fullmatch(data, end):
            end = len(data)
        self._rest, self._rest_s = data[end:], carried_s if end < carried else time_s
        sentences = []
        for match in _SENTENCE.finditer(data, 0, end):
            body = match[1].decode()
            kind = body[2:5]
            if not match[2] and (self._require_checksum or not match[3]):
                drop(f"a ${body.partition(',')[0]} sentence is cut short, too long or has no checksum")
                continue
            try:
                if kind in self._kinds and body[5:6] == "," and body[0] != "P":
                    fields = pynmea2.parse(match[0].decode()).data + _PADDING
                    sentences.append((carried_s if match.start() < carried else time_s, body[:2], kind, fields))
                elif match[2] and pynmea2.NMEASentence.checksum(body) != int(match[2], 16):
                    raise pynmea2.ParseError("", body)
            except pynmea2.ParseError:
                drop(f"a ${body.partition(',')[0]} sentence has a bad checksum; check the cable and the baud rate")
        return sentences


def number(text: str, least: float, most: float) -> float | None:
    """None if the field is empty. Raises ValueError."""
    if not text:
        return None
    if _DECIMAL.fullmatch(text) and least <= (value := float(text)) <= most:
        return value
    raise ValueError(f'"{text[:20]}" where a number from {least:g} to {most:g} belongs')


def lenient(text: str, least: float, most: float) -> float | None:
    """For a field that the rest can do without, and that receivers fill with 0 or 99.99 when they do not know."""
    return value if _DECIMAL.fullmatch(text) and least <= (value := float(text)) <= most else None


def time_of_day_s(text: str) -> float | None:
    if not text:
        return None
    if match := _TIME.fullmatch(text):
        return int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3])
    raise ValueError(f'"{text[:20]}" where a time belongs')


def place_deg(fields: list[str], first: int) -> tuple[float, float]:
    lat, north, lon, east = fields[first : first + 4]
    place = _angle_deg(lat, north, "N", "S", 90), _angle_deg(lon, east, "E", "W", 180)
    if place == (0, 0):
        raise ValueError("zeros for a position")
    return place


def _angle_deg(text: str, side: str, positive: str, negative: str, most_deg: int) -> float:
    value = number(text, 0, most_deg * 100)
    if value is None or side not in (positive, negative) or value % 100 > 60:
        raise ValueError(f'"{text[:20]},{side[:5]}" where a coordinate belongs')
    degrees, minutes = divmod(value, 100)
    return degrees + minutes / 60 if side == positive else -degrees - minutes / 60
