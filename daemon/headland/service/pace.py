"""Absolute deadlines at whole multiples of the period, and the count of those missed."""

from math import floor

from headland.messages import LoopHealth

_LEAD_TICKS = 3.0  # Mean ticks. One that brings a late fix takes longer.
_LONGEST_LEAD_PERIODS = 0.25


class Pace:
    def __init__(self, rate_hz: float, now_s: float) -> None:
        self._ticks = self._overruns = self._window_ticks = 0
        self._window_s = self._mean_s = self._worst_s = 0.0
        self.set_rate(rate_hz, now_s)

    def set_rate(self, rate_hz: float, now_s: float) -> None:
        self.rate_hz = rate_hz
        self._beat = floor(now_s * rate_hz) + 1
        self.deadline_s = self._beat / rate_hz

    @property
    def begin_s(self) -> float:
        """When to begin a tick, so that its estimate is ready at the deadline."""
        return self.deadline_s - min(_LEAD_TICKS * self._mean_s, _LONGEST_LEAD_PERIODS / self.rate_hz)

    def due(self, now_s: float) -> float:
        """The next deadline, or the last that has passed. Earlier ones are skipped, never made up in a burst."""
        missed = floor(now_s * self.rate_hz) - self._beat
        if missed > 0:
            self._overruns += missed
            self._beat += missed
        due_s = self._beat / self.rate_hz
        self._beat += 1
        self.deadline_s = self._beat / self.rate_hz
        return due_s

    def took(self, duration_s: float) -> None:
        self._ticks += 1
        self._window_ticks += 1
        self._window_s += duration_s
        if duration_s > self._worst_s:
            self._worst_s = duration_s
        if self._window_ticks >= self.rate_hz or self._ticks == 1:
            self._mean_s, self._window_s, self._window_ticks = self._window_s / self._window_ticks, 0.0, 0

    def health(self) -> LoopHealth:
        return LoopHealth(
            rate_hz=self.rate_hz,
            ticks=self._ticks,
            overruns=self._overruns,
            mean_tick_s=self._mean_s,
            worst_tick_s=self._worst_s,
        )
