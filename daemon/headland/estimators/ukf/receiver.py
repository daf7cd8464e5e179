"""One source of positions, and the evidence for and against its fixes."""

from math import inf, sqrt

import msgspec

from headland.estimators.base import MapFix, MapVelocity
from headland.estimators.ukf.alignment import Aligner
from headland.estimators.ukf.channel import Channel

LEAST_SIGMA_M = 1e-4
PRECISE_M = 0.1
SMOOTHED_ABOVE_M = 0.15  # A receiver this rough has no carrier phase, and filters its output.
_FROZEN_AFTER_M = 1.0
_DIFFERENCE_S = 0.45
_DIFFERENCE_LIMIT_MPS = 0.3


def sigma_of(fix: MapFix) -> float:
    return max(fix.sigma_x_m, fix.sigma_y_m, LEAST_SIGMA_M)


class Course(msgspec.Struct, frozen=True, gc=False):
    """The antenna's velocity in the map, as a mean over the `span_s` before `time_s`."""

    time_s: float
    span_s: float
    velocity_mps: complex
    sigma_mps: float


class Dispute:
    """A run of rejected fixes that agree with each other."""

    def __init__(self, time_s: float, plausible: bool) -> None:
        self.since_s = time_s
        self.plausible = plausible  # The robot can have got there.
        self.count = 0
        self.offset_m = 0j
        self.travel_m = 0.0


class Receiver:
    def __init__(self, position: Channel, velocity: Channel | None, error_time_s: float) -> None:
        self.position, self.velocity = position, velocity
        self.aligner = Aligner(error_time_s, position.lasting_share)
        self.arrived: list[tuple[MapFix, MapVelocity | None]] = []  # In this tick.
        self.fix: MapFix | None = None
        self.course: Course | None = None
        self.dispute: Dispute | None = None
        self.accepted_s = self.anchored_s = -inf  # The last accepted fix, and the first since the last reset.
        self.explained_s = self.checked_s = -inf  # When its lasting error was last of an ordinary size, and looked at.
        self.accepted_sigma_m = inf
        self.accepted_offset_m = 0j
        self.accepted_travel_m = 0.0
        self._said: tuple[object, ...] = ()
        self._said_at_m = 0.0
        self._earlier: MapFix | None = None

    def is_repeat(self, fix: MapFix, velocity: MapVelocity | None, travel_m: float) -> bool:
        """A live receiver's noise changes some digit. One that has lost its signal may repeat its last fix."""
        said = (fix.x_m, fix.y_m, velocity and (velocity.x_mps, velocity.y_mps, velocity.sigma_mps))
        if said != self._said:
            self._said, self._said_at_m, self.position.verdict = said, travel_m, ""
            return False
        moved_m, limit_m = travel_m - self._said_at_m, _FROZEN_AFTER_M + fix.sigma_x_m
        if moved_m > limit_m:
            self.position.verdict = (
                f"the fix is frozen: the same for {moved_m:.1f} m of driving; the limit is {limit_m:.1f} m"
            )
        return moved_m > fix.sigma_x_m / 10

    def follow_course(self, fix: MapFix, velocity: MapVelocity | None) -> None:
        """From the receiver's own velocity, or else from two fixes, if they are good enough."""
        if velocity:
            self.course = Course(velocity.time_s, 0.0, complex(velocity.x_mps, velocity.y_mps), velocity.sigma_mps)
            self._earlier = None
            return
        earlier = self._earlier
        if earlier and fix.time_s - earlier.time_s < _DIFFERENCE_S:
            return
        self._earlier = fix
        if earlier and fix.quality == earlier.quality and (span_s := fix.time_s - earlier.time_s) < 2.5:
            sigma_mps = sqrt(2) * max(fix.sigma_x_m, fix.sigma_y_m) / span_s
            if sigma_mps < _DIFFERENCE_LIMIT_MPS:
                step_m = complex(fix.x_m - earlier.x_m, fix.y_m - earlier.y_m)
                self.course = Course(fix.time_s, span_s, step_m / span_s, sigma_mps)
