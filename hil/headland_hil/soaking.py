"""A long run with random faults, watched for what must never happen."""

import gc
import os
from collections.abc import Callable, Sequence
from math import cos, sin, tau
from pathlib import Path
from random import Random
from typing import Any, get_args

import msgspec

from headland.config import Config
from headland_hal.measurements import FixQuality, Role
from headland_hil import faults as f
from headland_hil.plant.field import Field, Patch, SoilName
from headland_hil.plant.route import Leg, Route
from headland_hil.scoring.checks import STANDARD_CHECKS, Check, Verdict
from headland_hil.scoring.measures import is_misleading
from headland_hil.scoring.outcome import Watcher, tally
from headland_hil.trial import Trial
from headland_hil.truth import Frame
from headland_hil.virtual import simulate

_FIRST_FAULT_S = 40.0
_RESTARTS_UNTIL_S = 3600.0  # Later ones would clear away whatever builds up slowly.
_GROWTH_LIMIT_MIB = 2.0
_WARM_SHARE = 0.25  # Memory is compared from this far into the run.
_MOST_SPELLS = 50
# An estimator that never claims to be valid would never mislead.
_CHECKS = (*STANDARD_CHECKS, Check("valid", "mean", at_least=0.9), Check("gap_s", "min", at_least=1e-6))


class Spell(msgspec.Struct):
    """Of misleading estimates, for longer than the limit."""

    from_s: float
    until_s: float
    last_fault: f.Fault | None


class Soaked(msgspec.Struct):
    hours: float
    seed: int
    faults: int
    driven_km: float
    verdicts: list[Verdict]
    spells: list[Spell]
    passed: bool


def random_trial(config: Config, duration_s: float, seed: int) -> Trial:
    """A shorter one is the beginning of a longer one, so what goes wrong early can be seen again quickly."""
    random, faults, at_s = Random(f"faults {seed}"), [], _FIRST_FAULT_S
    while at_s < duration_s:
        faults.append(fault := _random_fault(config, at_s, random))
        at_s = round(at_s + fault.for_s + random.uniform(15, 90), 1)
    random, legs, patches = Random(f"field {seed}"), [], []
    for turn_deg in (180, -180) * 4 + (180, 180) + (-180, 180) * 4:  # Across the field, and back.
        speed_mps = random.uniform(0.6, 1.6)
        legs += [Leg(speed_mps, 30.0), Leg(for_s=random.uniform(2, 15)), Leg(-0.5, 2.0), Leg(for_s=1.0)]
        legs += [Leg(speed_mps, 22.0), Leg(min(speed_mps, 1.0), turn_deg=turn_deg, radius_m=3.0)]
    for _ in range(4):
        x_m, y_m = random.uniform(-5, 45), random.uniform(-5, 45)
        patches.append(Patch(random.choice(get_args(SoilName)), (x_m, x_m + 15), (y_m, y_m + 15)))
    field = Field(patches=tuple(patches), slope_deg=3.0, uphill_deg=random.uniform(-180, 180), swell_deg=2.0)
    return Trial(duration_s=duration_s, route=Route(tuple(legs), repeat=True), field=field, faults=tuple(faults))


def _random_fault(config: Config, at_s: float, random: Random) -> f.Fault:
    def some(*roles: Role) -> tuple[str, ...]:
        names = [sensor.name for sensor in config.sensors_for(*roles)] if roles else list(config.sensors)
        return (random.choice(names),) if names else ()

    def lasting(most_s: float) -> dict[str, Any]:
        return {"at_s": at_s, "for_s": round(random.uniform(1, most_s), 1)}

    def offset_m(least_m: float, most_m: float) -> tuple[float, float]:
        size_m, direction_rad = random.uniform(least_m, most_m), random.uniform(0, tau)
        return round(size_m * cos(direction_rad), 2), round(size_m * sin(direction_rad), 2)

    quality: FixQuality = random.choice(("single", "differential"))
    aimed: list[f.Fault] = [
        f.Silence(sensors=some(), **lasting(30)),
        f.Silence(sensors=some("gnss"), **lasting(90)),
        f.Unplug(sensors=some(), **lasting(15)),
        f.Garble(sensors=some(), **lasting(30)),
        f.Freeze(random.random() < 0.5, sensors=some("gnss"), **lasting(20)),
        f.Delay(0.25, random.choice((1, 3)), sensors=some("gnss"), **lasting(30)),
        f.FixError(*offset_m(5, 400), sensors=some("gnss"), at_s=at_s, for_s=0.3),
        f.FixError(*offset_m(0, 2), "rtk_float", sensors=some("gnss"), **lasting(20)),
        f.FixError(quality=quality, sensors=some("gnss"), **lasting(120)),
        f.CompassError(round(random.uniform(-60, 60)), sensors=some("heading", "magnetometer"), **lasting(15)),
        f.Recount(sensors=some("wheels"), at_s=at_s, for_s=1.0),
    ]
    general: list[f.Fault] = [f.Silence(**lasting(12)), f.Obstacle(**lasting(8))]
    if at_s < _RESTARTS_UNTIL_S:
        general.append(f.Restart(at_s=at_s, for_s=2.0))
    return random.choice([fault for fault in aimed if isinstance(fault, f.OfSensors) and fault.sensors] + general)


def resident_mib() -> float:
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


class _Watch:
    def __init__(self, trial: Trial, warn: Callable[[Spell], object]) -> None:
        self.spells: list[Spell] = []
        self.driven_m = self.growth_mib = 0.0
        self._trial, self._warn = trial, warn
        self._warm_mib: float | None = None
        self._weigh_s = _WARM_SHARE * trial.duration_s
        self._since_s: float | None = None

    def __call__(self, frame: Frame) -> None:
        time_s, self.driven_m = frame.time_s, frame.truth.distance_m
        if time_s >= self._weigh_s:
            self._weigh_s, now_mib = time_s + min(self._trial.duration_s / 20, 300.0), resident_mib()
            self._warm_mib = self._warm_mib or now_mib
            self.growth_mib = max(self.growth_mib, now_mib - self._warm_mib)
        if not is_misleading(frame):
            self._since_s = None
        elif self._since_s is None:
            self._since_s = time_s
        elif self.spells and self.spells[-1].from_s == self._since_s:
            self.spells[-1].until_s = time_s
        elif time_s - self._since_s > (STANDARD_CHECKS[1].at_most or 0.0) and len(self.spells) < _MOST_SPELLS:
            earlier = [fault for fault in self._trial.faults if fault.at_s <= self._since_s]
            self.spells.append(Spell(self._since_s, time_s, earlier[-1] if earlier else None))
            self._warn(self.spells[-1])


def soak(
    config: Config,
    trial: Trial,
    seed: int,
    watchers: Sequence[Watcher] = (),
    warn: Callable[[Spell], object] = lambda _: None,
) -> Soaked:
    """`warn` hears of each spell as soon as it is too long."""
    watch = _Watch(trial, warn)
    tallies = tally(simulate(config, trial, seed, with_health=True), _CHECKS, [watch, *watchers])
    verdicts = [one.verdict(trial.duration_s) for one in tallies]
    flat = watch.growth_mib <= _GROWTH_LIMIT_MIB
    verdicts.append(Verdict("growth of memory in MiB", watch.growth_mib, f"at most {_GROWTH_LIMIT_MIB:g}", flat))
    passed = all(verdict.passed for verdict in verdicts)
    return Soaked(
        trial.duration_s / 3600, seed, len(trial.faults), watch.driven_m / 1000, verdicts, watch.spells, passed
    )
