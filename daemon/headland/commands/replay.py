"""Run the estimator on recorded input, and write one row for each tick."""

import argparse
from pathlib import Path

from headland import replay
from headland.config import load
from headland.files.output import replacing
from headland.replay.table import write_csv


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="INPUT")
    parser.add_argument("--config", type=Path, metavar="FILE", required=True)
    parser.add_argument("--out", type=Path, metavar="FILE", required=True)


def run(args: argparse.Namespace) -> int:
    config = load(args.config)
    with replacing(args.out, [args.config]) as file:
        write_csv(replay.estimates(args.input, config), file)
    return 0
