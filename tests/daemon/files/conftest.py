import csv
from math import cos, degrees, radians, sin
from types import SimpleNamespace

import pytest

from headland.cli import main

ROBOT = """
[vehicle]
preset = "differential"
track_m = 0.5

[loop]
rate_hz = 20

[sensors.gps]
driver = "csv"
use = ["gnss"]
latency_error_s = 0.001

[sensors.imu]
driver = "csv"
use = ["gyro"]

[sensors.motors]
driver = "csv"
use = ["wheels"]
"""
RADIUS_M, SPEED_MPS = 20.0, 2.0


def on_the_circle(time_s):
    """Latitude, longitude and yaw of a robot that starts east from 45 N 7 E and turns left."""
    yaw_rad = time_s * SPEED_MPS / RADIUS_M
    east_m, north_m = RADIUS_M * sin(yaw_rad), RADIUS_M * (1 - cos(yaw_rad))
    return 45 + degrees(north_m / 6_367_381.8), 7 + degrees(east_m / 6_388_838.3 / cos(radians(45))), yaw_rad


def write_circle(folder, duration_s):
    folder.mkdir()
    fast, slow = [k / 20 for k in range(duration_s * 20 + 1)], [k / 5 for k in range(duration_s * 5 + 1)]
    fixes = "".join("{},{:.9f},{:.9f},4,{}\n".format(t, *on_the_circle(t)[:2], 1_750_000_000 + t) for t in slow)
    (folder / "gnss.csv").write_text("t,lat_deg,lon_deg,fix,utc_s\n" + fixes)
    (folder / "imu.csv").write_text("t,gz\n" + "".join(f"{t},{0.1 + 1e-4 * sin(99 * t):.6f}\n" for t in fast))
    wheels = (f"{t},{1.975 + 1e-3 * sin(77 * t):.5f},{2.025 + 1e-3 * cos(55 * t):.5f}\n" for t in fast)
    (folder / "wheels.csv").write_text("t,v_left,v_right\n" + "".join(wheels))


@pytest.fixture
def circle(tmp_path, monkeypatch):
    """drive/ and robot.toml in the working folder."""
    monkeypatch.chdir(tmp_path)
    write_circle(tmp_path / "drive", 40)
    (tmp_path / "robot.toml").write_text(ROBOT)
    return SimpleNamespace(folder=tmp_path / "drive", truth=on_the_circle, write=write_circle, robot=ROBOT)


@pytest.fixture
def headland(capsys):
    def run(*words):
        status = main([str(word) for word in words])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def read_csv():
    def read(path):
        with open(path, newline="") as file:  # noqa: PTH123
            return list(csv.DictReader(file))

    return read
