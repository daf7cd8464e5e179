"""What the figures were measured on."""

import os
import platform
import re
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import msgspec

_PACKAGES = ("headland", "filterpy", "numpy", "scipy", "python-can")


class Machine(msgspec.Struct, frozen=True):
    processor: str
    architecture: str
    cores: int
    load: float  # Over the minute before the run.
    versions: dict[str, str]

    def __str__(self) -> str:
        versions = ", ".join(f"{name} {number}" for name, number in self.versions.items())
        return f"{self.processor} ({self.architecture}), {self.cores} cores, load {self.load:.1f}\n{versions}"


def _processor() -> str:
    """An Arm board names itself, and not its processor."""
    with suppress(OSError):
        return Path("/proc/device-tree/model").read_text(errors="replace").strip("\0\n")
    names = re.findall(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(errors="replace"), re.MULTILINE)
    return str(names[0]) if names else "unknown processor"


def this_machine() -> Machine:
    versions = {"Python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
    return Machine(_processor(), platform.machine(), len(os.sched_getaffinity(0)), os.getloadavg()[0], versions)
