"""Finds the sensor that is stuck, mis-signed or at odds with the rest, and leaves it out until it recovers.

When the sensors' statements do not fit one motion, each explanation is tried: without this sensor, or with its sign
turned. The one that keeps giving the best fit, after a penalty for being unlikely, becomes a verdict.
"""

from collections.abc import Iterator, Sequence
from math import exp, hypot
from typing import Literal

from headland.estimators.ukf.channel import Channel
from headland.estimators.ukf.filter import REACH_S, VX, YAW, YAW_RATE, Filter, X, Y
from headland.estimators.ukf.testimony import Statement, misfit
from headland_cext import lib

Cause = Literal["slip", "sign", "stuck", "odd"]
Charge = tuple[Cause, tuple[int, ...]]  # Against these channels.

_QUIET = 3.0  # A misfit that needs no explanation.
_LARGEST_STEP = 12.0
_CONVICTION = 32.0
_MEMORY_S = 3.0
_STUCK_S = 1.0
_SHAKING_MPS = 0.3  # Some gyros report exactly zero at rest.
_RECOVERY_HEARINGS = 6
_AGREES = 6.0
_SLIP_PENALTY, _SIGN_PENALTY, _STUCK_PENALTY, _GROUP_PENALTY, _REVERSE_PENALTY = 2.0, 2.5, 3.0, 0.7, 1.0
_REFUTED_PENALTY, _ASTRAY_RAD = 3.2, 0.15
_ODD_PENALTY = {
    lib.HL_HEADING: 5.0,
    lib.HL_MAP_VELOCITY: 6.0,
    lib.HL_POINT_SPEED: 7.0,
    lib.HL_WHEEL_SPEED: 9.0,
    lib.HL_GYRO: 12.0,
}
_SIGN_CURES = {
    lib.HL_GYRO: "if it is mounted upside down, set rotation_deg = [180, 0, 0]",
    lib.HL_WHEEL_SPEED: "reverse this wheel's direction in the driver's settings",
    lib.HL_POINT_SPEED: "if it looks backward, set rotation_deg = [0, 0, 180]",
    lib.HL_HEADING: "it may be upside down, or count the other way round",
}


def _without(statements: Sequence[Statement], accused: Sequence[int]) -> list[Statement]:
    return [s for s in statements if not (s.channel and s.channel.index in accused)]


def _turned(statements: Sequence[Statement], accused: Sequence[int]) -> list[Statement]:
    return [
        Statement(s.channel, s.weights, -s.value, s.sigma) if s.channel and s.channel.index in accused else s
        for s in statements
    ]


def _stuck_words(channel: Channel) -> str:
    return f"stuck at {channel.value:.3g} {channel.unit} while the other sensors say otherwise"


class Jury:
    def __init__(self, filter_: Filter) -> None:
        self._filter = filter_
        self._channels = filter_.layout.channels
        self._evidence: dict[Charge, tuple[float, float]] = {}  # How much, and since when.
        self._verdicts: dict[Charge, int] = {}  # How often it has agreed again.
        self._heard_s = filter_.now_s

    def hear(self, statements: Sequence[Statement]) -> bool:
        """Whether a new verdict has taken a sensor out."""
        now_s = self._filter.now_s
        trusted = [s for s in statements if not (s.channel and s.channel.verdict)]
        cost, _ = misfit(trusted)
        for charge in list(self._verdicts):
            self._hear_appeal(charge, statements, trusted, cost)
        for gyro in (s.channel for s in trusted if s.channel and s.channel.kind == lib.HL_GYRO):
            # Its lie would pass for one wheel's slip, and a plain receiver's course is too rough to show it.
            if gyro.has_gone_flat() and abs(self._filter.output[VX]) > _SHAKING_MPS:
                return self._convict(("stuck", (gyro.index,)), gyro.changed_s, cost, trusted)
        kept, self._heard_s = exp((self._heard_s - now_s) / _MEMORY_S), now_s
        self._evidence = {charge: (e * kept, since_s) for charge, (e, since_s) in self._evidence.items() if e > 0.5}
        if cost < _QUIET:
            return False
        weight = min(1.0, _LARGEST_STEP / cost)
        for charge, explained in self._explanations(trusted):
            evidence, since_s = self._evidence.get(charge, (0.0, now_s))
            self._evidence[charge] = evidence + (cost - explained) * weight, since_s
        if not self._evidence:
            return False
        charge, (evidence, since_s) = max(self._evidence.items(), key=lambda item: item[1][0])
        if evidence < _CONVICTION:
            return False
        self._evidence.clear()
        if charge[0] == "slip":
            return False  # No sensor is at fault, and the filter has its own ways with slip.
        return self._convict(charge, since_s, cost, trusted)

    def _explanations(self, statements: Sequence[Statement]) -> Iterator[tuple[Charge, float]]:
        """Each charge, with the misfit that remains under it plus its penalty."""
        speakers = {s.channel.index: s.channel for s in statements if s.channel}
        wheels = [channel for channel in speakers.values() if channel.kind == lib.HL_WHEEL_SPEED]
        sides = self._filter.layout.wheels
        groups = {(index,) for index in speakers} | {tuple(channel.index for channel in wheels)}
        groups |= {tuple(c.index for c in wheels if sides[c.wheel]["side"] == side) for side in (-1, 1)}
        groups |= {tuple(c.index for c in wheels if sides[c.wheel]["slip"] == self._filter.layout.slip)}
        for group in sorted(groups - {()}):
            members = [speakers[index] for index in group]
            kind, extra = members[0].kind, _GROUP_PENALTY * (len(group) // 2)
            if kind in _SIGN_CURES and all(member.signed for member in members):
                cost, forward_mps = misfit(_turned(statements, group))
                unlikely = _REVERSE_PENALTY * ((forward_mps < -0.05) + (kind != lib.HL_GYRO) / 2)
                yield ("sign", group), cost + _SIGN_PENALTY + extra + unlikely
            rest = _without(statements, group)
            cost, _ = misfit(rest)
            if len(group) > 1:  # One cause does not explain why they also disagree with each other.
                cost += misfit([s for s in statements if not s.channel or s.channel.index in group])[0]
            if kind == lib.HL_WHEEL_SPEED and self._are_too_fast(statements, rest, group):
                yield ("slip", group), cost + _SLIP_PENALTY
            elif all(self._is_stuck(member) for member in members):
                yield ("stuck", group), cost + _STUCK_PENALTY + extra
            else:
                refuted = kind == lib.HL_GYRO and self._is_yaw_refuted()
                yield ("odd", group), cost + (_REFUTED_PENALTY if refuted else _ODD_PENALTY[kind]) + extra

    @staticmethod
    def _are_too_fast(statements: Sequence[Statement], rest: Sequence[Statement], group: Sequence[int]) -> bool:
        """Whether they would fit better if they turned more slowly, but not backwards."""
        speed_sensors = (lib.HL_WHEEL_SPEED, lib.HL_POINT_SPEED, lib.HL_MAP_VELOCITY)
        if not any(s.channel and s.channel.kind in speed_sensors for s in rest):
            return False
        own = [s for s in statements if s.channel and s.channel.index in group]

        def cost(factor: float) -> float:
            return misfit([*rest, *(Statement(s.channel, s.weights, s.value * factor, s.sigma) for s in own)])[0]

        if not (cost(0.9) < cost(1.0) - 0.5 and cost(0.0) < cost(-0.4) + _AGREES):
            return False
        agrees = misfit(rest)[0] + _AGREES  # Slip does not explain one of them that stands or runs backwards.
        return len(own) == 1 or all(misfit([*rest, s])[0] < agrees or Jury._are_too_fast([s], rest, group) for s in own)

    def _is_yaw_refuted(self) -> bool:
        """Whether a compass and a receiver's course, which share no error, both say that the yaw is wrong."""
        filter_, limit_mps = self._filter, _ASTRAY_RAD * (abs(self._filter.output[VX]) + 0.5)
        reports = [(c.kind, filter_.report(c)) for c in self._channels if c.is_used(filter_.now_s)]
        return any(kind == lib.HL_HEADING and report.test_ratio > 1 for kind, report in reports) and any(
            kind == lib.HL_MAP_VELOCITY and hypot(*report.innovation) > limit_mps for kind, report in reports
        )

    def _is_stuck(self, channel: Channel) -> bool:
        unchanged_s = channel.time_s - channel.changed_s
        return channel.kind != lib.HL_MAP_VELOCITY and unchanged_s > max(_STUCK_S / 2, 4 * channel.period_s)

    def _convict(self, charge: Charge, since_s: float, cost: float, statements: Sequence[Statement]) -> bool:
        filter_, (cause, group) = self._filter, charge
        self._verdicts[charge] = 0
        was_fused = any(filter_.report(self._channels[index]).accepted_s > since_s for index in group)
        since_s -= _STUCK_S / 2
        for channel in (self._channels[index] for index in group):
            if cause == "sign":
                channel.verdict = f"its sign is opposite to the other sensors'; {_SIGN_CURES[channel.kind]}"
            elif cause == "stuck":
                channel.verdict = _stuck_words(channel)
            else:
                channel.verdict = (
                    f"at odds with the other sensors by {cost**0.5:.1f}σ; the limit is {_AGREES**0.5:.1f}σ"
                )
            filter_.retract(since_s, channel)
            if channel.kind == lib.HL_GYRO and cause != "odd":
                for state in channel.errors:
                    filter_.forget(since_s, state)
        if not was_fused or self._channels[group[0]].kind in (lib.HL_HEADING, lib.HL_MAP_VELOCITY):
            return False
        # The fault was at work before it showed, and for longer than the history if the verdict was slow.
        misled_s = 0.3 + max(filter_.now_s - since_s - REACH_S, 0.0)
        speed_mps = max((abs(s.value) for s in statements if s.weights and any(s.weights[:2])), default=0.0)
        turn_radps = max((abs(s.value) for s in statements if s.weights and not any(s.weights[:2])), default=0.0)
        turn_radps = max(turn_radps, abs(filter_.output[YAW_RATE]))
        for state, sigma in (
            (X, speed_mps * misled_s),
            (Y, speed_mps * misled_s),
            (YAW, min(turn_radps * misled_s, 0.5)),
        ):
            filter_.loosen(since_s, state, sigma)
        filter_.loosen(since_s, VX, speed_mps)
        filter_.loosen(since_s, YAW_RATE, turn_radps)
        if self._channels[group[0]].kind != lib.HL_GYRO:
            filter_.forget(since_s, filter_.layout.slip)
        return True

    def _hear_appeal(
        self, charge: Charge, statements: Sequence[Statement], trusted: Sequence[Statement], cost: float
    ) -> None:
        cause, group = charge
        own = [s for s in statements if s.channel and s.channel.index in group]
        if not own:
            return
        with_own, _ = misfit([*trusted, *own])
        stuck = [s.channel.index for s in (*trusted, *own) if s.channel and self._is_stuck(s.channel)]
        is_mistaken = cause == "odd" and stuck and not set(group) <= set(stuck)
        if is_mistaken and misfit(_without([*trusted, *own], stuck))[0] < _QUIET < with_own:
            self._acquit(charge)  # It takes a while to see that a sensor is stuck, and this one was blamed before.
            return
        if with_own - cost > _AGREES or (cause == "stuck" and all(self._is_stuck(self._channels[i]) for i in group)):
            self._verdicts[charge] = 0
            for channel in (self._channels[index] for index in group):
                if self._is_stuck(channel) and cause != "sign":  # The verdict may have come before that could be seen.
                    channel.verdict = _stuck_words(channel)
        elif cause != "sign" or misfit([*trusted, *_turned(own, group)])[0] - with_own > _AGREES:
            self._verdicts[charge] += 1
        if self._verdicts[charge] >= _RECOVERY_HEARINGS:
            self._acquit(charge)

    def _acquit(self, charge: Charge) -> None:
        del self._verdicts[charge]
        for index in charge[1]:
            self._channels[index].verdict = ""
