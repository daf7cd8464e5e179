"""The `headland-hil` command."""

from collections.abc import Sequence

from headland.cli import dispatch

COMMANDS = {
    "demo": "drive the simulated API II robot along crop rows, steered by the daemon",
    "run": "run scenario files, in virtual time or against the daemon",
    "soak": "run for many simulated hours with random faults",
    "papers": "reproduce the experiments of the four papers",
    "bench": "measure speed and memory beside their baselines",
    "board": "build and boot an emulated arm64 board, and test the service on it",
}


def main(argv: Sequence[str] | None = None) -> int:
    return dispatch("headland-hil", "Headland's test bench.", "headland_hil.commands", COMMANDS, argv)
