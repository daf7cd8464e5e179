"""The C filter against filterpy's, on the same model."""

from collections.abc import Callable, Iterator

from headland_hil.bench import yardstick
from headland_hil.bench.figure import MICRO, Figure, Run, compared, cpu_s, in_turn

USUAL_STATES = 16
_TARGETS = {USUAL_STATES: 250.0, 6: 150.0}


def step_timer(side: type[yardstick.Ours | yardstick.Theirs], states: int, steps: int) -> Callable[[], float]:
    """It gives the microseconds of one prediction and update."""
    ukf, batch = side(states), yardstick.readings(states, steps)
    ukf.run(batch[:3])  # numpy and scipy import some parts on first use.
    return lambda: cpu_s(lambda: ukf.run(batch)) / steps * MICRO


def measure(run: Run) -> Iterator[Figure]:
    our_steps, their_steps = run.amount((20_000, 100), (1000, 5))  # About equally long.
    for states, target in _TARGETS.items():
        timers = step_timer(yardstick.Ours, states, our_steps), step_timer(yardstick.Theirs, states, their_steps)
        ours_us, theirs_us = in_turn(run, run.amount(51, 1), *timers)
        name = f"C predict and update, {states} states, {yardstick.ROWS} rows"
        yield compared(name, ours_us, "µs", "filterpy", theirs_us, "faster", target)
