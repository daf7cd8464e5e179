"""`headland replay` as a whole process."""

import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

from headland.config import load
from headland.errors import HeadlandError, InputError
from headland_hil import robots
from headland_hil.bench import yardstick
from headland_hil.bench.algebra import USUAL_STATES, step_timer
from headland_hil.bench.figure import MIB, MICRO, Figure, Run, compared, in_turn
from headland_hil.bench.programs import environment, memory_bytes, program
from headland_hil.drive_folder import write_drive
from headland_hil.trial import Trial

_CAR = robots.FOLDER / "drives" / "car.toml"
_STEPS_AT_A_TIME = 500


class _Replayed(NamedTuple):
    took_s: float
    ticks: int
    peak_mib: float


def _replay(run: Run, drive: Path) -> _Replayed:
    arguments = program(
        "headland_command", "replay", drive, "--config", _CAR, "--out", run.folder / "out.csv", "--json"
    )
    started_s = perf_counter()
    done = subprocess.run([sys.executable, "-P", *arguments], env=environment(run), capture_output=True, text=True)
    took_s = perf_counter() - started_s
    if done.returncode:
        raise (InputError if done.returncode == InputError.exit_status else HeadlandError)(done.stderr.strip())
    summary, _, status = done.stdout.partition("\n")
    return _Replayed(took_s, json.loads(summary)["ticks"], memory_bytes(status, "VmHWM") / MIB)


def _simulated(run: Run, duration_s: float) -> Path:
    run.show("simulating a drive")
    folder = run.folder / f"drive-{duration_s:g}"
    write_drive(folder, load(_CAR), Trial(duration_s=duration_s))
    return folder


def against_filterpy(run: Run) -> Iterator[Figure]:
    drive = run.drive or _simulated(run, run.amount(335, 2))
    ticks = _replay(run, drive.absolute()).ticks
    steps = min(ticks, _STEPS_AT_A_TIME)
    step_us = step_timer(yardstick.Theirs, USUAL_STATES, steps)

    def theirs_s() -> float:
        return sum(step_us() for _ in range(0, ticks, steps)) / len(range(0, ticks, steps)) * ticks / MICRO

    ours_s, baseline_s = in_turn(run, run.amount(5, 1), lambda: _replay(run, drive.absolute()).took_s, theirs_s)
    name = f"replay of {'the given' if run.drive else 'a simulated'} drive, {ticks} ticks"
    yield compared(name, ours_s, "s", "as many filterpy steps", baseline_s, "faster", 5.0)


def streaming(run: Run) -> Iterator[Figure]:
    short_s = run.amount(120, 1)
    drives = _simulated(run, short_s), _simulated(run, 10 * short_s)
    _replay(run, drives[0])
    rounds = [[_replay(run, drive) for drive in drives] for _ in range(run.amount(3, 1))]
    short, long = (sorted(results)[len(results) // 2] for results in zip(*rounds, strict=True))
    name, baseline_name = f"replay of {10 * short_s} s", f"of {short_s} s"
    yield compared(f"{name}, time", long.took_s, "s", baseline_name, short.took_s, "ratio", 10.0)
    yield compared(f"{name}, peak memory", long.peak_mib, "MiB", baseline_name, short.peak_mib, "ratio", 1.02)
