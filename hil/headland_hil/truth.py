"""An estimate beside the truth."""

from math import hypot, inf, remainder, sqrt, tau

import msgspec

from headland.config import Config
from headland.messages import Estimate, Health
from headland_hil.plant.state import State
from headland_hil.site import Site

CHI2_95 = 5.991  # Of two dimensions.


class Frame(msgspec.Struct, gc=False):
    """Errors are estimate less truth, at the reference point; infinite while the estimate does not know."""

    time_s: float
    truth: State
    estimate: Estimate
    health: Health | None  # The latest, if it is asked for.
    x_m: float  # Where the reference point truly is.
    y_m: float
    x_error_m: float
    y_error_m: float
    yaw_error_rad: float
    vx_error_mps: float
    vy_error_mps: float

    @property
    def valid(self) -> bool:
        return self.estimate.mode in ("aided", "dead_reckoning")

    @property
    def position_error_m(self) -> float:
        return hypot(self.x_error_m, self.y_error_m)

    @property
    def velocity_error_mps(self) -> float:
        return hypot(self.vx_error_mps, self.vy_error_mps)

    @property
    def position_sigmas(self) -> float:
        """The Mahalanobis distance of the truth."""
        return _sigmas(self.x_error_m, self.y_error_m, self.estimate.covariance, 0)

    @property
    def velocity_sigmas(self) -> float:
        return _sigmas(self.vx_error_mps, self.vy_error_mps, self.estimate.covariance, 21)

    @property
    def yaw_sigmas(self) -> float:
        variance = self.estimate.covariance[14]
        return abs(self.yaw_error_rad) / sqrt(variance) if variance > 0 else inf


def _sigmas(first: float, second: float, covariance: tuple[float, ...], at: int) -> float:
    a, b, d = covariance[at], covariance[at + 1], covariance[at + 7]
    determinant = a * d - b * b
    if inf in (first, second) or not (a > 0 and determinant > 0):
        return inf
    return sqrt(max(d * first * first - 2 * b * first * second + a * second * second, 0.0) / determinant)


class Referee:
    def __init__(self, config: Config) -> None:
        self._reference_m = config.vehicle.reference_m
        self._site = None if config.origin else Site(None)  # Then the two maps differ, and only degrees compare.

    def compare(self, truth: State, estimate: Estimate, health: Health | None = None) -> Frame:
        (x_m, y_m, _), (vx_mps, vy_mps, _) = truth.place_of(self._reference_m), truth.velocity_of(self._reference_m)
        errors_m = (inf, inf)
        if self._site and estimate.lat_deg is not None and estimate.lon_deg is not None:
            errors_m = self._site.offset_m(estimate.lat_deg, estimate.lon_deg, x_m, y_m)
        elif estimate.x_m is not None and estimate.y_m is not None:
            errors_m = (estimate.x_m - x_m, estimate.y_m - y_m)
        return Frame(
            truth.time_s,
            truth,
            estimate,
            health,
            x_m,
            y_m,
            *errors_m,
            inf if estimate.yaw_rad is None else remainder(estimate.yaw_rad - truth.yaw_rad, tau),
            inf if estimate.vx_mps is None else estimate.vx_mps - vx_mps,
            inf if estimate.vy_mps is None else estimate.vy_mps - vy_mps,
        )
