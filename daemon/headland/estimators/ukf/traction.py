"""Notices when wheels and ground part ways: slip that sets in, a jolt, or a speed without a sign that has reversed."""

import cmath
from math import cos, inf, sin

from headland.estimators.ukf.channel import Channel
from headland.estimators.ukf.filter import REACH_S, VX, VY, YAW, YAW_RATE, Filter, X, Y
from headland.estimators.ukf.locator import AIDED_FOR_S, Locator
from headland.estimators.ukf.motion import Motion
from headland.estimators.ukf.receiver import PRECISE_M
from headland_cext import lib

_SLOWEST_MPS = 0.1
# A cumulative sum of innovations, in sigmas. No one sample counts for enough to set it off.
_DRIFT, _LARGEST_STEP, _ALARM = 1.0, 4.0, 5.0
_POSITION_RESPONSE_S = 0.3  # A position innovation over this time is about the error in speed.
_LEAST_SLIP, _MOST_SLIP = -0.25, 1.2
_LONGEST_REVERSE_M = 60.0
_INERTIAL_ALONE_S = 15.0
_PLAIN_FIX_SLIP = 3.0  # Times the configured slip_ratio.


class _Evidence:
    """That the ground passes slower (or faster) than the estimate says."""

    def __init__(self, sign: float) -> None:
        self.sign = sign
        self.total = self.since_s = self.error_mps = 0.0

    def add(self, start_s: float, error_mps: float, sigma_mps: float) -> bool:
        if self.total and ((error_mps - self.error_mps) ** 2 - error_mps**2) / sigma_mps**2 > 4 * _ALARM:
            self.total = 0.0  # A sensor that would have seen it does not.
        if not self.total:
            self.since_s, self.error_mps = start_s, 0.0
        self.total = max(0.0, self.total + min(self.sign * error_mps / sigma_mps, _LARGEST_STEP) - _DRIFT)
        self.error_mps = self.sign * max(self.sign * self.error_mps, self.sign * error_mps)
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
        self.alarm_s = -inf
        self.direction = 1.0
        self._slow_s = self._course_s = self._contrary_s = -inf
        self._reversed_m = 0.0

    def has_quick_reference(self) -> bool:
        """Whether something measures the speed over the ground well enough to follow slip as it happens."""
        now_s = self._filter.now_s
        if now_s - self._locator.precise_s < AIDED_FOR_S:
            return True
        return any(channel.is_used(now_s) for channel in self._motion.ground_speeds + self._free_wheels)

    def watch_slip(self) -> None:
        """After a tick that brought a measurement of the ground."""
        filter_, rim_mps = self._filter, None
        for channel in self._references:
            if channel.time_s <= self._seen_s[channel.index]:
                continue
            self._seen_s[channel.index] = channel.time_s
            if rim_mps is None:
                rim_mps = complex(*self._motion.rim_velocity_mps(self.direction))
            if abs(rim_mps) < _SLOWEST_MPS or not (error := self._error_along(channel, rim_mps / abs(rim_mps))):
                continue
            if not _LEAST_SLIP < filter_.value(filter_.layout.slip) - error[0] / abs(rim_mps) < _MOST_SLIP:
                continue
            for evidence in self._evidence:
                if evidence.add(channel.time_s - channel.period_s, *error):
                    self._suspect_slip(evidence.since_s, abs(evidence.error_mps), abs(rim_mps))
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
        turned = complex(*report.innovation) / (way * cmath.rect(1, self._filter.output[YAW]))
        sigma = max(report.sigma)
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
        self.alarm_s = filter_.now_s

    def _free_speed(self, since_s: float, error_mps: float) -> None:
        filter_, layout = self._filter, self._filter.layout
        filter_.loosen(since_s, VX, error_mps)
        if not layout.axle:
            filter_.loosen(since_s, VY, error_mps / 2)
        if layout.model != lib.HL_INERTIAL:
            filter_.loosen(since_s, layout.accelerations[0], 3 * error_mps)

    def _largest_slip_sigma(self) -> float:
        """A plain receiver under trees can say for a minute that a moving robot stands, so it is believed only so far."""
        layout = self._filter.layout
        return 1.0 if self.has_quick_reference() else _PLAIN_FIX_SLIP * layout.states[layout.slip].sigma

    def limit_slip(self) -> None:
        filter_, layout = self._filter, self._filter.layout
        if self._motion.wheel_speeds:
            filter_.input(
                filter_.now_s, lib.HL_SLIP_LEVEL, (self._largest_slip_sigma() / layout.states[layout.slip].sigma) ** 2
            )

    def watch_jolts(self) -> None:
        """One wild sample is a spike. If the gyros or all the wheels keep being rejected, the robot was jolted."""
        filter_, layout = self._filter, self._filter.layout
        for state, channels in (
            (VX, self._motion.wheel_speeds or self._motion.ground_speeds),
            (YAW_RATE, self._motion.gyros),
        ):
            since_s, accepted_s, error = -inf, -inf, 0.0
            for channel in channels:
                if not channel.is_used(filter_.now_s):
                    continue
                report = filter_.report(channel)
                if report.time_s - report.accepted_s < 1.5 * channel.period_s or report.test_ratio <= 1:
                    break
                since_s = max(since_s, report.accepted_s + channel.period_s / 2)
                accepted_s = max(accepted_s, report.accepted_s)
                error = max(error, abs(report.innovation[0]))
            else:
                if not error:
                    continue
                since_s = max(since_s, self._jolted_s[state], filter_.now_s - REACH_S / 2)
                self._jolted_s[state] = filter_.now_s
                if state == YAW_RATE:
                    filter_.loosen(since_s, YAW_RATE, error)
                    filter_.loosen(since_s, layout.accelerations[2], 3 * error)
                elif layout.model != lib.HL_INERTIAL or not self._motion.has_model_inputs():
                    self._free_speed(since_s, error)
                    filter_.loosen(since_s, YAW_RATE, 0.0 if self._motion.gyros else error)
                    if self.has_quick_reference():
                        rim_mps = abs(complex(*self._motion.rim_velocity_mps(self.direction)))
                        filter_.loosen(since_s, layout.slip, min(error / max(rim_mps, _SLOWEST_MPS), 1.0))
                elif filter_.now_s - accepted_s > _INERTIAL_ALONE_S:  # Until then, a jolt that it did not feel is slip.
                    self._free_speed(since_s, error)

    def follow_direction(self, step_s: float, has_heading: bool) -> None:
        """With only unsigned speeds, the robot is taken to start forward until its course says otherwise."""
        filter_, now_s = self._filter, self._filter.now_s
        used = [c for c in self._motion.wheel_speeds + self._motion.ground_speeds if c.is_used(now_s)]
        if not used or any(channel.signed for channel in used):
            self.direction = 1.0 if filter_.output[VX] >= 0 else -1.0
            filter_.input(now_s, lib.HL_DIRECTION, 0.0)
            return
        speed_mps, since_s = max(abs(channel.value) for channel in used), now_s - REACH_S
        if speed_mps < _SLOWEST_MPS:
            self.direction, self._slow_s, self._reversed_m, since_s = 1.0, used[0].time_s, 0.0, used[0].time_s
        receiver = self._locator.latest()
        course = receiver.course if receiver and self._locator.placed else None
        if course and course.time_s > max(self._course_s, self._slow_s + course.span_s):
            previous_s, self._course_s = self._course_s, course.time_s
            ahead_mps = (course.velocity_mps / cmath.rect(self.direction, filter_.output[YAW])).real
            if ahead_mps < -max(3 * course.sigma_mps, speed_mps / 2):
                if self._contrary_s == previous_s or now_s - self._slow_s < REACH_S:
                    since_s = max(self._slow_s, course.time_s - 1.5)
                    self.direction = -self.direction
                    for state, sigma in ((VX, 2 * speed_mps), (X, speed_mps), (Y, speed_mps)):
                        filter_.loosen(since_s, state, sigma)
                self._contrary_s = course.time_s
        self._reversed_m += speed_mps * step_s * (self.direction < 0)
        if self._reversed_m > _LONGEST_REVERSE_M and not has_heading:  # More likely, it faces the other way.
            self.direction, self._reversed_m, since_s = 1.0, 0.0, now_s
            self._locator.set_yaw(now_s, filter_.output[YAW] + cmath.pi, 2 * filter_.sigma(YAW))
            filter_.set(now_s, VX, speed_mps, speed_mps / 4)
        filter_.input(since_s, lib.HL_DIRECTION, self.direction)
