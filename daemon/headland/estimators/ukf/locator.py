"""Puts the robot on the map, keeps it there, and decides when the map pose must jump."""

import cmath
from math import hypot, inf

from headland.config import Config
from headland.estimators.base import MapFix, MapVelocity
from headland.estimators.ukf.alignment import Fit, Track
from headland.estimators.ukf.channel import Channel
from headland.estimators.ukf.filter import VX, VY, YAW, YAW_RATE, Filter, X, Y
from headland.estimators.ukf.layout import LARGEST_YAW_SIGMA_RAD
from headland.estimators.ukf.receiver import PRECISE_M, Dispute, Receiver
from headland.geodesy import wrap
from headland_cext import lib

AIDED_FOR_S = 2.5
_LEAST_SIGMA_M = 1e-4
_LOST_YAW_RAD = 0.97 * LARGEST_YAW_SIGMA_RAD
_RTK_LATENCY_S = 0.06
_STRAYED_SIGMAS = 4.0
_WRONG_YAW_RAD, _REVERSED_YAW_RAD = 0.35, 1.3
_GOOD_YAW_RAD = 0.1
_PATIENT_M = 18.0  # After this much driving a rough yaw is better than none.
_ROUGH_YAW_RAD = 0.4
_CONFIRM_FIXES = 3
_CONFIRM_PRECISE_S = 0.7
_CONFIRM_S = 4.0
_DOUBT_AFTER_S = 0.9
_EXPLAINED_SIGMAS = 2.5
_SHARPEST_TURN_RAD = 2.0
_JUMP_M = 0.1  # A correction after an outage is counted as a reset from this size.
_RECALLED_YAW_RAD = 0.1
_SMOOTHED_ABOVE_M = 0.15
_VELOCITY_ERROR_S = 2.0
_VELOCITY_LAG_S = 0.5


def _sigma_m(fix: MapFix) -> float:
    return max(fix.sigma_x_m, fix.sigma_y_m, _LEAST_SIGMA_M)


class Locator:
    def __init__(self, config: Config, filter_: Filter, track: Track, reset_after_s: float) -> None:
        self._filter, self._track, self._reset_after_s = filter_, track, reset_after_s
        velocities = {channel.sensor: channel for channel in filter_.layout.of_kind(lib.HL_MAP_VELOCITY)}
        self.receivers = {
            (channel.sensor, channel.name): Receiver(
                channel,
                velocities[channel.sensor] if channel.name == "position" else None,
                config.sensors[channel.sensor].fusing.position_error_time_s,
            )
            for channel in filter_.layout.of_kind(lib.HL_POSITION)
        }
        self._compasses = filter_.layout.of_kind(lib.HL_HEADING)
        self.yaw_known_s = self.placed_s = inf  # From when the filter's yaw and position are the map's.
        self.aided_s = self.precise_s = self._yaw_set_s = -inf
        self.jumped = False
        self.doubt_m = 0j
        self.has_speed = self.feels_turns = False
        self.recalled: tuple[complex, float, float] | None = None  # Place, yaw and its sigma before a restart.
        self._fixed: list[tuple[Receiver, MapFix]] = []
        self._leap_m = 0j  # The last jump that nothing explained.
        self.starts_anywhere = not self.receivers and not config.sensors_for("heading", "magnetometer")
        self.yaw_lost = False
        self._unknown_lag = [s.name for s in config.sensors_for("gnss") if s.fusing.velocity_latency_s is None]
        self._rtk_latency = [s.name for s in config.sensors_for("gnss") if s.fusing.latency_error_s is None]

    @property
    def placed(self) -> bool:
        return self.placed_s < inf

    def latest(self) -> Receiver | None:
        heard = [receiver for receiver in self.receivers.values() if receiver.fix]
        return max(heard, key=lambda receiver: receiver.position.time_s, default=None)

    def place(self, time_s: float, origin_m: complex, yaw_rad: float, sigma_m: float, sigma_yaw_rad: float) -> None:
        """Put the body's origin somewhere. Fixes that disagree will soon overrule it."""
        self.jumped, self.starts_anywhere = self.placed, False
        self.set_yaw(time_s, yaw_rad, max(sigma_yaw_rad, 1e-5))
        at_m = origin_m + cmath.rect(1, yaw_rad) * complex(*self._filter.layout.origin_m)
        self._set_position(time_s, at_m, max(sigma_m, _LEAST_SIGMA_M))
        self.forget_fixes()

    def forget_path(self) -> None:
        """The dead-reckoned path has been wrong, so fixes must not be matched against it."""
        for receiver in self.receivers.values():
            receiver.aligner.clear()

    def start_here(self, time_s: float) -> None:
        """With no sensor of position or heading, the map is where the robot stood when it was first heard."""
        self.place(time_s, 0j, 0.0, 0.0, 0.0)

    def watch_yaw(self) -> None:
        """The filter's yaw sigma has a ceiling. Once there, the true yaw may be anything, and must be found anew."""
        if (
            self.placed
            and self._filter.sigma(YAW) > _LOST_YAW_RAD
            and self._filter.now_s - self._yaw_set_s > 2 * AIDED_FOR_S
        ):
            self.yaw_lost = True
            self.forget_path()

    def forget_fixes(self) -> None:
        self.doubt_m = 0j
        for receiver in self.receivers.values():
            receiver.aligner.clear()
            receiver.fix = receiver.dispute = None
            receiver.anchored_s = receiver.accepted_s = -inf

    def set_yaw(self, time_s: float, yaw_rad: float, sigma_rad: float) -> None:
        self._filter.set(time_s, YAW, wrap(yaw_rad), sigma_rad)
        self.jumped |= self.placed
        self.yaw_known_s, self._yaw_set_s, self.yaw_lost = min(self.yaw_known_s, time_s), time_s, False
        if not self.receivers and not self.placed:  # With nothing to say otherwise, the map starts here.
            self._set_position(time_s, cmath.rect(1, yaw_rad) * complex(*self._filter.layout.origin_m), _LEAST_SIGMA_M)

    def submit(self) -> None:
        """Queue this tick's fixes."""
        for receiver in self.receivers.values():
            for fix, velocity in receiver.arrived:
                self._submit(receiver, fix, velocity)
            receiver.arrived.clear()

    def review(self) -> None:
        """See what the filter made of them."""
        for receiver, fix in self._fixed:
            reckoned_m = self._track.at(fix.time_s).of_point(receiver.position.at_m)
            report = self._filter.report(receiver.position)
            if not self.placed:
                receiver.aligner.add(fix.time_s, reckoned_m, complex(fix.x_m, fix.y_m), _sigma_m(fix))
                self._find_first_pose(receiver, fix)
            elif report.time_s == fix.time_s:
                offset_m = complex(report.innovation[0], report.innovation[1])
                if report.test_ratio <= 1:
                    self._accept(receiver, fix, offset_m)
                else:
                    self._dispute(receiver, fix, offset_m, max(report.sigma))
                receiver.aligner.add(fix.time_s, reckoned_m, complex(fix.x_m, fix.y_m), _sigma_m(fix))
                self._check_against_path(receiver, fix)
                if not self.feels_turns:
                    self._turn_to_course(receiver)
            elif report.accepted_s > receiver.accepted_s:  # One of several in this tick, or merged with another.
                self._accept(receiver, fix, 0j)
        self._fixed.clear()
        self.doubt_m = self._doubt_m()

    def _doubt_m(self) -> complex:
        """The offset of fixes that have agreed with each other and not with the estimate: either may be right."""
        for receiver in self.receivers.values():
            dispute = receiver.dispute
            if (
                dispute
                and dispute.count > 1
                and receiver.position.time_s - dispute.since_s > _DOUBT_AFTER_S
                and not self._is_outvoted(receiver)
            ):
                return dispute.offset_m
        latest = self.latest()
        if latest and latest.fix:  # So may fixes that have crept away, when the filter blames them for it.
            error = complex(*map(self._filter.value, latest.position.errors))
            if abs(error) > _EXPLAINED_SIGMAS:
                return error * (1 - _EXPLAINED_SIGMAS / abs(error)) * _sigma_m(latest.fix)
        return 0j

    def _submit(self, receiver: Receiver, fix: MapFix, velocity: MapVelocity | None) -> None:
        filter_, channel, last = self._filter, receiver.position, receiver.fix
        in_order = fix.time_s >= channel.time_s
        channel.note(fix.time_s, fix.x_m)
        if receiver.is_repeat(fix, velocity, self._track.at(fix.time_s).travel_m if self.has_speed else 0.0):
            return
        if in_order:
            receiver.fix = fix
            receiver.follow_course(fix, velocity)
            self._fixed.append((receiver, fix))
            if last and last.quality != fix.quality and "rtk" in last.quality + fix.quality:
                for state in channel.errors:  # Another kind of solution has another error.
                    filter_.forget(fix.time_s, state)
        if fix.time_s >= self.placed_s:
            self._fuse(channel, fix)
        if velocity and receiver.velocity:
            channel = receiver.velocity
            channel.note(velocity.time_s, velocity.x_mps)
            if velocity.time_s >= self.yaw_known_s and not channel.verdict:
                variance = self._velocity_variance(receiver, fix, velocity)
                filter_.events += (velocity.time_s, channel.index, velocity.x_mps, velocity.y_mps, variance, variance)

    def _velocity_variance(self, receiver: Receiver, fix: MapFix, velocity: MapVelocity) -> float:
        """A receiver without RTK smooths its velocity: the error lasts, and it lags in a manoeuvre."""
        assert receiver.velocity is not None
        variance = max(velocity.sigma_mps, 1e-4) ** 2
        lag_s = abs(self._filter.value(receiver.position.latency_error)) + self._filter.sigma(
            receiver.position.latency_error
        )
        if _sigma_m(fix) > _SMOOTHED_ABOVE_M:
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

    def _fuse(self, channel: Channel, fix: MapFix) -> None:
        variances = max(fix.sigma_x_m, _LEAST_SIGMA_M) ** 2, max(fix.sigma_y_m, _LEAST_SIGMA_M) ** 2
        self._filter.events += (fix.time_s, channel.index, fix.x_m, fix.y_m, *variances)

    def _set_position(self, time_s: float, at_m: complex, sigma_m: float) -> None:
        self._filter.set(time_s, X, at_m.real, sigma_m)
        self._filter.set(time_s, Y, at_m.imag, sigma_m)
        self.placed_s = min(self.placed_s, time_s)

    def _start_from(self, receiver: Receiver, fix: MapFix) -> None:
        """Say that the position is unknown just before this fix, which then ties it to the fix's own error."""
        channel = receiver.position
        for state in channel.errors:
            self._filter.forget(fix.time_s, state)
        self._set_position(fix.time_s, complex(fix.x_m, fix.y_m), 20 * (_sigma_m(fix) + hypot(*channel.at_m)) + 1)
        receiver.anchored_s = receiver.explained_s = fix.time_s
        self._accept(receiver, fix, 0j)

    def _find_first_pose(self, receiver: Receiver, fix: MapFix) -> None:
        if self.yaw_known_s == inf:
            found = self._recalled_yaw(receiver, fix) or self._yaw_from_path(receiver, fix)
            if found is None:
                return
            self.set_yaw(fix.time_s, *found)
        if fix.time_s >= self.yaw_known_s:
            latency = receiver.position.latency_error
            if fix.quality == "rtk_fixed" and receiver.position.sensor in self._rtk_latency:  # These are quick.
                self._filter.set(
                    fix.time_s, latency, self._filter.value(latency), min(self._filter.sigma(latency), _RTK_LATENCY_S)
                )
            self._start_from(receiver, fix)
            self._fuse(receiver.position, fix)
            self.jumped = False

    def _recalled_yaw(self, receiver: Receiver, fix: MapFix) -> tuple[float, float] | None:
        """Only centimetres show that the robot has not been carried off and turned."""
        if self.recalled is None or _sigma_m(fix) > PRECISE_M:
            return None
        (origin_m, yaw_rad, sigma_rad), self.recalled = self.recalled, None
        place, layout = self._track.at(fix.time_s), self._filter.layout
        antenna_m = complex(*receiver.position.at_m[:2]) + complex(*layout.origin_m)
        moved_m = abs(origin_m + cmath.rect(1, yaw_rad) * antenna_m - complex(fix.x_m, fix.y_m))
        if max(moved_m, place.travel_m) > 1.5 * PRECISE_M or abs(place.yaw_rad) > _RECALLED_YAW_RAD:
            return None
        return yaw_rad, hypot(sigma_rad, _RECALLED_YAW_RAD)

    def _yaw_from_path(self, receiver: Receiver, fix: MapFix, patient: bool = False) -> tuple[float, float] | None:
        place, course = self._track.at(fix.time_s), receiver.course
        if self.has_speed:
            fit = receiver.aligner.fit()
            impatient = not patient and self._track.at(self._filter.now_s).travel_m > _PATIENT_M
            fit = fit or (receiver.aligner.fit(rough=True) if impatient else None)
            if fit and (impatient or fit.sigma_rad < _GOOD_YAW_RAD):
                return place.yaw_rad + fit.turn_rad, min(1.5 * fit.sigma_rad, LARGEST_YAW_SIGMA_RAD)
        if not course or course.time_s < fix.time_s - 2 or abs(course.velocity_mps) < course.sigma_mps / _GOOD_YAW_RAD:
            return None
        sigma_rad = 2 * course.sigma_mps / abs(course.velocity_mps) + _GOOD_YAW_RAD / 2
        if not self.has_speed:  # Nothing tells forward from backward, so it is taken to be forward.
            self._filter.set(fix.time_s, VX, abs(course.velocity_mps), 1.0)
            return (cmath.phase(course.velocity_mps), sigma_rad) if self._filter.layout.axle else None
        span_s = course.span_s or 0.2
        start, end = self._track.at(course.time_s - span_s), self._track.at(course.time_s)
        reckoned_mps = (end.of_point(receiver.position.at_m) - start.of_point(receiver.position.at_m)) / span_s
        if not 0.7 < abs(reckoned_mps) / abs(course.velocity_mps) < 1.4:
            return None
        return place.yaw_rad + cmath.phase(course.velocity_mps / reckoned_mps), sigma_rad

    def _accept(self, receiver: Receiver, fix: MapFix, offset_m: complex) -> None:
        if fix.time_s - self.aided_s > AIDED_FOR_S or _sigma_m(fix) < receiver.accepted_sigma_m / 5:
            uncertain = self._filter.report(receiver.position).sigma[0] > 2 * _sigma_m(fix)
            self.jumped |= abs(offset_m) > _JUMP_M and uncertain
        if receiver.anchored_s == -inf:
            receiver.anchored_s = fix.time_s
        receiver.accepted_s, receiver.accepted_sigma_m, receiver.accepted_offset_m = fix.time_s, _sigma_m(fix), offset_m
        receiver.accepted_travel_m, receiver.dispute = self._track.at(fix.time_s).travel_m, None
        self.aided_s = max(self.aided_s, fix.time_s)
        if _sigma_m(fix) < PRECISE_M:
            self.precise_s = fix.time_s

    def _check_against_path(self, receiver: Receiver, fix: MapFix) -> None:
        """The filter may follow a wrong yaw and blame the fixes. Fixes that keep the path's shape are not to blame."""
        if abs(complex(*map(self._filter.value, receiver.position.errors))) < _STRAYED_SIGMAS:
            receiver.explained_s = fix.time_s
        if fix.time_s - receiver.checked_s < 1.0 or fix.time_s == receiver.anchored_s:
            return
        receiver.checked_s, doubted = fix.time_s, receiver.dispute or receiver.explained_s < fix.time_s
        if self.yaw_lost:
            if found := self._yaw_from_path(receiver, fix, patient=True):
                self.set_yaw(fix.time_s, *found)
                self._start_from(receiver, fix)
        elif doubted and self.feels_turns and (fit := receiver.aligner.fit()) and fit.sigma_rad < _GOOD_YAW_RAD:
            long_astray = fix.time_s - receiver.explained_s > 2 * self._reset_after_s
            # Multipath that creeps sideways also turns the path, so it does not overrule a compass at once.
            backed = any(self._filter.report(compass).accepted_s > fix.time_s - 1 for compass in self._compasses)
            limit_rad = (_REVERSED_YAW_RAD if backed else _WRONG_YAW_RAD) + 3 * fit.sigma_rad
            if long_astray or abs(self._yaw_error_rad(fit)) > limit_rad:
                self._reset(receiver, fix, Dispute(fix.time_s, plausible=True))

    def _turn_to_course(self, receiver: Receiver) -> None:
        """With nothing that feels a turn, a course that is rejected is a turn sharper than the model allows."""
        filter_, course = self._filter, receiver.course
        if (
            not (course and receiver.velocity and filter_.layout.axle)
            or abs(course.velocity_mps) < 5 * course.sigma_mps
        ):
            return
        if filter_.report(receiver.position if course.span_s else receiver.velocity).test_ratio <= 1:
            return
        turn_rad = cmath.phase(course.velocity_mps / cmath.rect(filter_.output[VX] or 1.0, filter_.output[YAW]))
        steady = self._track.variation(course.time_s - AIDED_FOR_S)[0] < abs(course.velocity_mps) / 2
        if steady and abs(turn_rad) < _SHARPEST_TURN_RAD:  # Else it is a reversal.
            since_s = course.time_s - (course.span_s or receiver.velocity.period_s) / 2
            filter_.loosen(since_s, YAW, min(abs(turn_rad), LARGEST_YAW_SIGMA_RAD / 1.5))
            filter_.loosen(since_s, YAW_RATE, abs(turn_rad))

    def _yaw_error_rad(self, fit: Fit) -> float:
        return wrap(self._filter.output[YAW] - self._track.at(inf).yaw_rad - fit.turn_rad)

    def _is_outvoted(self, receiver: Receiver) -> bool:
        assert receiver.fix is not None
        return any(
            other.accepted_s > receiver.fix.time_s - AIDED_FOR_S and other.accepted_sigma_m < 3 * _sigma_m(receiver.fix)
            for other in self.receivers.values()
            if other is not receiver
        )

    def _can_have_gone(self, receiver: Receiver, fix: MapFix, offset_m: complex, sigma_m: float) -> bool:
        travel_m = self._track.at(fix.time_s).travel_m - receiver.accepted_travel_m
        better_now = _sigma_m(fix) < receiver.accepted_sigma_m / 3
        undoes_leap = abs(offset_m + self._leap_m) < abs(self._leap_m) / 4
        if _sigma_m(fix) > _SMOOTHED_ABOVE_M and self.has_speed and not better_now:
            # Multipath creeps, so a small step from the last fix proves nothing: the whole offset must be explained.
            return abs(offset_m) < travel_m + 3 * sigma_m or undoes_leap
        reach_m = 1.5 * travel_m + 3 * sigma_m + (10 * receiver.accepted_sigma_m if better_now else 0.0)
        return abs(offset_m - receiver.accepted_offset_m) < reach_m or undoes_leap

    def _dispute(self, receiver: Receiver, fix: MapFix, offset_m: complex, sigma_m: float) -> None:
        dispute, travel_m = receiver.dispute, self._track.at(fix.time_s).travel_m
        # Wheels that say too little cannot say how far the fixes may move; the receiver's own speed can.
        course = receiver.course if _sigma_m(fix) < PRECISE_M else None
        seen_m = abs(course.velocity_mps) * receiver.position.period_s if course else 0.0
        if dispute is None or abs(offset_m - dispute.offset_m) > 4 * _sigma_m(fix) + 2.2 * max(
            travel_m - dispute.travel_m, seen_m
        ):
            steady_s = dispute.since_s if dispute and not self.has_speed else fix.time_s
            dispute = receiver.dispute = Dispute(steady_s, self._can_have_gone(receiver, fix, offset_m, sigma_m))
            if abs(offset_m - receiver.accepted_offset_m) > 4 * sigma_m + 2.2 * (travel_m - receiver.accepted_travel_m):
                receiver.aligner.clear()  # The path of the fixes has a break.
        dispute.count, dispute.offset_m, dispute.travel_m = dispute.count + 1, offset_m, travel_m

        wait_s = _CONFIRM_PRECISE_S if _sigma_m(fix) < PRECISE_M else _CONFIRM_S
        if not dispute.plausible and receiver.anchored_s > -inf:  # An estimate is trusted as long as it has been right.
            wait_s = max(wait_s, min(self._reset_after_s, 3 * (receiver.accepted_s - receiver.anchored_s)))
        confirmed = dispute.count >= _CONFIRM_FIXES and fix.time_s - dispute.since_s >= wait_s
        if (confirmed or fix.time_s - dispute.since_s > self._reset_after_s) and not self._is_outvoted(receiver):
            self._reset(receiver, fix, dispute)

    def _reset(self, receiver: Receiver, fix: MapFix, dispute: Dispute) -> None:
        """Whatever let the position stray is in doubt too: most often the yaw."""
        filter_, fit = self._filter, receiver.aligner.fit() if self.feels_turns else None
        if fit and fit.sigma_rad < _ROUGH_YAW_RAD / 2 and abs(self._yaw_error_rad(fit)) > 3 * fit.sigma_rad:
            self.set_yaw(fix.time_s, self._track.at(fix.time_s).yaw_rad + fit.turn_rad, 2 * fit.sigma_rad)
            for compass in self._compasses:
                filter_.forget(fix.time_s, compass.errors[1])
            for gyro in filter_.layout.of_kind(lib.HL_GYRO):
                filter_.loosen(fix.time_s, gyro.errors[0], 0.002)
        elif dispute.plausible:
            travel_m = max(dispute.travel_m - receiver.accepted_travel_m, 0.0)
            filter_.loosen(fix.time_s, YAW, min(abs(dispute.offset_m) / (travel_m + 1), _ROUGH_YAW_RAD / 2))
        self._leap_m = 0j if dispute.plausible else dispute.offset_m
        self._start_from(receiver, fix)
        self.jumped = True
