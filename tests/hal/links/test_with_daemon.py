"""Links that the bench's ptys do not cover, against the real `headland run` in a process of its own."""

import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import pytest
import zmq
from pytest import approx

from headland.client import Client
from headland.messages import Estimate, Health

VEHICLE = '[vehicle]\npreset = "differential"\ntrack_m = 0.5\nwheel_radius_m = 0.1\n'


@pytest.fixture
def daemon(folder):
    with ExitStack() as stack:

        def start(sensors, prelude=""):
            endpoint = f"ipc://{folder}/estimates"
            (folder / "robot.toml").write_text(f'{VEHICLE}[publish]\nendpoint = "{endpoint}"\n{sensors}')
            program = f"{prelude}\nfrom headland.cli import main\nraise SystemExit(main())"
            process = subprocess.Popen([sys.executable, "-c", program, "run", "--config", folder / "robot.toml"])
            stack.callback(process.wait)
            stack.callback(process.kill)
            client = stack.enter_context(Client(endpoint))

            def until(kind, wanted):
                end_s, last = time.monotonic() + 60, None
                while time.monotonic() < end_s and process.poll() is None:
                    if isinstance(message := client.receive(0.2), kind) and wanted(last := message):
                        return message
                raise AssertionError(f"exit status {process.poll()}, and last came {last}")

            return until

        yield start


def fused(*names):
    return lambda health: all(health.sensors[name].state == "fused" for name in names)


@pytest.mark.parametrize("mode", ["buffered", "polled"])
def test_iio_and_pulses(daemon, iio_device, gpio_chip, repeat, mode):
    imu, start_s, counted = iio_device(), time.monotonic(), [0]
    imu.set(in_anglvel_z_raw=188)

    def send(count):
        rate = 188 + count % 3 - 1  # 0.2 rad/s
        with suppress(BlockingIOError):
            imu.sample(rate)
        with (imu.folder / "in_anglvel_z_raw").open("r+") as file:
            file.write(str(rate))
        edges = int((time.monotonic() - start_s) * 195)
        for edge in range(counted[0], edges):
            gpio_chip.edge(start_s + edge / 195 + edge % 7 * 1e-5, edge)
        counted[0] = edges

    repeat(send)
    until = daemon(
        f'[sensors.imu]\ndriver = "iio"\niio = "mpu6050"\niio_root = "{imu.root}"\n'
        f'iio_mode = "{mode}"\nuse = ["gyro"]\n'
        f'[sensors.radar]\ndriver = "pulses"\ngpio = "{gpio_chip.path}"\nline = 17\n',
        gpio_chip.PATCH,
    )
    until(Health, fused("imu", "radar"))
    until(Estimate, lambda it: (abs(it.vx_mps), it.yaw_rate_radps) == approx((1.5, 0.2), abs=0.03))


def test_push(daemon, folder, repeat):
    until = daemon(
        f'[sensors.camera]\ndriver = "push"\nlisten = "ipc://{folder}/push"\nsource = "camera"\n'
        f'[sensors.pilot]\ndriver = "push"\nlisten = "ipc://{folder}/push"\nsource = "pilot"\nuse = ["command"]\n'
    )
    camera = {"version": 1, "source": "camera", "kind": "velocity", "yaw_rate_radps": -0.1}
    pilot = {"version": 1, "source": "pilot", "kind": "motion_command", "speed_mps": 0.8, "yaw_rate_radps": -0.1}
    sender = zmq.Context.instance().socket(zmq.PUSH)
    sender.linger = 0
    sender.connect(f"ipc://{folder}/push")

    def send(count):
        with suppress(zmq.Again):
            for message in (camera | {"vx_mps": 0.8 + count % 3 / 1000}, pilot, camera | {"vx_mps": 1e9}):
                sender.send_json(message, zmq.DONTWAIT)

    repeat(send)
    health = until(Health, fused("camera"))
    assert health.sensors["camera"].dropped and not health.sensors["pilot"].dropped
    until(Health, lambda it: it.sensors["pilot"].state != "waiting")
    until(Estimate, lambda it: (it.vx_mps, it.yaw_rate_radps) == approx((0.8, -0.1), abs=0.02))


def test_gpsd_fed_by_gpsfake(daemon, folder, free_port, data_dir):
    if not os.access("/usr/bin/gpsfake", os.X_OK):
        pytest.skip("gpsd and gpsd-clients are not installed")
    until = daemon(f'[sensors.gps]\ndriver = "nmea"\ntcp = "127.0.0.1:{free_port}"\n')
    until(Health, lambda it: "nothing listens" in it.sensors["gps"].reason)
    log = data_dir / "captures/gpsd-nmea/nmea-rtk.log"
    fake = subprocess.Popen(
        ["/usr/bin/gpsfake", "-q", "-P", str(free_port), "-c", "0.05", log],
        env=os.environ | {"TMPDIR": str(folder), "PATH": "/usr/sbin:/usr/bin"},
        start_new_session=True,
    )
    try:
        until(Health, fused("gps"))
        estimate = until(Estimate, lambda it: it.lat_deg is not None)
    finally:
        os.killpg(fake.pid, signal.SIGTERM)
        fake.wait()
    assert (estimate.lat_deg, estimate.lon_deg) == approx((41.57497, -93.75057), abs=1e-4)
    until(Health, lambda it: f"127.0.0.1:{free_port}" in it.sensors["gps"].reason)
