"""Build and boot an emulated arm64 board, install the service on it as a user would, and mistreat it.

The board is Debian with real systemd and SocketCAN under QEMU, made from this machine's apt sources.
It needs a Debian host and a checkout, and installs the host packages that are missing.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import msgspec

from headland.errors import HeadlandError, InputError
from headland_hil.board import host, machine
from headland_hil.board.debian import System
from headland_hil.board.wheels import build_wheels


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--source", type=Path, default=Path(), metavar="DIR", help="the checkout (default: here)")
    parser.add_argument(
        "--work", type=Path, metavar="DIR", help="keeps the guest and its console.log (default: SOURCE/build/board)"
    )
    parser.add_argument("--timeout", type=int, default=1800, metavar="S", help="for the guest's run (default: 1800)")
    parser.add_argument("--json", action="store_true", help="print each result as a line of JSON")


def run(args: argparse.Namespace) -> int:
    source = args.source.resolve()
    if not (source / "systemd/headland.service").is_file():
        raise InputError(f"{source} is not a Headland checkout; run this in one, or name one with --source")
    if not 0 < args.timeout <= 86_400:
        raise InputError(f"--timeout is {args.timeout}; give 1 to 86400 seconds")
    work = (args.work or source / "build/board").resolve()
    try:
        work.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create {work}: {error.strerror}; name another folder with --work") from error
    if subprocess.run([source / "systemd/need-packages.sh", *host.PACKAGES], check=False).returncode:
        raise HeadlandError("the host packages could not be installed")

    started_s = time.monotonic()

    def announce(stage: str) -> None:
        print(f"[{time.monotonic() - started_s:3.0f} s] {stage}", file=sys.stderr, flush=True)

    system = System(work / "arm64-system")
    if not system.is_built():
        announce("Fetching and unpacking Debian for arm64")
        system.build()
    results = []
    with tempfile.TemporaryDirectory(dir=work) as scratch:
        wheels, disk = Path(scratch, "wheels"), Path(scratch, "disk.img")
        announce("Cross-compiling the C core and collecting wheels")
        build_wheels(source, system.root, wheels)
        machine.make_disk(system, source, wheels, disk)
        announce("Booting and installing; the first result takes a few minutes")
        for result in machine.boot(system, disk, work / "console.log", args.timeout):
            results.append(result)
            text = f"{'ok  ' if result.passed else 'FAIL'} {result.check}: {result.detail}"
            print(msgspec.json.encode(result).decode() if args.json else text, flush=True)
    failed = sum(not result.passed for result in results)
    announce(f"{len(results) - failed} checks passed and {failed} failed. The journal is in {work / 'console.log'}")
    return 0 if results and not failed else 1
