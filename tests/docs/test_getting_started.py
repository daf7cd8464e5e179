"""docs/getting-started.md, step by step, with the bench's devices on ptys in place of the page's."""

import json
import signal
import subprocess
import tempfile
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import pytest

from headland.client import Client
from headland.config import load
from headland_hal.records import LinkState
from headland_hil import virtual
from headland_hil.realtime.ports import Pty
from headland_hil.trial import Trial, drive

from .manual import PATIENCE_S, blocks, commands, run, shell_in

PAGE = "docs/getting-started.md"
PLACES = ("can0", "/dev/ttyUSB0", "/dev/ttyACM0")


@contextmanager
def driving(config):
    stop, trial = threading.Event(), Trial(duration_s=3600)

    def play(ports):
        start_s = time.monotonic()
        for state, records in virtual.traffic(config, trial, drive(config, trial)):
            if stop.wait(max(start_s + state.time_s - time.monotonic(), 0)):
                return
            for key, record in records:
                if not isinstance(record, LinkState):
                    ports[key].send(record)

    with ExitStack() as stack:
        keys = {sensor.link.key for sensor in config.sensors.values()}
        ports = {key: stack.enter_context(closing(Pty(Path(key.partition(":")[2])))) for key in keys}
        player = threading.Thread(target=play, args=(ports,))
        player.start()
        stack.callback(player.join)
        stack.callback(stop.set)
        yield


@contextmanager
def running(command, folder):
    """Until it is aided. It ends by Ctrl-C."""
    with subprocess.Popen(f"exec {command}", **shell_in(folder)) as daemon:
        try:
            give_up_s = time.monotonic() + PATIENCE_S
            with Client(f"ipc://{folder}/headland/estimates", max_age_s=30) as client:
                while client.latest(30).mode != "aided":
                    assert time.monotonic() < give_up_s
                    time.sleep(0.1)
            yield
        finally:
            daemon.send_signal(signal.SIGINT)
    assert daemon.returncode == 0


@pytest.fixture
def folder():
    with tempfile.TemporaryDirectory() as name:  # Short, since it holds sockets.
        yield Path(name)


@pytest.mark.slow
def test_from_init_to_the_service_s_configuration(folder):
    lines = [line for block in blocks(PAGE, "sh", "console") for line in commands(block)]
    init, check, probe, start, monitor, echo, *afterwards = (
        line for line in lines[:-1] if line.startswith(("headland ", "mv ", "rm "))
    )
    for number, place in enumerate(PLACES):
        assert place in init
        init = init.replace(place, f"{folder}/link{number}")
    run(init, folder)
    assert "after driving a little" in run(check, folder)
    robot = folder / "robot.toml"
    robot.write_text(robot.read_text() + blocks(PAGE, "toml")[0])

    with driving(load(robot)):
        assert "3 of 3 sensors are working" in run(probe, folder)
        with running(start, folder):
            assert "fused" in run(monitor, folder)
            assert json.loads(run(echo, folder))["mode"] == "aided"
            (folder / "client.py").write_text(*blocks("docs/wire.md", "python"))
            assert any(run("python client.py", folder).startswith("aided ") for _ in range(10))  # It may be busy.

    for line in afterwards:
        run(line, folder)
    assert "Findings" in (folder / "report.html").read_text("utf-8")
    assert load(robot).sensors.keys() == {"motors", "imu", "gps"}
