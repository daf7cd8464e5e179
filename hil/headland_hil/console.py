"""What the bench's commands share: argument types and output folders."""

import argparse
from collections.abc import Callable
from math import inf
from pathlib import Path

from headland.errors import InputError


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
