"""Hands fixes to the filter, and passes on what it made of them."""

from math import hypot

from headland.config import Config
from headland.estimators.base import MapFix, MapVelocity
from headland.estimators.ukf.alignment import Track
from headland.estimators.ukf.filter import VX, VY, YAW_RATE, Filter
from headland.estimators.ukf.first_pose import FirstPose
from headland.estimators.ukf.locator import Locator
from headland.estimators.ukf.receiver import SMOOTHED_ABOVE_M, Receiver, sigma_of
from headland.estimators.ukf.resets import Resets

_VELOCITY_ERROR_S = 2.0
_VELOCITY_LAG_S = 0.5


class Fixes:
    def __init__(self, config: Config, filter_: Filter, track: Track, locator: Locator, reset_after_s: float) -> None:
        self._filter, self._track, self._locator = filter_, track, locator
        self._first_pose = FirstPose(config, filter_, track, locator)
        self._resets = Resets(filter_, track, locator, self._first_pose, reset_after_s)
        self._fixed: list[tuple[Receiver, MapFix]] = []
        self._unknown_lag = [s.name for s in config.sensors_for("gnss") if s.fusing.velocity_latency_s is None]

    def submit(self) -> None:
        """Queue this tick's fixes."""
        for receiver in self._locator.receivers.values():
            for fix, velocity in receiver.arrived:
                self._submit(receiver, fix, velocity)
            receiver.arrived.clear()

    def review(self) -> None:
        """See what the filter made of them."""
        for receiver, fix in self._fixed:
            reckoned_m = self._track.at(fix.time_s).of_point(receiver.position.at_m)
            report = self._filter.report(receiver.position)
            if not self._locator.placed:
                receiver.aligner.add(fix.time_s, reckoned_m, complex(fix.x_m, fix.y_m), sigma_of(fix))
                self._first_pose.find(receiver, fix)
            elif report.time_s == fix.time_s:
                offset_m = complex(report.innovation[0], report.innovation[1])
                if report.test_ratio <= 1:
                    self._locator.accept(receiver, fix, offset_m)
                else:
                    self._resets.dispute(receiver, fix, offset_m, max(report.sigma))
                receiver.aligner.add(fix.time_s, reckoned_m, complex(fix.x_m, fix.y_m), sigma_of(fix))
                self._resets.check_against_path(receiver, fix)
                if not self._locator.feels_turns:
                    self._resets.turn_to_course(receiver)
            elif report.accepted_s > receiver.accepted_s:  # One of several in this tick, or merged with another.
                self._locator.accept(receiver, fix, 0j)
        self._fixed.clear()
        self._locator.doubt_m = self._resets.doubt_m()

    def _submit(self, receiver: Receiver, fix: MapFix, velocity: MapVelocity | None) -> None:
        filter_, channel, last = self._filter, receiver.position, receiver.fix
        in_order = fix.time_s >= channel.time_s
        channel.note(fix.time_s, fix.x_m)
        if receiver.is_repeat(fix, velocity, self._track.at(fix.time_s).travel_m if self._locator.has_speed else 0.0):
            return
        if in_order:
            receiver.fix = fix
            receiver.follow_course(fix, velocity)
            self._fixed.append((receiver, fix))
            if last and last.quality != fix.quality and "rtk" in last.quality + fix.quality:
                for state in channel.errors:  # Another kind of solution has another error.
                    filter_.forget(fix.time_s, state)
        if fix.time_s >= self._locator.placed_s:
            self._locator.fuse(channel, fix)
        if velocity and receiver.velocity:
            channel = receiver.velocity
            channel.note(velocity.time_s, velocity.x_mps)
            if velocity.time_s >= self._locator.yaw_known_s and not channel.verdict:
                variance = self._velocity_variance(receiver, fix, velocity)
                filter_.events += (velocity.time_s, channel.index, velocity.x_mps, velocity.y_mps, variance, variance)

    def _velocity_variance(self, receiver: Receiver, fix: MapFix, velocity: MapVelocity) -> float:
        """A receiver without RTK smooths its velocity: the error lasts, and it lags in a manoeuvre."""
        assert receiver.velocity is not None
        variance = max(velocity.sigma_mps, 1e-4) ** 2
        lag_s = abs(self._filter.value(receiver.position.latency_error)) + self._filter.sigma(
            receiver.position.latency_error
        )
        if sigma_of(fix) > SMOOTHED_ABOVE_M:
            variance *= max(1.0, _VELOCITY_ERROR_S / receiver.velocity.period_s)
            lag_s += _VELOCITY_LAG_S * (receiver.position.sensor in self._unknown_lag)
        speed_mps, turn_radps = self._track.variation(velocity.time_s - lag_s)
        output = self._filter.output
        swing_mps = (abs(output[YAW_RATE]) + turn_radps) * hypot(output[VX], output[VY]) * lag_s
        return (
            variance
            + swing_mps**2
            + speed_mps**2 * min(lag_s / (self._filter.now_s - velocity.time_s + lag_s + 0.06), 1.0) ** 2
        )
