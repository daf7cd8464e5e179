"""One quantity of one sensor, as the policies see it."""

from math import inf, sqrt

from headland_cext import lib

NO_STATE: int = lib.HL_NO_STATE
_FRESH_S = 0.3
_FRESH_PERIODS = 2.5
_LONGEST_PERIOD_S = 2.0
_SCATTER_WEIGHT = 0.01
_LIVELY_SAMPLES, _FLAT_S = 20, 0.5
_LARGEST_SURPRISE = 30.0  # In variances, so that one spike hardly counts.


class Channel:
    def __init__(self, index: int, kind: int, sensor: str = "", name: str = "", unit: str = "") -> None:
        self.index, self.kind, self.sensor, self.name, self.unit = index, kind, sensor, name, unit
        self.wheel = 0
        self.errors = (NO_STATE, NO_STATE)  # As hl_channel has them.
        self.latency_error = self.deviation = NO_STATE
        self.lasting_share = 0.0  # Of a fix's variance. The rest is new in every fix.
        self.at_m = (0.0, 0.0, 0.0)
        self.direction_rad = 0.0
        self.sigma = 0.0
        self.latency_s = 0.0

        self.time_s = self.changed_s = -inf
        self.period_s = _LONGEST_PERIOD_S / _FRESH_PERIODS
        self.value = 0.0
        self.changes = 0  # How many samples running differed from the one before, up to `changed_s`.
        self.signed = True
        self._change = self._scatter = 0.0
        self.verdict = ""  # Why it is left out.

    def note(self, time_s: float, value: float) -> None:
        gap_s = time_s - self.time_s
        if gap_s >= 0.0:
            if gap_s < _LONGEST_PERIOD_S:  # Quick to shorten at the start; an outage hardly lengthens it.
                self.period_s += (gap_s - self.period_s) * 0.25
            if value != self.value:
                self.changes = self.changes + 1 if self.changed_s == self.time_s else 1
                self.value, self.changed_s = value, time_s
            self.time_s = time_s

    def noisy_variance(self, time_s: float, value: float) -> float:
        """Note a sample, and give its variance: the configured one, unless the samples themselves show more.

        White noise makes one change undo the last, by its variance on average; smooth motion does not.
        """
        change = value - self.value
        self.note(time_s, value)
        variance = self.sigma * self.sigma
        if self._scatter > variance:  # In what runs for every sample, max() and ** are a large part of the time.
            variance = self._scatter
        undone = -change * self._change
        if undone > _LARGEST_SURPRISE * variance:
            undone = _LARGEST_SURPRISE * variance
        elif undone < -variance:
            undone = -variance
        self._change = change
        self._scatter += _SCATTER_WEIGHT * (undone - self._scatter)
        return variance

    @property
    def noise(self) -> float:
        return sqrt(self._scatter) if self._scatter > self.sigma * self.sigma else self.sigma

    def has_gone_flat(self) -> bool:
        """Whether noise that showed in every sample has stopped. A coarse or a noiseless sensor never had any."""
        flat_s = self.time_s - self.changed_s
        return self.changes >= _LIVELY_SAMPLES and self._scatter > 0 and flat_s > max(_FLAT_S, 8 * self.period_s)

    def is_fresh(self, now_s: float) -> bool:
        return now_s - self.time_s < self.latency_s + _FRESH_S + _FRESH_PERIODS * self.period_s

    def is_used(self, now_s: float) -> bool:
        return not self.verdict and self.is_fresh(now_s)
