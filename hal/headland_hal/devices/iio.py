"""Linux IIO gyros, accelerometers and magnetometers."""

import struct
from collections.abc import Sequence

import msgspec

from headland_hal.devices._stream import joined
from headland_hal.driver import Driver, DriverSettings
from headland_hal.layouts import IioChannel, IioLayout
from headland_hal.measurements import Acceleration, AngularRate, MagneticField, Measurement, Role
from headland_hal.records import Chunk, LinkState, Record

_LIMITS = {"anglvel": 100.0, "accel": 2000.0, "magn": 1e6}  # rad/s, m/s2, and gauss or counts.
_OLDEST_S = 1.0


def _raw(channel: IioChannel, data: bytes, start: int) -> float:
    word: int = struct.unpack_from(channel.code, data, start + channel.start)[0]
    if not channel.bits:
        return word
    word = word >> channel.shift & (1 << channel.bits) - 1
    return word - (1 << channel.bits) if channel.signed and word >> channel.bits - 1 else word


class Iio(Driver[DriverSettings, Chunk]):
    """A record holds whole samples, laid out as the link's last state said."""

    wire = "iio"
    roles = ("gyro", "accel", "magnetometer")

    def __init__(self, settings: DriverSettings) -> None:
        super().__init__(settings)
        self._layout: IioLayout | None = None
        self._axes: dict[str, list[IioChannel | None]] = {}

    def default_roles(self) -> tuple[Role, ...]:
        return ("gyro", "accel")

    def link_changed(self, state: LinkState) -> None:
        self._layout = None
        try:
            layout = msgspec.json.decode(state.layout, type=IioLayout)
        except ValueError:
            return
        for channel in layout.channels.values():
            if channel.start + struct.calcsize(channel.code) > layout.record_bytes or (
                channel.bits and channel.code[1] == "d"
            ):
                return
        self._layout = layout
        axes = {kind: [layout.channels.get(f"{kind}_{axis}") for axis in "xyz"] for kind in _LIMITS}
        self._axes = {kind: channels for kind, channels in axes.items() if any(channels)}

    def decode(self, record: Chunk) -> Sequence[Measurement]:
        layout, data = self._layout, record.data
        if layout is None or len(data) % layout.record_bytes:
            return self.drop("the samples do not fit the device's layout")
        out: list[Measurement] = []
        for start in range(0, len(data), layout.record_bytes):
            time_s = self._time_s(layout, record, start)
            if time_s is None:
                self.drop(f"a sample is over {_OLDEST_S:g} s old")
                continue
            for kind, channels in self._axes.items():
                values = [self._value(channel, data, start) if channel else None for channel in channels]
                if all(value is None or abs(value) <= _LIMITS[kind] for value in values):
                    out += _measurement(time_s, kind, _mounted(layout, kind, values))
                else:
                    self.drop(f"an in_{kind} value is at the end of its range, or absurd; check its scale")
        return out

    @staticmethod
    def _value(channel: IioChannel, data: bytes, start: int) -> float:
        raw = _raw(channel, data, start)
        if channel.bits > 1 and channel.signed and abs(raw) >= (1 << channel.bits - 1) - 1:
            return float("inf")  # Clipped.
        return (raw + channel.offset) * channel.scale

    @staticmethod
    def _time_s(layout: IioLayout, record: Chunk, start: int) -> float | None:
        newest = len(record.data) - layout.record_bytes
        age_s = (newest - start) / layout.record_bytes * layout.period_s
        if stamp := layout.channels.get("timestamp"):
            stamp_ns = _raw(stamp, record.data, start)
            if layout.monotonic:
                age_s = max(record.time_s - stamp_ns / 1e9, 0.0)
            elif 0 <= (before_newest_s := (_raw(stamp, record.data, newest) - stamp_ns) / 1e9) < _OLDEST_S:
                age_s = before_newest_s  # The wall clock may step, so only short differences of it are believed.
        return record.time_s - age_s if 0 <= age_s <= _OLDEST_S else None

    def hints(self, records: Sequence[Record]) -> list[str]:
        if self._layout and not joined(records):
            return ['its buffer stays empty; check its interrupt line, name a trigger, or set iio_mode = "polled"']
        return []


def _mounted(layout: IioLayout, kind: str, values: list[float | None]) -> list[float | None]:
    """In the board's axes. One that draws on an axis that the chip lacks is unknown."""
    if kind not in layout.mountings:
        return values
    pairs = [[pair for pair in zip(row, values, strict=True) if pair[0]] for row in layout.mountings[kind]]
    return [
        None if any(value is None for _, value in row) else sum(weight * (value or 0.0) for weight, value in row)
        for row in pairs
    ]


def _measurement(time_s: float, kind: str, values: list[float | None]) -> Sequence[Measurement]:
    x, y, z = values
    if kind == "anglvel":
        return () if z is None else (AngularRate(time_s, z, x, y),)
    if x is None or y is None:
        return ()
    if kind == "accel":
        return (Acceleration(time_s, x, y, z),)
    return () if z is None else (MagneticField(time_s, x, y, z),)


DRIVER = Iio
