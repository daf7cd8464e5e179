"""Recorded input, run through the estimator again: a drive folder, a recording or a CAN log."""

from collections.abc import Callable, Iterator
from pathlib import Path

from headland.config import Config
from headland.errors import InputError
from headland.files.text import Warn, warn_on_stderr
from headland.fusion import Fusion
from headland.messages import Estimate
from headland.replay.clock import Tick
from headland.replay.drive import FILE_NAMES, drive_ticks

__all__ = ["Tick", "estimates", "ticks"]

Spans = Callable[[float, float], object]


def _no_spans(first_s: float, last_s: float) -> None:
    pass


def ticks(source: Path | str, config: Config, warn: Warn = warn_on_stderr, spans: Spans = _no_spans) -> Iterator[Tick]:
    """Each tick's time, and what had arrived by then. `spans` is told the first and last time, if they are known."""
    source = Path(source)
    if source.is_dir():
        return drive_ticks(source, config, warn, spans)
    if not source.exists():
        raise InputError(f"{source} does not exist; give a drive folder, a recording or a CAN log")
    if source.name.lower() in FILE_NAMES:
        raise InputError(f"{source} is one file of a drive; give its folder, {source.parent}")
    from headland.replay.can_log import can_log_ticks

    return can_log_ticks(source, config, warn)


def estimates(
    source: Path | str, config: Config, warn: Warn = warn_on_stderr, spans: Spans = _no_spans
) -> Iterator[Estimate]:
    fusion, now_s = Fusion(config), 0.0
    step = fusion.step
    for now_s, readings in ticks(source, config, warn, spans):
        yield step(now_s, readings)
    for name, sensor in fusion.health(now_s).sensors.items():
        if sensor.state == "failed":
            warn(f"sensors.{name} had failed at the end of {source}: {sensor.reason}")
