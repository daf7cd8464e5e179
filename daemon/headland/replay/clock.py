"""Ticks for input that has none of its own."""

from collections.abc import Iterable, Iterator, Sequence
from math import ceil

from headland.errors import InputError
from headland_hal.measurements import Reading

MAX_GAP_S = 3600.0
MAX_SPAN_S = 7 * 86_400.0
MAX_MEAN_STEP_S = 5.0

Tick = tuple[float, list[Reading]]
Arrival = tuple[float, Sequence[Reading]]


def longest_span_s(samples: int) -> float:
    """What so many samples may cover. It keeps the output in proportion to the input."""
    return min(MAX_GAP_S + samples * MAX_MEAN_STEP_S, MAX_SPAN_S)


def on_the_beat(arrivals: Iterable[Arrival], rate_hz: float, name: str) -> Iterator[Tick]:
    """Ticks at whole multiples of the period, each with what arrived up to its time and no later."""
    beat, now_s, start_s = None, 0.0, 0.0
    batch: list[Reading] = []
    for count, (time_s, readings) in enumerate(arrivals):
        if beat is None:
            beat = ceil(time_s * rate_hz) - 1
            beat += beat / rate_hz < time_s
            now_s, start_s = beat / rate_hz, time_s
        if abs(time_s - now_s) > MAX_MEAN_STEP_S:
            _check_step(name, now_s, time_s, time_s - start_s, count)
        while time_s > now_s:
            yield now_s, batch
            beat += 1
            now_s, batch = beat / rate_hz, []
        batch += readings
    if beat is not None:
        yield now_s, batch


def _check_step(name: str, from_s: float, to_s: float, span_s: float, samples: int) -> None:
    if abs(to_s - from_s) > MAX_GAP_S:
        raise InputError(
            f"{name}: time jumps from {from_s:.3f} s to {to_s:.3f} s, and the limit for a gap is {MAX_GAP_S:g} s; "
            "mend that time, or split the input there"
        )
    if span_s > longest_span_s(samples):
        raise InputError(f"{name}: {samples} samples cover {span_s:.0f} s, which is too few; give times in seconds")
