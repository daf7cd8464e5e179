"""Recorded input, run through the estimator again."""

from collections.abc import Iterator
from pathlib import Path

from headland.config import Config
from headland.files.text import Warn, warn_on_stderr
from headland.fusion import Fusion
from headland.messages import Estimate
from headland.replay.clock import Tick
from headland.replay.drive import drive_ticks

__all__ = ["Tick", "estimates", "ticks"]


def ticks(source: Path | str, config: Config, warn: Warn = warn_on_stderr) -> Iterator[Tick]:
    return drive_ticks(Path(source), config, warn, lambda first_s, last_s: None)


def estimates(source: Path | str, config: Config, warn: Warn = warn_on_stderr) -> Iterator[Estimate]:
    step = Fusion(config).step
    return (step(*tick) for tick in ticks(source, config, warn))
