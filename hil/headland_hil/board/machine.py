"""Putting the disk together, booting it under QEMU, and reading the results off its console."""

import os
import shutil
import subprocess
import threading
from collections.abc import Iterator
from pathlib import Path

import msgspec

from headland.errors import HeadlandError
from headland_hil.board.debian import System
from headland_hil.board.guest import END, RESULT
from headland_hil.board.host import run, write

_UNIT = """[Unit]
Wants=multi-user.target
After=multi-user.target
SuccessAction=poweroff-force
FailureAction=poweroff-force

[Service]
WorkingDirectory=/srv
ExecStart=/usr/bin/python3 -u -m guest.checks
StandardOutput=tty
TTYPath=/dev/ttyAMA0
"""
_MASKED = ("serial-getty@ttyAMA0", "getty-static", "systemd-binfmt", "systemd-firstboot")


class Result(msgspec.Struct, frozen=True):
    check: str
    passed: bool
    detail: str


def make_disk(system: System, source: Path, wheels: Path, disk: Path) -> None:
    tree = disk.with_suffix(".tree")
    run("cp", "--archive", "--link", system.root, tree)
    shutil.copytree(Path(__file__).parent / "guest", tree / "srv/guest")
    shutil.copytree(source / "systemd", tree / "srv/headland/systemd")
    shutil.copytree(source / "docs", tree / "srv/headland/docs")
    shutil.move(wheels, tree / "srv/wheels")
    write(tree / "etc/systemd/system/checks.service", _UNIT)
    for name in _MASKED:
        (tree / f"etc/systemd/system/{name}.service").symlink_to("/dev/null")
    # The receiver's driver stays unloaded until the service is up, as if its cable were out.
    write(tree / "etc/modprobe.d/unplugged.conf", "blacklist ftdi_sio\n")
    shutil.copy(source / "systemd/examples/70-headland.rules", tree / "etc/udev/rules.d")
    run("chmod", "-R", "a+rX", tree)
    as_root = ("fakeroot",) if os.geteuid() else ()
    run(*as_root, "mke2fs", "-q", "-t", "ext4", "-d", tree, disk, "2G")
    shutil.rmtree(tree)


def boot(system: System, disk: Path, console_log: Path, timeout_s: float) -> Iterator[Result]:
    """Yield each check's result as the guest reports it. Fails unless the guest gets to the end of them."""
    command = _qemu_command(system, disk)
    ended = False
    with (
        console_log.open("wb", buffering=0) as log,
        subprocess.Popen(
            command, cwd=disk.parent, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        ) as qemu,
    ):
        assert qemu.stdout
        timer = threading.Timer(timeout_s, qemu.kill)
        timer.start()
        try:
            for line in qemu.stdout:
                log.write(line)
                _, found, report = line.partition(RESULT.encode())
                if found:
                    yield msgspec.json.decode(report, type=Result)
                ended = ended or END.encode() in line
        finally:
            timer.cancel()
            qemu.kill()
    if not ended:
        raise HeadlandError(f"the guest stopped early or took over {timeout_s:.0f} s (--timeout); see {console_log}")


def _qemu_command(system: System, disk: Path) -> list[str]:
    options = [
        ("-machine", "virt"),
        ("-cpu", "cortex-a72"),
        ("-m", "1024"),
        # Guest time counts instructions, so that a busy host cannot trip a watchdog or age a measurement.
        ("-icount", "shift=0"),
        ("-display", "none"),
        ("-serial", "stdio"),
        ("-kernel", str(system.kernel)),
        ("-initrd", str(system.initramfs)),
        ("-append", "console=ttyAMA0 rw quiet panic=-1 cryptomgr.notests systemd.unit=checks.service"),
        ("-drive", f"file={disk.name},format=raw,if=virtio,cache=unsafe"),
        # A null-modem cable from a UART, on which the simulated receiver talks, to a USB adapter.
        ("-chardev", "socket,id=near,path=cable,server=on,wait=off"),
        ("-chardev", "socket,id=far,path=cable"),
        ("-device", "pci-serial,chardev=near"),
        ("-device", "qemu-xhci"),
        ("-device", "usb-serial,chardev=far,always-plugged=on"),
    ]
    return ["qemu-system-aarch64", "-nodefaults", "-no-reboot", *(word for option in options for word in option)]
