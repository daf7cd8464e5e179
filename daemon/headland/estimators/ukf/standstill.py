"""Decides when the robot stands. The pose is then frozen, and the gyro shows its bias."""

from math import inf, sqrt

from headland.estimators.ukf.channel import Channel
from headland.estimators.ukf.filter import Filter
from headland.estimators.ukf.motion import Motion

_CLEARLY_MOVING_MPS = 0.2
_CREEP_MPS = 0.004
_LARGEST_LIMIT_MPS = 0.03
_SMOOTHING_S = 0.15
_SETTLE_S = 0.4
_UNSEEN_TURN_RADPS = 0.01  # For a robot that could turn on the spot without its speed sensors showing it.
_CARRIED_RADPS = 0.1
_LARGEST_SHAKE_RADPS = 0.02


class _Smoothed:
    """A channel's recent mean, and its scatter: most encoders read exactly zero at rest, whatever their noise."""

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.mean = self._last = self._scatter = self.noise = 0.0
        self._time_s = -inf

    def update(self) -> None:
        channel = self.channel
        gap_s = channel.time_s - self._time_s
        if gap_s > 0.0:
            if gap_s > 4.0 * channel.period_s:
                self.mean, self._last, self._scatter = channel.value, channel.value, channel.noise
            weight = 1.0 - _SMOOTHING_S / (gap_s + _SMOOTHING_S)
            self.mean += weight * (channel.value - self.mean)
            change, limit = abs(channel.value - self._last), 2.0 * channel.noise
            self._scatter += 0.05 * ((change if change < limit else limit) - self._scatter)
            self.noise = self._scatter * sqrt(weight / (2.0 - weight))
            self._last, self._time_s = channel.value, channel.time_s


class Standstill:
    def __init__(self, filter_: Filter, motion: Motion) -> None:
        self._filter = filter_
        self._speeds = [_Smoothed(channel) for channel in motion.wheel_speeds + motion.ground_speeds]
        self._gyros = [_Smoothed(channel) for channel in motion.gyros]
        self._turn_radps = _UNSEEN_TURN_RADPS if len(filter_.layout.places) == 1 else _CARRIED_RADPS
        self.still = False
        self.changed_s = -inf  # When it truly stopped or started, which is before that could be told.
        self._quiet_since_s: float | None = None
        self._quiet_s = -inf

    def update(self, seen_moving: bool) -> bool:
        """Whether `still` has changed."""
        output = self._filter.output
        fast = abs(output[3]) + abs(output[4]) > _CLEARLY_MOVING_MPS and not self.still
        sampled_s = None if fast or seen_moving else self._quiet_sample_s()
        if sampled_s is None:
            self._quiet_since_s = None
            if not self.still:
                return False
            self.still, self.changed_s = False, self._quiet_s - 2 * _SMOOTHING_S
            return True
        self._quiet_s = sampled_s
        if self._quiet_since_s is None:
            self._quiet_since_s = sampled_s
        if self.still or sampled_s - self._quiet_since_s < _SETTLE_S:
            return False
        self.still, self.changed_s = True, self._quiet_since_s
        return True

    def _quiet_sample_s(self) -> float | None:
        """The time of the latest speed, if every sensor says that the robot stands."""
        filter_, latest_s, quiet = self._filter, -inf, True
        for speed in self._speeds:
            if speed.channel.is_used(filter_.now_s):
                speed.update()
                speed_mps = abs(speed.mean)
                if not (speed_mps < _CREEP_MPS + 4.5 * speed.noise and speed_mps < _LARGEST_LIMIT_MPS + speed.noise):
                    quiet = False
                elif speed.channel.time_s > latest_s:
                    latest_s = speed.channel.time_s
        for gyro in self._gyros:
            if quiet and gyro.channel.is_used(filter_.now_s):
                gyro.update()
                bias = gyro.channel.errors[0]
                limit_radps = self._turn_radps + min(4.5 * gyro.noise, _LARGEST_SHAKE_RADPS) + 4.5 * filter_.sigma(bias)
                quiet = abs(gyro.mean - filter_.value(bias)) < limit_radps
        return latest_s if quiet and latest_s > -inf else None
