"""Forward or backward, for a robot whose speeds have no sign. It is taken to start forward."""

import cmath
from math import inf

from headland.estimators.ukf.filter import REACH_S, VX, YAW, Filter, X, Y
from headland.estimators.ukf.locator import Locator
from headland.estimators.ukf.motion import Motion
from headland_cext import lib

_REVERSING_MPS2 = 0.7  # A slow sensor misses the stop: a speed that this would lose in one period may have been one.
_STOPPED_MPS = 0.1
_LONGEST_REVERSE_M = 40.0


class Direction:
    def __init__(self, filter_: Filter, motion: Motion, locator: Locator) -> None:
        self._filter, self._motion, self._locator = filter_, motion, locator
        self._slowest: tuple[float, float] = (-inf, inf)  # When it may last have stopped, and its speed then.
        self._course_s = -inf
        self._was_contrary = False
        self._reversed_m = 0.0

    def follow(self, step_s: float, has_heading: bool, still: bool) -> None:
        filter_, motion, now_s = self._filter, self._motion, self._filter.now_s
        used = [channel for channel in motion.wheel_speeds + motion.ground_speeds if channel.is_used(now_s)]
        if not used or any(channel.signed for channel in used):
            motion.direction = 1.0 if filter_.output[VX] >= 0 else -1.0
            filter_.input(now_s, lib.HL_DIRECTION, 0.0)
            return
        speed_mps, sampled_s = max(abs(channel.value) for channel in used), used[0].time_s
        may_have_stopped = speed_mps < _STOPPED_MPS + _REVERSING_MPS2 * used[0].period_s
        if may_have_stopped and (speed_mps <= self._slowest[1] or sampled_s - self._slowest[0] > REACH_S):
            self._slowest = sampled_s, speed_mps
        if still:
            self._turn(sampled_s, 1.0)
        elif self._is_contrary(speed_mps):
            since_s = max(self._slowest[0], now_s - REACH_S)
            self._turn(since_s, -motion.direction)
            missed_m = speed_mps * min(since_s - self._slowest[0], REACH_S)
            for state, sigma in ((VX, speed_mps), (X, missed_m), (Y, missed_m)):
                filter_.loosen(since_s, state, sigma)
        self._reversed_m += speed_mps * step_s * (motion.direction < 0)
        if self._reversed_m > _LONGEST_REVERSE_M and not has_heading:  # More likely, it faces the other way.
            self._turn(now_s, 1.0)
            self._locator.set_yaw(now_s, filter_.output[YAW] + cmath.pi, 2 * filter_.sigma(YAW))
            filter_.set(now_s, VX, speed_mps, speed_mps / 4)
        filter_.input(now_s - REACH_S, lib.HL_DIRECTION, motion.direction)

    def _turn(self, time_s: float, direction: float) -> None:
        if direction != self._motion.direction:
            self._locator.forget_path()
        self._motion.direction, self._reversed_m, self._was_contrary = direction, 0.0, False
        self._filter.input(time_s, lib.HL_DIRECTION, direction)

    def _is_contrary(self, speed_mps: float) -> bool:
        """Whether the course is against the direction: once just after a stop, or else twice running."""
        receiver = self._locator.latest()
        course = receiver.course if receiver and self._locator.placed else None
        if not course or course.time_s <= max(self._course_s, self._slowest[0] + course.span_s):
            return False
        self._course_s, was_contrary = course.time_s, self._was_contrary
        ahead_mps = (course.velocity_mps / cmath.rect(self._motion.direction, self._filter.output[YAW])).real
        self._was_contrary = ahead_mps < -max(2 * course.sigma_mps, speed_mps / 2)
        return self._was_contrary and (was_contrary or self._filter.now_s - self._slowest[0] < REACH_S)
