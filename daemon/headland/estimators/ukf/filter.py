"""The core, with a queue of events for its next tick, and its answers by name."""

from math import inf, sqrt
from typing import Any

from headland.estimators.ukf.channel import NO_STATE, Channel
from headland.estimators.ukf.layout import Layout
from headland_cext import Core, lib

X, Y, YAW, VX, VY, YAW_RATE = range(6)
REACH_S: float = (lib.HL_CELLS - lib.HL_SPARE_CELLS) / lib.HL_CELLS_PER_S  # How far back an event may lie.


class Filter:
    """An order may lie in the past. The core then steps forward again, and judges the later measurements anew."""

    def __init__(self, layout: Layout, now_s: float) -> None:
        self.layout = layout
        self.now_s = now_s
        self.events: list[float] = []
        self.core = Core(layout.setup, now_s, layout.model, [state.sigma**2 for state in layout.states])
        self.output = self.core.tick(now_s, [])
        self._inputs: dict[int, tuple[float, float]] = {}

    def tick(self) -> None:
        self.output = self.core.tick(self.now_s, self.events)
        self.events.clear()

    def value(self, state: int) -> float:
        return 0.0 if state == NO_STATE else self.core.x[state]

    def sigma(self, state: int) -> float:
        variance = 0.0 if state == NO_STATE else self.core.variance[state]
        return sqrt(variance) if variance > 0.0 else 0.0

    def report(self, channel: Channel) -> Any:
        """Its `hl_report`."""
        return self.core.reports[channel.index]

    def set(self, time_s: float, state: int, value: float, sigma: float) -> None:
        if state != NO_STATE:
            self.events += (time_s, self.layout.order[lib.HL_SET], state, value, sigma * sigma, 0.0)

    def forget(self, time_s: float, state: int) -> None:
        """Back to what was known before the start."""
        if state != NO_STATE:
            self.set(time_s, state, 0.0, self.layout.states[state].sigma)

    def loosen(self, time_s: float, state: int, sigma: float) -> None:
        if state != NO_STATE:
            self.events += (time_s, self.layout.order[lib.HL_LOOSEN], state, 0.0, sigma * sigma, 0.0)

    def retract(self, since_s: float, channel: Channel) -> None:
        self.events += (since_s, self.layout.order[lib.HL_RETRACT], channel.index, 0.0, 0.0, 0.0)

    def overrule(self, time_s: float, kind: int, value: float) -> None:
        """Change a setting of the core from then on, whatever it was changed to since."""
        if value != self._inputs.get(kind, (-inf, None))[1]:
            self.retract(time_s, self.layout.channels[self.layout.order[kind]])
            self._inputs.pop(kind, None)
            self.input(time_s, kind, value)

    def input(self, time_s: float, kind: int, value: float) -> None:
        """Change a setting of the core, but never from before its last change, which would override it."""
        changed_s, before = self._inputs.get(kind, (-inf, None))
        if value != before:
            self._inputs[kind] = max(time_s, changed_s), value
            self.events += (max(time_s, changed_s), self.layout.order[kind], value, 0.0, 0.0, 0.0)
