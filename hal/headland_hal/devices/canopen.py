"""CANopen drives of profile CiA 402. Frames do not say what a PDO holds, so the configuration does."""

from collections.abc import Sequence
from math import tau
from typing import Annotated, Literal

from msgspec import Meta

from headland_hal.devices._channels import Channel, Drive
from headland_hal.devices._nodes import NodeDriver
from headland_hal.driver import DriverSettings
from headland_hal.errors import SettingsError
from headland_hal.measurements import Measurement, Role
from headland_hal.records import CanFrame

_EMERGENCY, _HEARTBEAT, _SYNC = 0x80, 0x700, 0x80
_STATUSWORD, _POSITION, _VELOCITY, _TORQUE = 0x6041, 0x6064, 0x606C, 0x6077
_BITS = {_STATUSWORD: 16, _POSITION: 32, _VELOCITY: 32, _TORQUE: 16}
_STATE_MASK, _NOT_READY, _FAULT_STATES = 0x4F, 0x00, (0x08, 0x0F)
_BOOT, _SILENT_STATES = 0, {4: "stopped", 127: "pre-operational"}
_CAUSES = {2: "current", 3: "voltage", 4: "temperature", 5: "hardware", 6: "software", 7: "module", 8: "monitoring"}
_SENSOR_ERRORS = 0x73  # The top byte of their emergency codes.

Entries = tuple[Annotated[int, Meta(ge=0, le=0xFFFFFFFF)], ...]  # As in object 0x1A00: index, sub-index, bits.
BaseId = Annotated[int, Meta(ge=0x100, le=0x680)]
Scale = Annotated[float, Meta(ge=1e-9, le=1e10)]


class CanopenWheel(Drive, frozen=True):
    node: Annotated[int, Meta(ge=1, le=127)]


class CanopenSettings(DriverSettings, frozen=True):
    wheels: dict[str, CanopenWheel]
    tpdo1: Entries = ()
    tpdo2: Entries = ()
    tpdo3: Entries = ()
    tpdo4: Entries = ()
    tpdo_ids: tuple[BaseId, BaseId, BaseId, BaseId] = (0x180, 0x280, 0x380, 0x480)  # The node id is added.
    velocity_unit: Literal["rpm", "counts/s"] | None = None
    velocity_scale: Scale = 1.0  # Of that unit, for each step of 0x606C.
    counts_per_turn: Scale | None = None  # Of the motor.
    rated_torque_nm: Scale | None = None
    torque_scale: Scale = 0.001  # Of the rated torque, for each step of 0x6077.


class _Node:
    def __init__(self, name: str, channels: dict[int, Channel]) -> None:
        self.name, self.channels = name, channels
        self.network, self.emergency = f"{name} network", f"{name} emergency"  # Parts, as health names them.
        self.ready, self.faulted, self.blind = True, False, False


_Fields = tuple[tuple[int, int], ...]  # Each wanted object of a PDO, and its first bit.


class Canopen(NodeDriver[CanopenSettings, tuple[_Node, _Fields | None]]):
    settings_type = CanopenSettings
    roles = ("wheels", "motors")
    silence_cure = "no CANopen node is heard; check the drives' power and bit rate, and that a master starts them"

    def __init__(self, settings: CanopenSettings) -> None:
        super().__init__(settings, {name: wheel.node for name, wheel in settings.wheels.items()})
        maps = (settings.tpdo1, settings.tpdo2, settings.tpdo3, settings.tpdo4)
        pdos = [(settings.tpdo_ids[n], *_layout(f"tpdo{n + 1}", entries)) for n, entries in enumerate(maps) if entries]
        self._bytes_by_base = {base: size for base, size, _ in pdos}
        self._mapped = {index for _, _, fields in pdos for index, _ in fields}
        for name, wheel in settings.wheels.items():
            node = _Node(name, self._channels(name, wheel))
            self.listen(_EMERGENCY + wheel.node, False, 3, (node, None))
            self.listen(_HEARTBEAT + wheel.node, False, 1, (node, None))
            for base, size, fields in pdos:
                self.listen(base + wheel.node, False, size, (node, fields))
        if len(self._standard) < len(settings.wheels) * (2 + len(pdos)):
            raise SettingsError("tpdo_ids", "gives two PDOs the same id; give the ids less the node id")

    def default_roles(self) -> tuple[Role, ...]:
        return self.roles if _TORQUE in self._mapped and self.settings.rated_torque_nm else ("wheels",)

    def _channels(self, name: str, wheel: CanopenWheel) -> dict[int, Channel]:
        settings, channels = self.settings, {}
        if not self._mapped & {_VELOCITY, _POSITION}:
            raise SettingsError("tpdo1", "to tpdo4 map no velocity (0x606C0020) or position (0x60640020); map one")
        if _VELOCITY in self._mapped and not settings.velocity_unit:
            raise SettingsError("velocity_unit", 'is missing, and drives differ; give "rpm" or "counts/s"')
        in_rpm = _VELOCITY in self._mapped and settings.velocity_unit == "rpm"
        per_turn = 60.0 if in_rpm else settings.counts_per_turn
        if not per_turn:
            raise SettingsError("counts_per_turn", "is missing; give the counts in one turn of the motor")
        if _VELOCITY in self._mapped:
            channels[_VELOCITY] = Channel("rate", name, wheel, tau / per_turn * settings.velocity_scale)
        else:
            channels[_POSITION] = Channel("position", name, wheel, tau / per_turn).counting(2**32)
        if settings.rated_torque_nm:
            channels[_TORQUE] = Channel("torque", name, wheel, settings.rated_torque_nm * settings.torque_scale)
        return channels

    def read(self, frame: CanFrame, route: tuple[_Node, _Fields | None]) -> Sequence[Measurement]:
        (node, fields), time_s, data = route, frame.time_s, frame.data
        if fields is None and frame.can_id < _HEARTBEAT:
            return self._emergency(time_s, node, data[0] | data[1] << 8)
        if fields is None:
            return self._heartbeat(time_s, node, data[0] & 0x7F)
        out = self.report(time_s, node.network, "")  # Only an operational node sends PDOs.
        bits = int.from_bytes(data, "little")
        for index, first_bit in fields:
            sign = 1 << _BITS[index] - 1
            value = ((bits >> first_bit & 2 * sign - 1) ^ sign) - sign
            if index == _STATUSWORD:
                out += self._statusword(time_s, node, value & _STATE_MASK)
            elif index in node.channels and node.ready and not node.blind:
                out += node.channels[index].measure(self, time_s, value)
        return out

    def _statusword(self, time_s: float, node: _Node, state: int) -> tuple[Measurement, ...]:
        was_faulted, node.faulted, node.ready = node.faulted, state in _FAULT_STATES, state != _NOT_READY
        out = self.report(time_s, node.name, "the drive is in its fault state" if node.faulted else "")
        if was_faulted and not node.faulted:  # Not every drive says that its emergency is over.
            out += self._emergency(time_s, node, 0)
        return out

    def _emergency(self, time_s: float, node: _Node, code: int) -> tuple[Measurement, ...]:
        over = code >> 8 == 0
        node.blind = not over and (node.blind or code >> 8 == _SENSOR_ERRORS)
        cause = "sensor" if code >> 8 == _SENSOR_ERRORS else _CAUSES.get(code >> 12, "general")
        return self.report(time_s, node.emergency, "" if over else f"{cause} error 0x{code:04X}")

    def _heartbeat(self, time_s: float, node: _Node, state: int) -> tuple[Measurement, ...]:
        if state != _BOOT:
            fault = f"{_SILENT_STATES[state]}, so it sends no PDOs" if state in _SILENT_STATES else ""
            return self.report(time_s, node.network, fault)
        if _POSITION in node.channels:
            node.channels[_POSITION].restart()
        return self._emergency(time_s, node, 0)

    def frame_hints(self, frames: Sequence[CanFrame]) -> list[str]:
        hints = super().frame_hints(frames)
        if any("no PDO" in hint for hint in hints) and not any(f.can_id == _SYNC and not f.extended for f in frames):
            hints.append("no SYNC is on the bus, and synchronous PDOs wait for it; give them an event timer")
        return hints

    def sender(self, frame: CanFrame) -> int | None:
        if frame.extended:
            return None
        nodes = [frame.can_id - base for base in (_HEARTBEAT, *self.settings.tpdo_ids) if 0 < frame.can_id - base < 128]
        return next((node for node in nodes if node in self.wheel_by_node), min(nodes, default=None))

    def node_hints(self, node: int, frames: Sequence[CanFrame]) -> list[str]:
        last = {frame.can_id - node: frame.data for frame in frames}
        if state := _SILENT_STATES.get(last.get(_HEARTBEAT, b"\0")[0] & 0x7F):
            return [f"it is {state}; the robot's own CANopen master must start it, since Headland never sends"]
        hints = []
        for base, size in self._bytes_by_base.items():
            if base not in last:
                hints.append(f"no PDO with id 0x{base + node:X} came; enable it in the drive")
            elif len(last[base]) != size:
                hints.append(f"PDO 0x{base + node:X} has {len(last[base])} bytes, but {size} are mapped; check the map")
        return hints


def _layout(key: str, entries: Entries) -> tuple[int, _Fields]:
    """A PDO's bytes, and its fields with the statusword first, because that says whether the rest hold."""
    fields, bit = [], 0
    for entry in entries:
        index, bits = entry >> 16, entry & 0xFF
        if not index or not bits:
            raise SettingsError(key, f"has 0x{entry:X}; give index, sub-index and bits together, as in 0x606C0020")
        if bits != _BITS.get(index, bits):
            raise SettingsError(key, f"has 0x{entry:08X}; that object's entry is 0x{index:04X}00{_BITS[index]:02X}")
        if index in _BITS:
            fields.append((index, bit))
        bit += bits
    if bit > 64:
        raise SettingsError(key, f"maps {bit} bits, and a PDO holds 64; copy the drive's own mapping")
    return (bit + 7) // 8, tuple(sorted(fields))


DRIVER = Canopen
