"""What the emulators of motor controllers share."""

from collections.abc import Iterator
from math import inf, tau
from typing import Any, NamedTuple

from headland_hil.sensors.sample import Sample


class Shaft(NamedTuple):
    """A wheel's readings as its motor has them: before the gearbox, and in the motor's own direction."""

    turns: float
    turns_per_s: float
    command_turns_per_s: float
    voltage_v: float
    current_a: float
    torque_nm: float


def shafts(wheels: dict[str, Any], sample: Sample) -> Iterator[tuple[Any, Shaft]]:
    """Each configured wheel's settings, with its shaft."""
    for name, settings in wheels.items():
        if wheel := sample.wheels.get(name):
            sign = -1 if settings.reverse else 1
            gain = sign * settings.gear_ratio / tau
            motion = (gain * wheel.turned_rad, gain * wheel.rate_radps, gain * wheel.command_radps)
            effort = (sign * wheel.voltage_v, sign * wheel.current_a, sign * wheel.torque_nm / settings.gear_ratio)
            yield settings, Shaft(*motion, *effort)


class Beat:
    """Paces the frames that are sent less often than the rest."""

    def __init__(self, period_s: float) -> None:
        self._period_s, self._last_s = period_s, -inf

    def due(self, time_s: float) -> bool:
        if time_s - self._last_s < self._period_s - 1e-9:
            return False
        self._last_s = time_s
        return True


def wrapped(count: float) -> int:
    """As a signed 32-bit counter holds it."""
    return (round(count) + 2**31) % 2**32 - 2**31
