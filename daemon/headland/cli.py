"""The `headland` command. Only the chosen subcommand's module is imported, which keeps start-up short."""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Mapping, Sequence

from headland.errors import HeadlandError

COMMANDS = {
    "init": "write a short configuration for a vehicle and its devices",
    "check": "validate a configuration and say what can be observed with it",
    "probe": "listen to each sensor and show its rate and values, or what is wrong",
    "run": "run the estimator",
    "status": "ask a running estimator how it is",
    "monitor": "watch a running estimator in the terminal",
    "echo": "print a running estimator's messages as JSON lines",
    "set-pose": "tell a running estimator where the robot is",
    "set-origin": "move the origin of a running estimator's map",
    "clear-calibration": "make a running estimator forget what it has learnt",
    "keygen": "make keys for use over a network",
    "replay": "run the estimator on a drive folder, a recording or a CAN log",
    "decode": "print the measurements in a device's log as JSON lines",
    "calibrate": "find latencies, noise and geometry from a recorded drive",
    "report": "write an HTML report on a recorded drive",
}
_INTERRUPTED = 130


def dispatch(program: str, purpose: str, package: str, commands: Mapping[str, str], argv: Sequence[str] | None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # An ASCII terminal cannot show "°" or "σ".
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog=program, description=purpose)
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    try:
        for name, summary in commands.items():
            subparser = subparsers.add_parser(name, help=summary, formatter_class=argparse.RawDescriptionHelpFormatter)
            if words[:1] == [name]:
                module = importlib.import_module(f"{package}.{name.replace('-', '_')}")
                subparser.description = module.__doc__
                module.add_arguments(subparser)
                subparser.set_defaults(run=module.run)
        args = parser.parse_args(words)
        return int(args.run(args))
    except HeadlandError as error:
        print(f"{program}: {error}", file=sys.stderr)
        return error.exit_status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or Python complains as it flushes at exit.
        return 0
    except KeyboardInterrupt:
        return _INTERRUPTED


def main(argv: Sequence[str] | None = None) -> int:
    return dispatch("headland", "State estimator for outdoor wheeled robots.", "headland.commands", COMMANDS, argv)
