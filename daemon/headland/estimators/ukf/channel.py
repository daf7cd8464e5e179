"""One quantity of one sensor, as the policies see it."""

from math import inf

from headland_cext import lib

NO_STATE: int = lib.HL_NO_STATE
_FRESH_S = 0.3
_FRESH_PERIODS = 2.5
_LONGEST_PERIOD_S = 2.0


class Channel:
    def __init__(self, index: int, kind: int, sensor: str = "", name: str = "", unit: str = "") -> None:
        self.index, self.kind, self.sensor, self.name, self.unit = index, kind, sensor, name, unit
        self.wheel = 0
        self.errors = (NO_STATE, NO_STATE)  # As hl_channel has them.
        self.at_m = (0.0, 0.0, 0.0)
        self.direction_rad = 0.0
        self.sigma = 0.0
        self.latency_s = 0.0

        self.time_s = self.changed_s = -inf
        self.period_s = _LONGEST_PERIOD_S / _FRESH_PERIODS
        self.value = 0.0
        self.signed = True
        self.verdict = ""  # Why it is left out.

    def note(self, time_s: float, value: float) -> None:
        gap_s = time_s - self.time_s
        if gap_s >= 0:
            if gap_s < _LONGEST_PERIOD_S:  # Quick to shorten at the start; an outage hardly lengthens it.
                self.period_s += (gap_s - self.period_s) * 0.25
            if value != self.value:
                self.value, self.changed_s = value, time_s
            self.time_s = time_s

    def is_fresh(self, now_s: float) -> bool:
        return now_s - self.time_s < self.latency_s + _FRESH_S + _FRESH_PERIODS * self.period_s

    def is_used(self, now_s: float) -> bool:
        return not self.verdict and self.is_fresh(now_s)
