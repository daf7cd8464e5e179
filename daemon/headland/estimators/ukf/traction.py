"""Notices when wheels and ground part ways: slip that sets in, or a jolt."""

import cmath
from collections.abc import Sequence
from math import copysign, cos, inf, sin

from headland.estimators.ukf.channel import Channel
from headland.estimators.ukf.filter import REACH_S, VX, VY, YAW, YAW_RATE, Filter
from headland.estimators.ukf.locator import AIDED_FOR_S, Locator
from headland.estimators.ukf.motion import Motion
from headland.estimators.ukf.receiver import PRECISE_M
from headland_cext import lib

_SLOWEST_MPS = 0.1
# A cumulative sum of innovations, in sigmas. No one sample counts for enough to set it off.
_DRIFT, _LARGEST_STEP, _ALARM = 1.0, 4.0, 5.0
_POSITION_RESPONSE_S = 0.3  # A position innovation over this time is about the error in speed.
_LEAST_SLIP, _MOST_SLIP = -0.25, 1.2
_GRIP_MPS2 = 4.0
_UPSET_MPS = 0.25
_READMIT_SIGMAS = 2.5
_MOMENT_S = 0.015
_SPINNING = 0.5
_GRIPPING = 0.02
_SLIP_SETTLES_S = 5.0
_INERTIAL_ALONE_S = 15.0
_PLAIN_FIX_SLIP = 3.0  # Times the configured slip_ratio.


class _Evidence:
    """That the ground passes slower (or faster) than the estimate says."""

    def __init__(self, sign: float) -> None:
        self.sign = sign
        self.total = self.since_s = self.error_mps = 0.0

    def add(self, start_s: float, error_mps: float, sigma_mps: float, urgent: bool) -> bool:
        if abs(error_mps) < 2 * sigma_mps and abs(error_mps - self.error_mps) > _ALARM * sigma_mps:
            self.total = 0.0  # A sensor that would have seen it does not.
        if self.total and sigma_mps > abs(self.error_mps) and self.sign * error_mps < _DRIFT * sigma_mps:
            return False  # One that is too rough to see it says nothing against it.
        if not self.total:
            self.since_s, self.error_mps = start_s, 0.0
        sigmas = self.sign * error_mps / sigma_mps
        total = self.total + (sigmas if urgent or sigmas < _LARGEST_STEP else _LARGEST_STEP) - _DRIFT
        self.total = total if total > 0.0 else 0.0
        if self.sign * error_mps > self.sign * self.error_mps:
            self.error_mps = error_mps
        return self.total > _ALARM


class Traction:
    def __init__(self, filter_: Filter, motion: Motion, locator: Locator) -> None:
        self._filter, self._motion, self._locator = filter_, motion, locator
        layout = filter_.layout
        self._references = layout.of_kind(lib.HL_POINT_SPEED, lib.HL_MAP_VELOCITY, lib.HL_POSITION)
        self._free_wheels = [c for c in motion.wheel_speeds if layout.wheels[c.wheel]["slip"] != layout.slip]
        self._references += self._free_wheels
        self._seen_s = dict.fromkeys((channel.index for channel in self._references), -inf)
        self._evidence = (_Evidence(-1.0), _Evidence(1.0))
        self._jolted_s = {VX: -inf, YAW_RATE: -inf}
        self._alarm_s = -inf
        self.upset_s = -inf  # When the models last stopped fitting, as in a collision.

    def has_quick_reference(self) -> bool:
        """Whether something measures the speed over the ground well enough to follow slip as it happens."""
        now_s = self._filter.now_s
        if now_s - self._locator.precise_s < AIDED_FOR_S:
            return True
        return any(channel.is_used(now_s) for channel in self._motion.ground_speeds + self._free_wheels)

    def grips(self, turning: bool) -> bool:
        """Whether the wheels' size may be learnt: the slip is no more than a wrong size could look like."""
        filter_, layout = self._filter, self._filter.layout
        if filter_.now_s - self._alarm_s < _SLIP_SETTLES_S or (turning and layout.skids):
            return False
        return filter_.value(layout.slip) < _GRIPPING + 1.5 * filter_.sigma(layout.scale)

    def watch_slip(self) -> None:
        """After a tick that brought a measurement of the ground."""
        filter_, rim_mps = self._filter, None
        for channel in self._references:
            if channel.time_s <= self._seen_s[channel.index]:
                continue
            self._seen_s[channel.index] = channel.time_s
            if rim_mps is None:
                rim_mps = complex(*self._motion.rim_velocity_mps())
            if abs(rim_mps) < _SLOWEST_MPS or not (error := self._error_along(channel, rim_mps / abs(rim_mps))):
                continue
            slip = filter_.value(filter_.layout.slip)
            implied = slip - error[0] / abs(rim_mps)
            if not _LEAST_SLIP < implied < _MOST_SLIP:
                continue
            if implied > _PLAIN_FIX_SLIP * self._largest_slip_sigma() and slip > self._largest_slip_sigma():
                continue
            # A robot that has run into something, or come free, cannot wait for a second sample.
            urgent = max(slip, implied) > _SPINNING and channel.kind != lib.HL_POSITION and self.has_quick_reference()
            for evidence in self._evidence:
                if evidence.add(channel.time_s - 0.7 * channel.period_s, error[0], error[1], urgent):
                    # It may have set in over all that time, or only just before this sample.
                    for time_s in (evidence.since_s, channel.time_s - _MOMENT_S):
                        self._suspect_slip(time_s, abs(evidence.error_mps), abs(rim_mps))
                    evidence.total = 0.0

    def _error_along(self, channel: Channel, way: complex) -> tuple[float, float] | None:
        """How much faster than estimated this sensor sees the ground pass, and its sigma."""
        report = self._filter.report(channel)
        if abs(report.time_s - channel.time_s) > 0.01:
            return None
        if channel.kind in (lib.HL_POINT_SPEED, lib.HL_WHEEL_SPEED):
            is_beam = channel.kind == lib.HL_POINT_SPEED
            angle_rad = channel.direction_rad if is_beam else self._motion.angles_rad[channel.wheel]
            share = way.real * cos(angle_rad) + way.imag * sin(angle_rad)
            return (report.innovation[0] / share, report.sigma[0] / abs(share)) if abs(share) > 0.5 else None
        innovation, sigmas = report.innovation, report.sigma
        turned = complex(innovation[0], innovation[1]) / (way * cmath.rect(1, self._filter.output[YAW]))
        sigma = max(sigmas[0], sigmas[1])
        if abs(turned.imag) > abs(turned.real) + 3 * sigma:
            return None  # Slip acts along the path.
        if channel.kind == lib.HL_MAP_VELOCITY:
            return turned.real, sigma
        response_s = max(_POSITION_RESPONSE_S, report.time_s - report.accepted_s)
        return (turned.real / response_s, sigma / response_s) if sigma < PRECISE_M else None

    def _suspect_slip(self, since_s: float, error_mps: float, rim_mps: float) -> None:
        filter_ = self._filter
        filter_.loosen(since_s, filter_.layout.slip, min(1.5 * error_mps / rim_mps, self._largest_slip_sigma()))
        if self.has_quick_reference():
            self._free_speed(since_s, error_mps)
        self._alarm_s = filter_.now_s

    def _free_speed(self, since_s: float, error_mps: float) -> None:
        filter_, layout = self._filter, self._filter.layout
        if error_mps > _UPSET_MPS:
            self.upset_s = since_s if since_s > self.upset_s + 1 else self.upset_s
        filter_.loosen(since_s, VX, error_mps)
        if not layout.axle:
            filter_.loosen(since_s, VY, error_mps / 2)
        if layout.model != lib.HL_INERTIAL:
            filter_.loosen(since_s, layout.accelerations[0], 3 * error_mps)

    def _largest_slip_sigma(self) -> float:
        """A plain receiver under trees can say for a minute that a moving robot stands, so trust in it is bounded."""
        layout = self._filter.layout
        return 1.0 if self.has_quick_reference() else _PLAIN_FIX_SLIP * layout.states[layout.slip].sigma

    def set_off(self, time_s: float) -> None:
        """Slip follows the load, which is another after a stop: the robot speeds up, and may go the other way."""
        filter_, slip = self._filter, self._filter.layout.slip
        if self._motion.wheel_speeds:
            filter_.loosen(time_s, slip, filter_.layout.states[slip].sigma)

    def limit_slip(self) -> None:
        filter_, layout = self._filter, self._filter.layout
        if self._motion.wheel_speeds:
            filter_.input(
                filter_.now_s, lib.HL_SLIP_LEVEL, (self._largest_slip_sigma() / layout.states[layout.slip].sigma) ** 2
            )

    def watch_jolts(self) -> None:
        """One wild sample is a spike. If the gyros or all the wheels keep being rejected, the robot was jolted."""
        filter_, layout, motion = self._filter, self._filter.layout, self._motion
        if jolt := self._jolt(YAW_RATE, motion.gyros):
            since_s, _, error_radps = jolt
            filter_.loosen(since_s, YAW_RATE, abs(error_radps))
            filter_.loosen(since_s, layout.accelerations[2], 3 * abs(error_radps))
        motion.wheel_gate = 0.0
        if not (jolt := self._jolt(VX, motion.wheel_speeds or motion.ground_speeds)):
            return
        since_s, accepted_s, error_mps = jolt
        if layout.model == lib.HL_INERTIAL and motion.has_model_inputs():
            motion.wheel_gate = _READMIT_SIGMAS  # A jolt that it did not feel is slip, and they must prove it over.
            if filter_.now_s - accepted_s > _INERTIAL_ALONE_S:
                self._free_speed(since_s, abs(error_mps))
            return
        self._free_speed(since_s, abs(error_mps))
        filter_.loosen(since_s, YAW_RATE, 0.0 if motion.gyros else abs(error_mps))
        if error_mps > 0 and self.has_quick_reference():
            rim_mps = max(abs(complex(*motion.rim_velocity_mps())), _SLOWEST_MPS)
            share = min(error_mps / rim_mps, 1.0)
            if error_mps > _GRIP_MPS2 * (filter_.now_s - accepted_s):  # No soil gives such grip: they are spinning up.
                slip = filter_.value(layout.slip)
                filter_.set(since_s, layout.slip, slip + share * (1 - slip), share)
            else:
                filter_.loosen(since_s, layout.slip, share)

    def _jolt(self, state: int, channels: Sequence[Channel]) -> tuple[float, float, float] | None:
        """If all are being rejected: since when, when one was last accepted, and the largest error, outward."""
        filter_, since_s, accepted_s, error = self._filter, -inf, -inf, 0.0
        for channel in channels:
            if channel.is_used(filter_.now_s):
                report = filter_.report(channel)
                if report.test_ratio <= 1 or report.time_s - report.accepted_s < 1.5 * channel.period_s:
                    return None
                since_s = max(since_s, report.accepted_s + channel.period_s / 2)
                accepted_s = max(accepted_s, report.accepted_s)
                error = max(error, report.innovation[0] * copysign(1, channel.value), key=abs)
        if not error:
            return None
        since_s, self._jolted_s[state] = max(since_s, self._jolted_s[state], filter_.now_s - REACH_S / 2), filter_.now_s
        return since_s, accepted_s, error
