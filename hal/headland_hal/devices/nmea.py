"""NMEA 0183: GNSS fixes, headings, rate of turn and ground speed."""

from collections.abc import Sequence
from math import inf, radians, remainder, tau
from typing import Annotated, Literal

from msgspec import Meta

from headland_hal.devices import _epochs
from headland_hal.devices._sentences import MPS_PER_KNOT, Splitter, number
from headland_hal.devices._stream import ANY_SENTENCE, FASTEST_MPS, foreign_traffic, joined
from headland_hal.driver import Driver, DriverSettings
from headland_hal.measurements import AngularRate, GroundSpeed, Heading, Measurement, Role
from headland_hal.records import Chunk, LinkState, Record

Kind = Literal["GGA", "GNS", "RMC", "GLL", "VTG", "GST", "GSA", "ZDA", "THS", "HDT", "HDG", "HDM", "ROT", "VBW"]
_HEADINGS = ("THS", "HDT", "HDG", "HDM")  # Best first. A device that sends several is saying one thing.
_ALL_KINDS = (*_epochs.KINDS, *_HEADINGS, "ROT", "VBW")
_HEADING_LASTS_S = 2.0
_FASTEST_DEG_PER_MINUTE = 60_000.0


class NmeaSettings(DriverSettings, frozen=True):
    talker: Annotated[str, Meta(pattern="^[A-Z][A-Z0-9]$")] | None = None  # Where devices share a port.
    sentences: Annotated[tuple[Kind, ...], Meta(min_length=1)] | None = None
    require_checksum: bool = True
    use_variation: bool = False  # HDG's own, which is often unset or old, in place of the magnetic model's.
    earliest_year: Annotated[int, Meta(ge=1980, le=2200)] = 2019  # An earlier date is taken for week rollover.


class Nmea(Driver[NmeaSettings, Chunk]):
    wire = "stream"
    settings_type = NmeaSettings
    roles = ("gnss", "heading", "gyro", "radar")

    def __init__(self, settings: NmeaSettings) -> None:
        super().__init__(settings)
        self._splitter = Splitter(settings.sentences or _ALL_KINDS, settings.require_checksum)
        self._epochs = _epochs.Epochs(settings.earliest_year)
        self._heading_kind = _HEADINGS[-1]
        self._heading_s = -inf
        self._heading_text = ""

    def default_roles(self) -> tuple[Role, ...]:
        return ("gnss",)

    def decode(self, record: Chunk) -> Sequence[Measurement]:
        out: list[Measurement] = []
        self._epochs.bytes_came(record.time_s)
        for time_s, talker, kind, fields in self._splitter.split(record.time_s, record.data, self.drop):
            if self.settings.talker not in (None, talker):
                continue
            try:
                if kind in _epochs.KINDS:
                    self._epochs.take(time_s, kind, fields, out, self.drop)
                elif kind in _HEADINGS:
                    out += self._heading(time_s, kind, fields)
                else:
                    out += _rate_of_turn(time_s, fields) if kind == "ROT" else _ground_speed(time_s, fields)
            except ValueError as error:
                self.drop(f"a {kind} sentence has {error}")
        return out

    def flush(self, now_s: float) -> Sequence[Measurement]:
        out: list[Measurement] = []
        self._epochs.flush(now_s, out, self.drop)
        return out

    def link_changed(self, state: LinkState) -> None:
        self._splitter.clear()
        self._epochs.interrupt()

    def _heading(self, time_s: float, kind: str, fields: list[str]) -> Sequence[Heading]:
        heading_deg = number(fields[0], -180, 360)
        if heading_deg is None and kind != "THS":
            return ()
        other_is_current = kind != self._heading_kind and time_s - self._heading_s < _HEADING_LASTS_S
        if other_is_current and _HEADINGS.index(kind) > _HEADINGS.index(self._heading_kind):
            return ()
        said_already = other_is_current and fields[0] == self._heading_text
        # A THS that says "invalid" also holds back the HDT beside it, which has no such field.
        self._heading_kind, self._heading_s, self._heading_text = kind, time_s, fields[0]
        if heading_deg is None or said_already or (kind == "THS" and fields[1] != "A"):
            return ()
        magnetic = kind in ("HDG", "HDM")
        if kind == "HDG":
            heading_deg += _eastward_deg(fields[1], fields[2])
            if self.settings.use_variation and fields[3]:
                heading_deg, magnetic = heading_deg + _eastward_deg(fields[3], fields[4]), False
        return (Heading(time_s, remainder(radians(90 - heading_deg), tau), magnetic),)

    def hints(self, records: Sequence[Record]) -> list[str]:
        data = joined(records)
        sentences = Splitter(_ALL_KINDS, self.settings.require_checksum).split(0.0, data, str)
        if not sentences:
            if Splitter(_ALL_KINDS, require_checksum=False).split(0.0, data, str):
                return ["its sentences have no checksum; switch that on in the device, or set require_checksum = false"]
            if b'"class":"VERSION"' in data:
                return ["gpsd answers, but passes on no sentences; check its device with gpsmon"]
            if ANY_SENTENCE.search(data):
                return ["it sends none of the sentences that are read; switch on GGA and RMC, or HDT, HDG, ROT or VBW"]
            return [foreign_traffic(data, "NMEA sentences", "4800, 9600, 38400 or 115200")] if data else []
        talkers = sorted({talker for _, talker, _, _ in sentences})
        if self.settings.talker not in (None, *talkers):
            return [
                f'no sentence is from the talker "{self.settings.talker}"; set talker to one of {", ".join(talkers)}'
            ]
        kinds = {kind for _, _, kind, _ in sentences}
        if kinds.isdisjoint(self.settings.sentences or kinds):
            return [f"none of the listed sentences came; set sentences to some of {', '.join(sorted(kinds))}"]
        if not kinds.isdisjoint(("GGA", "GNS", "GLL")) and kinds.isdisjoint(("RMC", "VTG")):
            return ["the receiver sends no speed or course; switch RMC on"]
        if "RMC" in kinds and kinds.isdisjoint(("GGA", "GNS")):
            return ["the receiver sends no height, and may not tell RTK from other fixes; switch GGA on"]
        return []


def _eastward_deg(size: str, side: str) -> float:
    size_deg = number(size, 0, 180)
    if size_deg and side not in ("E", "W"):
        raise ValueError(f'"{side[:5]}" where E or W belongs')
    return 0.0 if size_deg is None else size_deg if side == "E" else -size_deg


def _rate_of_turn(time_s: float, fields: list[str]) -> Sequence[Measurement]:
    rightward = number(fields[0], -_FASTEST_DEG_PER_MINUTE, _FASTEST_DEG_PER_MINUTE) if fields[1] == "A" else None
    return () if rightward is None else (AngularRate(time_s, -radians(rightward) / 60),)


def _ground_speed(time_s: float, fields: list[str]) -> Sequence[Measurement]:
    if fields[5] != "A":
        return ()
    ahead, rightward = (number(text, -FASTEST_MPS / MPS_PER_KNOT, FASTEST_MPS / MPS_PER_KNOT) for text in fields[3:5])
    lateral_mps = None if rightward is None else -rightward * MPS_PER_KNOT
    return () if ahead is None else (GroundSpeed(time_s, ahead * MPS_PER_KNOT, lateral_mps=lateral_mps),)


DRIVER = Nmea
