"""What each sensor says about the robot's velocity, and how well a set of such statements fits one rigid motion.

This stays apart from the filter, since a lying sensor has already bent the filter's estimate.
"""

from collections.abc import Sequence
from math import hypot

import msgspec

from headland.estimators.ukf.channel import Channel

_UNKNOWN = 1e-4  # The inverse variance of a velocity that nobody speaks of.


class Statement(msgspec.Struct, gc=False):
    """`value` is the dot product of `weights` and (vx, vy, yaw rate); or, without weights, the speed of a point."""

    channel: Channel | None  # None for what the vehicle's build implies.
    weights: tuple[float, float, float] | None
    value: float
    sigma: float


def misfit(statements: Sequence[Statement]) -> tuple[float, float]:
    """The least sum of squared residuals in sigmas, and the forward speed that gives it."""
    xx = yy = rr = _UNKNOWN
    xy = xr = yr = bx = by = br = total = 0.0
    for statement in statements:
        if statement.weights:
            x, y, r = statement.weights
            scale = 1.0 / statement.sigma
            x, y, r = x * scale, y * scale, r * scale
            value = statement.value * scale
            xx, xy, xr = xx + x * x, xy + x * y, xr + x * r  # In threes, for which Python builds no tuple.
            yy, yr, rr = yy + y * y, yr + y * r, rr + r * r
            bx, by, br = bx + x * value, by + y * value, br + r * value
            total += value * value
    ixx, ixy, ixr = yy * rr - yr * yr, xr * yr - xy * rr, xy * yr - xr * yy
    iyy, iyr, irr = xx * rr - xr * xr, xy * xr - xx * yr, xx * yy - xy * xy
    scale = 1 / (xx * ixx + xy * ixy + xr * ixr)
    vx, vy = (ixx * bx + ixy * by + ixr * br) * scale, (ixy * bx + iyy * by + iyr * br) * scale
    turn = (ixr * bx + iyr * by + irr * br) * scale
    total -= vx * bx + vy * by + turn * br
    for statement in statements:
        if not statement.weights and statement.channel:
            x_m, y_m, _ = statement.channel.at_m
            variance = statement.sigma**2 + (ixx + iyy + irr * (x_m * x_m + y_m * y_m)) * scale
            total += (hypot(vx - turn * y_m, vy + turn * x_m) - statement.value) ** 2 / variance
    return total, vx
