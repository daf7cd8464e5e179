"""What the bench's commands share: argument types, output folders and progress."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from headland.errors import InputError
from headland.files.text import printable

_PLAIN_STEPS = 10


def number(least: float, most: float, whole: bool = False) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = int(text) if whole else float(text)
        except ValueError:
            value = inf
        if not least <= value <= most:
            kind = "whole number" if whole else "number"
            raise argparse.ArgumentTypeError(f"is {text!r}; give a {kind} from {least:.10g} to {most:.10g}")
        return value

    return parse


def make_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be made: {error.strerror}; give a folder of yours") from None
    return folder


@contextmanager
def progress(label: str, total: float, in_logs: bool = True) -> Iterator[Callable[[float, str], None]]:
    """A bar on a terminal; elsewhere, if `in_logs`, a line for each tenth. Call it with what is done and a remark."""
    console, shown = Console(stderr=True), 0
    text = TextColumn("{task.description}", markup=False)
    columns = (BarColumn(), TaskProgressColumn(), TimeRemainingColumn(), text)
    with Progress(
        *columns, console=console, transient=True, auto_refresh=False, disable=not console.is_terminal
    ) as bar:
        task, steps = bar.add_task(printable(label), total=total), 200 if console.is_terminal else _PLAIN_STEPS

        def update(done: float, remark: str) -> None:
            nonlocal shown
            if int(done / total * steps + 1e-6) <= shown:
                return
            shown, words = int(done / total * steps + 1e-6), printable(f"{label} {remark}")
            if console.is_terminal:
                bar.update(task, completed=done, description=words, refresh=True)
            elif in_logs:
                console.print(f"{done / total:4.0%} {words}", markup=False, highlight=False, soft_wrap=True)

        yield update
