"""VESC status frames 1, 4 and 5."""

from collections.abc import Sequence
from math import tau
from struct import Struct
from typing import Annotated, Literal

from msgspec import Meta

from headland_hal.devices._channels import Channel, Drive
from headland_hal.devices._nodes import NodeDriver
from headland_hal.driver import DriverSettings
from headland_hal.errors import SettingsError
from headland_hal.measurements import Measurement
from headland_hal.records import CanFrame

_STATUS_1, _STATUS_4, _STATUS_5 = 9, 16, 27
_STATUS_PACKETS = (_STATUS_1, 14, 15, _STATUS_4, _STATUS_5, 58)
_MOTION, _TEMPERATURES, _TACHOMETER = Struct(">ihh"), Struct(">hh"), Struct(">i")
_LEAST_DUTY = 20  # Thousandths. Below it, the duty's sign does not tell which way the torque acts.
_COOLING_C = 3.0  # So that the fault does not flicker.


class VescWheel(Drive, frozen=True):
    node: Annotated[int, Meta(ge=0, le=254)]  # "VESC ID" in VESC Tool.
    poles: Annotated[int, Meta(ge=2, le=254)]  # Magnets, not pairs of them.


class VescSettings(DriverSettings, frozen=True):
    wheels: dict[str, VescWheel]
    speed_from: Literal["erpm", "tachometer"] = "erpm"
    hot_c: Annotated[float, Meta(ge=20, le=250)] = 85.0  # The frames have no fault code, so heat is all to report.


class _Controller:
    def __init__(self, name: str, wheel: VescWheel) -> None:
        self.name = name
        self.erpm = Channel("rate", name, wheel, tau / 60 / (wheel.poles / 2))
        self.tachometer = Channel("position", name, wheel, tau / (3 * wheel.poles)).counting(2**32)
        self.current = Channel("current", name, wheel, 0.1)
        self.hot = False


class Vesc(NodeDriver[VescSettings, _Controller]):
    settings_type = VescSettings
    roles = ("wheels", "motors")
    silence_cure = "status frames are switched off, as they are by default; turn on Status 1 at 50 Hz in VESC Tool"

    def __init__(self, settings: VescSettings) -> None:
        super().__init__(settings, {name: wheel.node for name, wheel in settings.wheels.items()})
        self._speed_packet = _STATUS_1 if settings.speed_from == "erpm" else _STATUS_5
        for name, wheel in settings.wheels.items():
            if wheel.poles % 2:
                raise SettingsError(f"wheels.{name}.poles", f"is {wheel.poles}; give the magnets, twice the pole pairs")
            controller = _Controller(name, wheel)
            for packet in (_STATUS_1, _STATUS_4, self._speed_packet):
                self.listen(packet << 8 | wheel.node, True, 8, controller)

    def read(self, frame: CanFrame, route: _Controller) -> Sequence[Measurement]:
        packet, time_s = frame.can_id >> 8, frame.time_s
        if packet == _STATUS_5:
            return route.tachometer.measure(self, time_s, *_TACHOMETER.unpack_from(frame.data))
        if packet == _STATUS_4:
            limit_c = self.settings.hot_c
            route.hot = max(_TEMPERATURES.unpack_from(frame.data)) / 10 > limit_c - route.hot * _COOLING_C
            return self.report(time_s, route.name, f"hotter than {limit_c:g} °C" if route.hot else "")
        erpm, current, duty = _MOTION.unpack_from(frame.data)
        out = route.erpm.measure(self, time_s, erpm) if self._speed_packet == _STATUS_1 else ()
        if abs(duty) >= _LEAST_DUTY or not current:  # The current's own sign means driving or braking.
            out += route.current.measure(self, time_s, current if duty > 0 else -current)
        return out

    def sender(self, frame: CanFrame) -> int | None:
        return frame.can_id & 0xFF if frame.extended and frame.can_id >> 8 in _STATUS_PACKETS else None

    def node_hints(self, node: int, frames: Sequence[CanFrame]) -> list[str]:
        if any(frame.can_id >> 8 == self._speed_packet for frame in frames):
            return []
        return [f"Status {1 if self._speed_packet == _STATUS_1 else 5} is switched off; turn it on in VESC Tool"]


DRIVER = Vesc
