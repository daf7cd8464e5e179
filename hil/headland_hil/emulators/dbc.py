"""Motor controllers that a DBC file describes. cantools reads the file; the bits are packed here, for speed."""

from collections.abc import Callable
from math import pi, tau
from struct import pack
from typing import Any

import cantools

from headland.config.sensor import Sensor
from headland.config.vehicle import Vehicle
from headland.errors import InputError
from headland_hal.records import CanFrame
from headland_hil.emulators import Emulator
from headland_hil.sensors.sample import Sample

_SI = {
    "rad": 1.0, "deg": pi / 180, "rev": tau, "rad/s": 1.0, "deg/s": pi / 180, "rev/s": tau, "rpm": tau / 60,
    "m": 1.0, "mm": 0.001, "m/s": 1.0, "mm/s": 0.001, "km/h": 1 / 3.6, "v": 1.0, "a": 1.0, "nm": 1.0,
}  # fmt: skip
# By key: its value, and the power of the gear ratio in it; None if neither gearing nor direction applies.
_OF_WHEEL: dict[str, tuple[Callable[[Any], float], int | None]] = {
    "rate": (lambda wheel: wheel.rate_radps, 1),
    "position": (lambda wheel: wheel.turned_rad, 1),
    "rate_command": (lambda wheel: wheel.command_radps, 1),
    "speed": (lambda wheel: wheel.rate_radps * wheel.radius_m, 0),
    "distance": (lambda wheel: wheel.turned_rad * wheel.radius_m, 0),
    "voltage": (lambda wheel: wheel.voltage_v, 0),
    "current": (lambda wheel: wheel.current_a, 0),
    "torque": (lambda wheel: wheel.torque_nm, -1),
    "steering": (lambda wheel: wheel.steering_rad, None),
    "steering_command": (lambda wheel: wheel.steering_command_rad, None),
}
_OF_BODY: dict[str, Callable[[Any], float]] = {
    "yaw_rate": lambda sample: sample.rates_radps[2] if sample.rates_radps else 0.0,
    "ground_speed": lambda sample: sample.ground_mps[0] if sample.ground_mps else 0.0,
    "speed_command": lambda sample: sample.command.vx_mps if sample.command else 0.0,
    "yaw_rate_command": lambda sample: sample.command.yaw_rate_radps if sample.command else 0.0,
}


class _Bits:
    """One signal's place in its frame."""

    def __init__(self, signal: Any, frame_bytes: int, wrap: int | None = None) -> None:
        self._length, self._float, self._wrap, self._bytes = signal.length, signal.is_float, wrap, frame_bytes
        self._big = signal.byte_order == "big_endian"
        self._shift = signal.start
        if self._big:
            self._shift = 8 * (frame_bytes - 1 - signal.start // 8) + signal.start % 8 + 1 - signal.length
        self._mask = (1 << signal.length) - 1
        self._high = self._mask >> 1 if signal.is_signed else self._mask
        self._low = -self._high if signal.is_signed else 0

    def placed(self, raw: float) -> int:
        """As a part of the frame read as one little-endian number."""
        if self._float:
            count = int.from_bytes(pack("<f" if self._length == 32 else "<d", raw), "little")
        elif self._wrap:
            count = round(raw) % self._wrap
        else:
            count = self._low if raw < self._low else self._high if raw > self._high else round(raw)
        bits: int = (count & self._mask) << self._shift
        return int.from_bytes(bits.to_bytes(self._bytes, "big"), "little") if self._big else bits


class Dbc(Emulator):
    def __init__(self, sensor: Sensor, vehicle: Vehicle) -> None:
        super().__init__(sensor, vehicle)
        self._database: Any = cantools.database.load_file(self.settings.dbc_file, "dbc", strict=False)
        # By id, extended flag, length and multiplexer bits: each signal's wheel, value, gain, offset and place.
        self._frames: dict[tuple[int, bool, int, int], list[tuple[str, Any, float, float, _Bits]]] = {}
        for key, value_of in _OF_BODY.items():
            self._add(getattr(self.settings, key), key, "", value_of, 1.0)
        for name, wheel in self.settings.wheels.items():
            for key, (value_of, power) in _OF_WHEEL.items():
                gearing = 1.0 if power is None else wheel.gear_ratio**power * (-1 if wheel.reverse else 1)
                self._add(getattr(wheel, key), key, name, value_of, gearing)

    def encode(self, sample: Sample, time_s: float) -> list[CanFrame]:
        frames, wheels = [], sample.wheels
        for (can_id, extended, length, bits), signals in self._frames.items():
            for wheel, value_of, gain, offset, place in signals:
                if not wheel or wheel in wheels:
                    bits |= place.placed(value_of(wheels[wheel] if wheel else sample) * gain + offset)
            frames.append(CanFrame(time_s, can_id, bits.to_bytes(length, "little"), extended))
        return frames

    def _add(self, entry: Any, key: str, wheel: str, value_of: Callable[[Any], float], gearing: float) -> None:
        if entry is None:
            return
        name = getattr(entry, "signal", entry)
        message, signal = next(
            (message, signal)
            for message in self._database.messages
            for signal in message.signals
            if name in (signal.name, f"{message.name}.{signal.name}")
        )
        unit_si = getattr(entry, "scale", None) or _SI.get((signal.unit or "").lower())
        if unit_si is None:
            raise InputError(f"sensors.{self.sensor.name}: the bench does not know the unit of {name}; give it a scale")
        gain = gearing / unit_si / signal.scale
        offset = -(getattr(entry, "offset", 0.0) / unit_si + signal.offset) / signal.scale
        wrap = (getattr(entry, "wrap", None) or 1 << signal.length) if key in ("position", "distance") else None
        selection = 0
        if signal.multiplexer_signal:
            selector = message.get_signal_by_name(signal.multiplexer_signal)
            selection = _Bits(selector, message.length).placed(signal.multiplexer_ids[0])
        can_id = message.frame_id
        if message.is_extended_frame and self.settings.source is not None:
            can_id = can_id & ~0xFF | self.settings.source
        signals = self._frames.setdefault((can_id, message.is_extended_frame, message.length, selection), [])
        signals.append((wheel, value_of, gain, offset, _Bits(signal, message.length, wrap)))


EMULATOR = Dbc
