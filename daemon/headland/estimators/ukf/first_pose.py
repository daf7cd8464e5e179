"""Finds the pose from fixes when nothing is known of it: at the start, or after the yaw was lost."""

import cmath
from math import hypot, inf

from headland.config import Config
from headland.estimators.base import MapFix
from headland.estimators.ukf.alignment import Track
from headland.estimators.ukf.filter import VX, Filter
from headland.estimators.ukf.layout import LARGEST_YAW_SIGMA_RAD
from headland.estimators.ukf.locator import Locator
from headland.estimators.ukf.receiver import PRECISE_M, Receiver, sigma_of

GOOD_YAW_RAD = 0.1
_RTK_LATENCY_S = 0.06
_PATIENT_M = 18.0  # After this much driving a rough yaw is better than none.
_RECALLED_YAW_RAD = 0.1


class FirstPose:
    def __init__(self, config: Config, filter_: Filter, track: Track, locator: Locator) -> None:
        self._filter, self._track, self._locator = filter_, track, locator
        self._rtk_latency = [s.name for s in config.sensors_for("gnss") if s.fusing.latency_error_s is None]

    def find(self, receiver: Receiver, fix: MapFix) -> None:
        if self._locator.yaw_known_s == inf:
            found = self._recalled_yaw(receiver, fix) or self.yaw_from_path(receiver, fix)
            if found is None:
                return
            self._locator.set_yaw(fix.time_s, *found)
        if fix.time_s >= self._locator.yaw_known_s:
            latency = receiver.position.latency_error
            if fix.quality == "rtk_fixed" and receiver.position.sensor in self._rtk_latency:  # These are quick.
                self._filter.set(
                    fix.time_s, latency, self._filter.value(latency), min(self._filter.sigma(latency), _RTK_LATENCY_S)
                )
            self._locator.start_from(receiver, fix)
            self._locator.fuse(receiver.position, fix)
            self._locator.jumped = False

    def _recalled_yaw(self, receiver: Receiver, fix: MapFix) -> tuple[float, float] | None:
        """Only centimetres show that the robot has not been carried off and turned."""
        if self._locator.recalled is None or sigma_of(fix) > PRECISE_M:
            return None
        (origin_m, yaw_rad, sigma_rad), self._locator.recalled = self._locator.recalled, None
        place, layout = self._track.at(fix.time_s), self._filter.layout
        antenna_m = complex(*receiver.position.at_m[:2]) + complex(*layout.origin_m)
        moved_m = abs(origin_m + cmath.rect(1, yaw_rad) * antenna_m - complex(fix.x_m, fix.y_m))
        if max(moved_m, place.travel_m) > 1.5 * PRECISE_M or abs(place.yaw_rad) > _RECALLED_YAW_RAD:
            return None
        return yaw_rad, hypot(sigma_rad, _RECALLED_YAW_RAD)

    def yaw_from_path(self, receiver: Receiver, fix: MapFix, patient: bool = False) -> tuple[float, float] | None:
        place, course = self._track.at(fix.time_s), receiver.course
        if self._locator.has_speed:
            fit = receiver.aligner.fit()
            impatient = not patient and self._track.at(self._filter.now_s).travel_m > _PATIENT_M
            fit = fit or (receiver.aligner.fit(rough=True) if impatient else None)
            if fit and (impatient or fit.sigma_rad < GOOD_YAW_RAD):
                return place.yaw_rad + fit.turn_rad, min(1.5 * fit.sigma_rad, LARGEST_YAW_SIGMA_RAD)
        if not course or course.time_s < fix.time_s - 2 or abs(course.velocity_mps) < course.sigma_mps / GOOD_YAW_RAD:
            return None
        sigma_rad = 2 * course.sigma_mps / abs(course.velocity_mps) + GOOD_YAW_RAD / 2
        if not self._locator.has_speed:  # Nothing tells forward from backward, so it is taken to be forward.
            self._filter.set(fix.time_s, VX, abs(course.velocity_mps), 1.0)
            return (cmath.phase(course.velocity_mps), sigma_rad) if self._filter.layout.axle else None
        span_s = course.span_s or 0.2
        start, end = self._track.at(course.time_s - span_s), self._track.at(course.time_s)
        reckoned_mps = (end.of_point(receiver.position.at_m) - start.of_point(receiver.position.at_m)) / span_s
        if not 0.7 < abs(reckoned_mps) / abs(course.velocity_mps) < 1.4:
            return None
        return place.yaw_rad + cmath.phase(course.velocity_mps / reckoned_mps), sigma_rad
