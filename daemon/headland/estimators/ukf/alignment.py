"""Finds the yaw outside the filter, by turning the dead-reckoned path until it lies on the fixes.

Places are complex numbers, x + iy.
"""

import cmath
from bisect import bisect_left
from math import exp, sqrt

import msgspec

_TRACK_S = 5.0
_WINDOW_S = 240.0
_WINDOW_PAIRS = 40
_LEAST_PAIRS = 4
_YAW_DRIFT_RAD = 0.02  # What dead reckoning adds over a window.
_PATH_ERROR = 0.05  # Of the window's length.


class Place(msgspec.Struct, frozen=True, gc=False):
    """On the dead-reckoned path."""

    time_s: float
    at_m: complex
    yaw_rad: float
    travel_m: float

    def of_point(self, point_m: tuple[float, float, float]) -> complex:
        return self.at_m + cmath.rect(1, self.yaw_rad) * complex(point_m[0], point_m[1])


class Track:
    """The last seconds of the path that the estimated velocity alone gives."""

    def __init__(self, now_s: float) -> None:
        self._places = [Place(now_s, 0j, 0.0, 0.0)]
        self._times_s = [now_s]
        self._twists = [(0j, 0.0)]

    def extend(self, now_s: float, velocity_mps: complex, yaw_rate_radps: float) -> None:
        last, (last_mps, last_radps) = self._places[-1], self._twists[-1]
        half_s = (now_s - last.time_s) * 0.5
        if half_s <= 0.0:
            return
        step_m, turn_rad = (velocity_mps + last_mps) * half_s, (yaw_rate_radps + last_radps) * half_s
        at_m = last.at_m + step_m * cmath.rect(1, last.yaw_rad + turn_rad / 2)
        self._places.append(Place(now_s, at_m, last.yaw_rad + turn_rad, last.travel_m + abs(step_m)))
        self._times_s.append(now_s)
        self._twists.append((velocity_mps, yaw_rate_radps))
        if now_s - self._times_s[0] > 2 * _TRACK_S:
            old = bisect_left(self._times_s, now_s - _TRACK_S) - 1
            del self._places[:old], self._times_s[:old], self._twists[:old]

    def at(self, time_s: float) -> Place:
        index = bisect_left(self._times_s, time_s)
        if not 0 < index < len(self._places):
            return self._places[0 if index == 0 else -1]
        a, b = self._places[index - 1], self._places[index]
        share = (time_s - a.time_s) / (b.time_s - a.time_s)
        return Place(
            time_s,
            a.at_m + (b.at_m - a.at_m) * share,
            a.yaw_rad + (b.yaw_rad - a.yaw_rad) * share,
            a.travel_m + (b.travel_m - a.travel_m) * share,
        )

    def variation(self, since_s: float) -> tuple[float, float]:
        """How much velocity and yaw rate have differed from the present ones."""
        (now_mps, now_radps), speed_mps, turn_radps = self._twists[-1], 0.0, 0.0
        for velocity_mps, rate_radps in self._twists[max(bisect_left(self._times_s, since_s) - 1, 0) :]:
            if (change_mps := abs(velocity_mps - now_mps)) > speed_mps:
                speed_mps = change_mps
            if (change_radps := abs(rate_radps - now_radps)) > turn_radps:
                turn_radps = change_radps
        return speed_mps, turn_radps


class Fit(msgspec.Struct, frozen=True):
    turn_rad: float  # From the dead-reckoned frame to the map.
    sigma_rad: float


class Aligner:
    def __init__(self, error_time_s: float, lasting_share: float) -> None:
        self._error_time_s, self._lasting_share = error_time_s, lasting_share
        self._pairs: list[tuple[float, complex, complex, float]] = []  # Time, reckoned, fixed, sigma.

    def clear(self) -> None:
        self._pairs.clear()

    def add(self, time_s: float, reckoned_m: complex, fixed_m: complex, sigma_m: float) -> None:
        pairs = self._pairs
        if pairs and abs(reckoned_m - pairs[-1][1]) < max(sigma_m / 2, 0.1):
            if len(pairs) == 1 and abs(reckoned_m - pairs[0][1]) < 1e-3:  # Parked: the latest fix is the best start.
                pairs[0] = time_s, pairs[0][1], fixed_m, sigma_m
            return
        pairs.append((time_s, reckoned_m, fixed_m, sigma_m))
        while len(pairs) > _WINDOW_PAIRS or time_s - pairs[0][0] > _WINDOW_S:
            del pairs[0]

    def fit(self, rough: bool = False) -> Fit | None:
        """None unless the two paths have the same shape and about the same size. A `rough` fit asks for neither."""
        pairs = self._pairs
        least = 2 if rough else max(_LEAST_PAIRS, 0.7 * len(pairs))
        while len(pairs) >= least:
            weights = [1 / pair[3] ** 2 for pair in pairs]
            reckoned_m = sum(w * pair[1] for w, pair in zip(weights, pairs, strict=True)) / sum(weights)
            fixed_m = sum(w * pair[2] for w, pair in zip(weights, pairs, strict=True)) / sum(weights)
            arms = [(pair[1] - reckoned_m, pair[2] - fixed_m, w) for w, pair in zip(weights, pairs, strict=True)]
            leverage = sum(w * abs(a) ** 2 for a, _, w in arms)
            similarity = sum(w * b * a.conjugate() for a, b, w in arms) / leverage
            length_m = 2 * max(abs(a) for a, _, _ in arms)
            misfits = [abs(b - a * similarity) / (3 / sqrt(w) + _PATH_ERROR * length_m) for a, b, w in arms]
            worst = max(misfits)
            if worst > 1 and not rough:
                pairs = [pair for pair, misfit in zip(pairs, misfits, strict=True) if misfit < 0.8 * worst]
                continue
            if not (abs(similarity) > 1e-6 if rough else 0.5 < abs(similarity) < 1.5):
                return None
            # The lasting error tilts the line of fixes by as much as it changes from one end to the other.
            changed = 2 * (1 - exp(-(pairs[-1][0] - pairs[0][0]) / self._error_time_s))
            scatter = sum(w * abs(b - a * similarity) ** 2 for a, b, w in arms) / max(2 * len(arms) - 4, 1)
            variance = max(1 - self._lasting_share, scatter) / leverage
            variance += self._lasting_share * changed * len(arms) / sum(weights) / length_m**2
            variance = variance / abs(similarity) ** 2 + _YAW_DRIFT_RAD**2 + rough * (abs(similarity) - 1) ** 2 / 4
            return Fit(cmath.phase(similarity), sqrt(variance))
        return None
