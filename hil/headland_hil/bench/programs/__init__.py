"""What the benchmark runs as processes of their own. Each imports only what it is meant to measure."""

import os
import re
from pathlib import Path

from headland_hil.bench.figure import Run


def program(name: str, *arguments: object) -> list[str]:
    """Python's arguments. By its path, so that not even this package is imported."""
    return [str(Path(__file__).with_name(f"{name}.py")), *map(str, arguments)]


def environment(run: Run) -> dict[str, str]:
    """After its first run a program has its bytecode, as an installed one does, even in a checkout."""
    return {**os.environ, "PYTHONPYCACHEPREFIX": str(run.folder / "bytecode"), "PYTHONDONTWRITEBYTECODE": ""}


def memory_bytes(status: str, field: str) -> int:
    """From the text of /proc/PID/status."""
    return int(re.findall(rf"^{field}:\s*(\d+) kB", status, re.MULTILINE)[0]) * 1024
