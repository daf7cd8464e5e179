"""The states that are learnt: when each may move, and their values by name."""

from collections.abc import Collection, Mapping
from math import hypot, isfinite

from headland.estimators.ukf.channel import NO_STATE
from headland.estimators.ukf.filter import Filter
from headland.estimators.ukf.layout import Layout, Needs, bits
from headland.messages import Calibrated

_PLAUSIBLE_SIGMAS = 10


def held_states(layout: Layout, shown: Collection[Needs]) -> int:
    """A bit for each state that the present motion and sensors do not show."""
    return bits(index for index, state in enumerate(layout.states) if state.needs not in shown)


def read(filter_: Filter) -> dict[str, Calibrated]:
    layout = filter_.layout
    learnt = {
        state.name: Calibrated(state.neutral + state.sign * filter_.value(index), filter_.sigma(index))
        for index, state in enumerate(layout.states)
        if state.name
    }
    if NO_STATE not in (layout.scale, layout.side_scale):
        both, side = learnt["wheel_scale"], learnt["wheel_side_scale"]
        learnt["wheel_scale_left"] = Calibrated(both.value - side.value, hypot(both.sigma, side.sigma))
        learnt["wheel_scale_right"] = Calibrated(both.value + side.value, hypot(both.sigma, side.sigma))
    return learnt


def write(filter_: Filter, time_s: float, calibration: Mapping[str, Calibrated]) -> None:
    for index, state in enumerate(filter_.layout.states):
        if not state.name:
            continue
        known = calibration.get(state.name, Calibrated(state.neutral, state.sigma))
        value = (known.value - state.neutral) * state.sign
        if isfinite(known.sigma) and abs(value) < _PLAUSIBLE_SIGMAS * state.sigma:
            filter_.set(time_s, index, value, min(hypot(known.sigma, state.restart_share * state.sigma), state.sigma))
