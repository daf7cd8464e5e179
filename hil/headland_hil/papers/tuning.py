"""One search for every method, the papers' and ours, on seeds that the experiments do not use."""

from collections.abc import Callable
from math import inf, isfinite
from statistics import fmean

from headland.errors import ConfigError
from headland_hil.papers.results import Search

_FIRST_SEED = 1000
_FACTORS = (4.0, 2.0)
_MOST_STEPS = 4
_LEAST_GAIN = 0.01


def tune(search: Search, seeds: int, show: Callable[[str], None]) -> tuple[float, float, dict[str, float]]:
    """Each setting in turn is scaled while that lowers the cost by 1 %. The cost before and after, and the settings."""

    def cost(settings: dict[str, float]) -> float:
        try:
            mean = fmean(search.cost(_FIRST_SEED + seed, settings) for seed in range(seeds))
        except ConfigError:  # Out of the setting's range.
            return inf
        return mean if isfinite(mean) else inf

    best = dict(search.settings)
    before = lowest = cost(best)
    for factor in _FACTORS:
        for key in search.settings:
            show(f"{search.method}, {key}")
            start = best[key]
            for step in (factor, 1 / factor):
                for _ in range(_MOST_STEPS):
                    trial = best | {key: float(f"{best[key] * step:.2g}")}
                    if (trial_cost := cost(trial)) >= lowest * (1 - _LEAST_GAIN):
                        break
                    best, lowest = trial, trial_cost
                if best[key] != start:
                    break
    return before, lowest, best
