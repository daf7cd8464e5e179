"""The daemon as a process: its CPU time, its delay, its memory and its start."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from math import floor
from operator import itemgetter
from time import monotonic

import numpy as np

from headland.config import Config, load
from headland.errors import HeadlandError
from headland_hal.records import CanFrame
from headland_hil import robots
from headland_hil.bench.figure import Figure, Run, alone, compared, in_turn
from headland_hil.bench.programs import environment, program
from headland_hil.bench.stage import Cast, Score, Stage, daemon, score_of, staged
from headland_hil.bench.ticks import FOREIGN_CAN_ID, FULL_BUS_FRAMES_PER_S

# Those that the daemon loads for the API II. It never loads numpy or mcap, which would only slow the baseline.
_DEPENDENCIES = ("_cffi_backend", "can", "cantools", "msgspec", "pygeomag", "pynmea2", "serial", "zmq")
_SETTLING_S = (3.0, 0.1)
_FRAMES_IN_A_BURST = 9  # A USB adapter hands its frames over once a millisecond.


def _receiver(kind: str, stage: Stage) -> list[str]:
    wires = {sensor.link.key: sensor.link.wire for sensor in stage.config.sensors.values() if sensor.link}
    paths = {key: stage.folder / f"link{index}" for index, key in enumerate(stage.ports)}
    return program("receiver", kind, *(paths[key] for key in sorted(paths, key=lambda key: wires[key] != "can")))


def _timer(stage: Stage) -> list[str]:
    return program("timer", stage.endpoint, stage.config.loop.rate_hz)


def _check_it_worked(run: Run, stage: Stage) -> None:
    if not run.quick and (mode := stage.heard()[-1].mode) not in ("aided", "constant"):
        raise HeadlandError(f"the daemon was {mode}, so it did not do its usual work; stop other programs, and retry")


def _cpu_percent(run: Run, config: Config, score: Score, duration_s: float, cast: Cast) -> float:
    with staged(run, config, cast, listens=cast is daemon) as stage:
        stage.play(score, run.amount(*_SETTLING_S))
        before_s, started_s = stage.process.cpu_s(), monotonic()
        stage.play(score, duration_s)
        percent = 100 * (stage.process.cpu_s() - before_s) / (monotonic() - started_s)
        if cast is daemon:
            _check_it_worked(run, stage)
        return percent


def _saturated(score: Score) -> Score:
    frames = [(time_s, key) for time_s, key, record in score if isinstance(record, CanFrame)]
    end_s, key = frames[-1]
    bursts = round((FULL_BUS_FRAMES_PER_S * end_s - len(frames)) / _FRAMES_IN_A_BURST)
    burst = [CanFrame(0.0, FOREIGN_CAN_ID, bytes(8))] * _FRAMES_IN_A_BURST
    return sorted([*score, *((n * end_s / bursts, key, f) for n in range(bursts) for f in burst)], key=itemgetter(0))


def cpu(run: Run) -> Iterator[Figure]:
    config, duration_s = load(robots.API2), run.amount(5.0, 0.3)
    score = score_of(config, run.amount(*_SETTLING_S) + duration_s)
    casts = daemon, partial(_receiver, "libraries"), partial(_receiver, "bytes")
    timers = [partial(_cpu_percent, run, config, score, duration_s, cast) for cast in casts]
    timers.append(partial(_cpu_percent, run, config, _saturated(score), duration_s, daemon))
    ours, libraries, raw, saturated = in_turn(run, run.amount(3, 1), *timers)
    yield compared("daemon CPU", ours, "% of a core", "python-can and pyserial", libraries, "ratio", 1.5)
    yield compared("daemon CPU", ours, "% of a core", "reading the bytes alone", raw, "ratio")
    yield compared("daemon CPU, saturated CAN bus", saturated, "% of a core", "the API II's", ours, "ratio")


def _delays_ms(run: Run, config: Config, score: Score, duration_s: float, phase: float, cast: Cast) -> list[float]:
    rate_hz = config.loop.rate_hz
    with staged(run, config, cast) as stage:
        stage.play(score, run.amount(*_SETTLING_S), phase)
        from_s = monotonic()
        stage.play(score, duration_s)
        until_s = monotonic()
        stage.process.check()
        _check_it_worked(run, stage)
        heard = [message for message in stage.heard() if from_s < message.time_s < until_s]
    if not heard:
        raise HeadlandError("no message came in time; stop other programs, and retry")
    return [1000 * (message.came_s - floor(message.time_s * rate_hz + 1e-6) / rate_hz) for message in heard]


def latency(run: Run) -> Iterator[Figure]:
    rounds, duration_s = run.amount(5, 1), run.amount(6.0, 1.0)
    score = score_of(load(robots.API2), run.amount(*_SETTLING_S) + duration_s)
    for rate_hz in run.amount((50, 200), (50,)):
        config = load(robots.API2, {"loop.rate_hz": rate_hz})
        ours: list[float] = []
        bare: list[float] = []
        for done in range(rounds):
            run.show(f"{rate_hz} Hz, round {done + 1} of {rounds}")
            ours += _delays_ms(run, config, score, duration_s, done / rounds, daemon)
            bare += _delays_ms(run, config, score, duration_s, done / rounds, _timer)
        for name, share, target_ms in (("median", 0.5, 0.2), ("p99", 0.99, 0.5)):
            ours_ms, bare_ms = (float(np.quantile(delays_ms, share)) for delays_ms in (ours, bare))
            name = f"deadline to subscriber, {rate_hz} Hz, {name}"
            yield compared(name, ours_ms, "ms", "a bare timer loop", bare_ms, "more", target_ms)


def _start_ms(run: Run, config: Config) -> float:
    with staged(run, config, daemon) as stage:
        return 1000 * (stage.heard()[0].came_s - stage.process.started_s)


def memory(run: Run) -> Iterator[Figure]:
    config, part_s = load(robots.API2), run.amount(12.0, 0.05)
    score, sizes_mib = score_of(config, 10 * part_s), []
    _start_ms(run, config)  # Compiling would add to the peak.
    with staged(run, config, daemon) as stage:
        for part in range(10):
            run.show(f"{part * part_s:.0f} of {10 * part_s:g} s")
            stage.play(score, part_s)
            sizes_mib.append(stage.process.memory_mib("VmRSS"))
        _check_it_worked(run, stage)
        peak_mib = stage.process.memory_mib("VmHWM")
    yield alone("daemon memory, peak", peak_mib, "MiB", 60.0)
    name = f"daemon memory after {10 * part_s:g} s"
    yield compared(name, sizes_mib[-1], "MiB", f"after {part_s:g} s", sizes_mib[0], "ratio", 1.01)


def _imports_ms(run: Run) -> float:
    command = [sys.executable, "-P", *program("importer", *_DEPENDENCIES)]
    with subprocess.Popen(command, env=environment(run), stdout=subprocess.PIPE) as importer:
        started_s = monotonic()
        return 1000 * (float(importer.communicate()[0]) - started_s)


def start(run: Run) -> Iterator[Figure]:
    timers = partial(_start_ms, run, load(robots.API2)), partial(_imports_ms, run)
    if not run.quick:
        in_turn(run, 1, *timers)  # For the bytecode.
    ours_ms, imports_ms = in_turn(run, run.amount(15, 1), *timers)
    yield compared("start to first message", ours_ms, "ms", "importing its dependencies", imports_ms, "ratio", 1.5)
