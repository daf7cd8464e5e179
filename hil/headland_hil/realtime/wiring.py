"""A wiring file: which of this machine's ports lead to which of a board's, and where the board publishes."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from msgspec import Meta
from msgspec.structs import replace

from headland.config.toml import read_toml
from headland.config.types import Table
from headland.config.validation import convert
from headland.errors import ConfigError
from headland_hal.links import Link
from headland_hil.faults import ClockStep, Restart
from headland_hil.realtime.ports import CanCable, Port, SerialCable

if TYPE_CHECKING:
    from headland_hil.scenario import Scenario


class Cable(Table, frozen=True):
    port: str | None = None
    can: str | None = None
    can_interface: str = "socketcan"
    bitrate: Annotated[int, Meta(ge=10_000, le=1_000_000)] | None = None  # By default the robot's.

    def __post_init__(self) -> None:
        if (self.port is None) == (self.can is None):
            raise ValueError("give either port or can")
        if self.can_interface == "udp_multicast":
            raise ValueError("udp_multicast would send frames to the whole network; use a real interface, or vcan")

    def open(self, link: Link) -> Port:
        if self.port is not None:
            return SerialCable(self.port, getattr(link, "baud", 115200))
        return CanCable(self.can or "", self.can_interface, self.bitrate or getattr(link, "bitrate", None))


class Wiring(Table, frozen=True):
    version: Literal[1]
    endpoint: str
    cables: dict[str, Cable]  # By the port or CAN channel in the robot's configuration.
    server_key_file: str | None = None
    secret_key_file: str | None = None


def board_end(link: Link) -> str:
    return link.key.partition(":")[2]


def load_wiring(path: Path, scenarios: Sequence["Scenario"]) -> Wiring:
    wiring = convert(read_toml(path), Wiring, str(path))
    for scenario in scenarios:
        for name, sensor in scenario.config.sensors.items():
            link = sensor.link
            assert link is not None
            key = {"stream": "port", "can": "can"}.get(link.wire)
            if key is None:
                raise ConfigError(f"{scenario.name}: no cable can carry the sensor {name}; remove it from the scenario")
            if getattr(wiring.cables.get(board_end(link)), key, None) is None:
                cure = f'add "{board_end(link)}" = {{ {key} = "..." }} under [cables]'
                raise ConfigError(f"{path}: no cable leads to {board_end(link)}, where the sensor {name} is; {cure}")
        if any(isinstance(fault, Restart | ClockStep) for fault in scenario.file.faults):
            raise ConfigError(f"{scenario.name}: the bench cannot restart a board or set its clock; leave it out")
    files = {"server_key_file": wiring.server_key_file, "secret_key_file": wiring.secret_key_file}
    return replace(wiring, **{key: str(path.parent / file) for key, file in files.items() if file})
