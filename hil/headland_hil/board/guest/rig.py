"""The service under test, the robot that feeds it and one subscriber that listens throughout."""

import json
import math
import os
import pwd
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from . import robot

Message = dict[str, Any]
Found = TypeVar("Found")

HERE = Path(__file__).parent
INSTALLED = Path("/opt/headland/current")
CONFIG = Path("/etc/headland/robot.toml")
MEMBER = "pilot"  # A user whom the installer adds to the group.
POSITION_LIMIT_M = 0.3
_YAW_LIMIT_RAD = math.radians(5)
_PATIENCE_S = 30.0  # Of guest time, which a busy host does not use up.


class CheckFailed(Exception):
    pass


def expect(holds: object, complaint: str) -> None:
    if not holds:
        raise CheckFailed(complaint)


def wait_for(what: str, probe: Callable[[], Found | None]) -> Found:
    deadline_s = time.monotonic() + _PATIENCE_S
    while not (found := probe()):
        expect(time.monotonic() < deadline_s, f"waited {_PATIENCE_S:.0f} s for {what}")
        time.sleep(0.2)
    return found


def start(*words: str | Path, user: str = "root", stderr: int | None = None) -> subprocess.Popen[str]:
    account = pwd.getpwnam(user)
    return subprocess.Popen(
        words,
        user=account.pw_uid,
        group=account.pw_gid,
        extra_groups=os.getgrouplist(user, account.pw_gid),
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
    )


def run(*words: str | Path, user: str = "root", status: int = 0) -> str:
    process = start(*words, user=user, stderr=subprocess.STDOUT)
    output = process.communicate()[0].strip()
    expect(process.returncode == status, f"{' '.join(map(str, words))} exited with {process.returncode}: {output}")
    return output


def unit(name: str) -> str:
    """One of the service's properties."""
    return run("systemctl", "show", "--value", "--property", name, "headland")


def position_error_m(estimate: Message) -> float:
    return math.dist((estimate["x_m"], estimate["y_m"]), robot.pose(estimate["time_s"])[:2])


def is_good(estimate: Message) -> bool:
    if estimate["mode"] != "aided" or estimate["yaw_rad"] is None:
        return False
    yaw_error_rad = math.remainder(estimate["yaw_rad"] - robot.pose(estimate["time_s"])[2], math.tau)
    return position_error_m(estimate) < POSITION_LIMIT_M and abs(yaw_error_rad) < _YAW_LIMIT_RAD


class Rig:
    def __init__(self) -> None:
        self.estimates: list[Message] = []
        self.healths: list[Message] = []
        run("systemd-sysusers", "--inline", f"u {MEMBER}")
        run("ip", "link", "add", "can0", "up", "type", "vcan")
        self.robot = subprocess.Popen([sys.executable, "-m", robot.__name__])

    def subscribe(self) -> None:
        subscriber = start(INSTALLED / "bin/python", "-I", HERE / "subscriber.py", user=MEMBER)

        def collect() -> None:
            for message in map(json.loads, subscriber.stdout or ()):
                (self.estimates if "seq" in message else self.healths).append(message)

        threading.Thread(target=collect, daemon=True).start()

    def estimate(self, what: str, wanted: Callable[[Message], bool]) -> Message:
        """Wait for such an estimate, made from now on."""
        return _next(self.estimates, what, wanted)

    def health(self, what: str, wanted: Callable[[Message], bool]) -> Message:
        return _next(self.healths, what, wanted)

    def sensors_become(self, state: str, *names: str) -> None:
        self.health(f"{names} to be {state}", lambda health: all(health["sensors"][n]["state"] == state for n in names))

    def settled(self) -> Message:
        """Wait until every sensor is fused and the estimate is at the truth."""
        self.sensors_become("fused", "gnss", "wheels", "gyro")
        return self.estimate("an aided estimate near the truth", is_good)

    def unbroken_since(self, first: Message) -> list[Message]:
        """The estimates from `first` on, which must come from one run with none lost."""
        since = [estimate for estimate in self.estimates if estimate["time_s"] >= first["time_s"]]
        expect({estimate["run_id"] for estimate in since} == {first["run_id"]}, "the service restarted")
        expect([e["seq"] - first["seq"] for e in since] == list(range(len(since))), "estimates were lost")
        return since


def _next(messages: list[Message], what: str, wanted: Callable[[Message], bool]) -> Message:
    since_s, seen = time.monotonic(), len(messages)
    return wait_for(what, lambda: next((m for m in messages[seen:] if m["time_s"] > since_s and wanted(m)), None))
