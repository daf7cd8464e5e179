"""ISO 11783-7 speed messages: a radar's ground speed and a tractor's wheel speed."""

from typing import ClassVar

from headland_hal.devices._pgn import ERROR_BYTE, LARGEST_U16, PgnDriver, PgnSettings
from headland_hal.measurements import CENTER, GroundSpeed, Measurement, Role, WheelSpeed
from headland_hal.records import CanFrame

_GROUND, _WHEEL, _SELECTED = 65097, 65096, 61474
_SELECTED_FROM = {0: _WHEEL, 1: _GROUND}  # A GNSS, blended or simulated speed is no sensor of its own.
_REVERSE, _DIRECTION_ERROR, _NO_DIRECTION = 0, 2, 3


class IsobusSettings(PgnSettings, frozen=True):
    selected_speed: bool = False  # Read PGN 61474 in place of the other two, which it repeats.
    error_is_fault: bool = True  # Whether a top byte of 0xFE means "error", as in J1939, or just "not available".


class Isobus(PgnDriver[IsobusSettings]):
    settings_type = IsobusSettings
    roles = ("radar", "wheels")
    messages: ClassVar = {_GROUND: "ground speed", _WHEEL: "wheel speed", _SELECTED: "selected speed"}
    affects: ClassVar = {_GROUND: "radar", _WHEEL: "wheels"}

    def default_roles(self) -> tuple[Role, ...]:
        return ("radar",)

    def values(self, frame: CanFrame, pgn: int) -> tuple[Measurement, ...] | str:
        data = frame.data
        if (pgn == _SELECTED) != self.settings.selected_speed:
            return ()
        speed_mmps, direction = data[0] | data[1] << 8, data[7] & 0b11
        if speed_mmps > LARGEST_U16:  # Zero would read as standing still.
            return "the sensor reports an error" if data[1] == ERROR_BYTE and self.settings.error_is_fault else ()
        if direction == _DIRECTION_ERROR:
            return "the sensor reports an error in its direction"
        speed_mps = (-speed_mmps if direction == _REVERSE else speed_mmps) / 1000
        signed = direction != _NO_DIRECTION
        origin = _SELECTED_FROM.get(data[7] >> 2 & 0b111) if pgn == _SELECTED else pgn
        if origin == _GROUND:
            return (GroundSpeed(frame.time_s, speed_mps, signed),)
        return (WheelSpeed(frame.time_s, CENTER, speed_mps, signed),) if origin == _WHEEL else ()


DRIVER = Isobus
