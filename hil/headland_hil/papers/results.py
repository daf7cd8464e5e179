"""What a paper's experiments give: figures for each seed, then tables and claims."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

Key = tuple[str, str, str]  # Experiment, method and quantity.
Figures = dict[Key, float]
Overrides = Mapping[str, Any]


class Results:
    def __init__(self, by_seed: Sequence[Figures]) -> None:
        self.by_seed = by_seed

    def values(self, *key: str) -> list[float]:
        return [figures[key[0], key[1], key[2]] for figures in self.by_seed if key in figures]

    def mean(self, *key: str) -> float:
        return float(np.mean(self.values(*key)))

    def worst(self, *key: str) -> float:
        return float(np.max(self.values(*key)))

    def table(self) -> dict[str, dict[str, dict[str, str]]]:
        """By experiment, method and quantity: the mean over the seeds, and their standard deviation."""
        table: dict[str, dict[str, dict[str, str]]] = {}
        for key in self.by_seed[0]:
            values = self.values(*key)
            cell = f"{np.mean(values):.3g}" + (f" ± {np.std(values):.2g}" if len(values) > 1 else "")
            table.setdefault(key[0], {}).setdefault(key[1], {})[key[2]] = cell
        return table


@dataclass(frozen=True)
class Claim:
    text: str
    value: float
    least: float | None = None
    most: float | None = None

    @property
    def holds(self) -> bool:
        above = self.least is None or self.value >= self.least
        return isfinite(self.value) and above and (self.most is None or self.value <= self.most)

    @property
    def limit(self) -> str:
        if self.least is None:
            return f"at most {self.most:g}"
        return f"at least {self.least:g}" if self.most is None else f"{self.least:g} to {self.most:g}"


@dataclass(frozen=True)
class Search:
    """How one method is tuned: its cost for a seed, and the settings that may move, each with its present value."""

    method: str
    cost: Callable[[int, Overrides], float]
    settings: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Paper:
    title: str
    measure: Callable[[int, Path | None], Figures]  # For a seed. Given a folder, it adds plots and the long runs.
    claims: Callable[[Results], list[Claim]]
    searches: Callable[[], list[Search]]


@dataclass(frozen=True)
class Outcome:
    name: str
    title: str
    results: Results
    claims: list[Claim]
