import io
import json
from pathlib import Path

import pytest

from headland.config import load, parse
from headland.config.starter import DEVICES, PRESETS, starter
from headland_hal.devices import driver_names


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def typing(monkeypatch, *answers):
    keyboard = io.StringIO("".join(f"{answer}\n" for answer in answers))
    keyboard.isatty = lambda: True
    monkeypatch.setattr("sys.stdin", keyboard)


@pytest.mark.parametrize("preset", PRESETS)
def test_every_device_loads_on_every_vehicle(headland, preset):
    for kind in DEVICES:
        config = parse(starter(preset, [(kind, None), ("nmea", None), ("nmea-compass", None)], {}))
        assert len(config.sensors) == 3 and config.vehicle.preset == preset
    assert headland("init", "--preset", preset).status == 0
    assert load("robot.toml").vehicle.preset == preset


def test_every_driver_is_offered():
    assert {device.driver for device in DEVICES.values()} >= set(driver_names())


def test_options_fill_a_short_file(headland):
    devices = ["--device", "vesc=/dev/ttyACM1", "--device", 'witmotion=/dev/a"b@9600', "--device", "nmea=gps:2947"]
    headland("init", "--track", "0,55", "--wheel-radius", "0.13", "--antenna", "-0.2", "0", "1.1", *devices)
    config = load("robot.toml")
    motors, imu, gps = config.sensors.values()
    assert (config.vehicle.track_m, config.vehicle.wheel_radius_m, gps.fusing.position_m) == (
        0.55,
        0.13,
        (-0.2, 0, 1.1),
    )
    assert (motors.link.can_interface, imu.link.port, imu.link.baud, gps.link.tcp) == (
        "slcan",
        '/dev/a"b',
        9600,
        "gps:2947",
    )
    assert len(config.text.splitlines()) < 25


def test_on_a_terminal_it_asks_until_the_answer_will_do(headland, monkeypatch):
    typing(monkeypatch, "tank", "Skid steer", "iio", "agilex, nmea", "can1", "", "58", "0.58", "", "0.1 0 0.5")
    done = headland("init")
    config = load("robot.toml")
    assert (config.vehicle.preset, config.vehicle.track_m, config.sensors["base"].link.can) == (
        "skid_steer",
        0.58,
        "can1",
    )
    assert 'the preset is "tank"' in done.err and "no sensor measures position" in done.err and "is 58.0" in done.err
    assert "wheelbase_m = 0.8  # EXAMPLE" in config.text


def test_nothing_is_written_on_a_mistake_or_over_a_file(headland, monkeypatch):
    for words in (["--device", "iio"], ["--device", "lidar"], ["--track", "nan"], ["--out", "no/robot.toml"]):
        assert headland("init", *words).status == 2
    typing(monkeypatch, "car")
    assert headland("init").status == 2
    assert not Path("robot.toml").exists()
    Path("robot.toml").write_text("mine")
    assert headland("init", "--no-questions").status == 2
    assert Path("robot.toml").read_text() == "mine"


def test_check_tells_what_a_receiver_adds(headland):
    headland("init", "--device", "odrive", "--out", "blind.toml")
    headland("init", "--device", "odrive", "--device", "nmea")
    blind, seeing = (json.loads(headland("check", name, "--json").out) for name in ("blind.toml", "robot.toml"))
    assert {"position", "wheel size"} <= blind["not_observed"].keys() & seeing["observed"].keys()
    shown = headland("check", "--config", "blind.toml").out
    assert "position" in shown.partition("It will not know")[2] and "EXAMPLE still marks line 5, 6" in shown
    assert max(map(len, shown.splitlines())) < 80


def test_check_refuses_a_bad_file_and_doubts_a_cut_one(headland):
    done = headland("check", "robot.toml", "--json")
    assert (done.status, json.loads(done.out)["valid"]) == (2, False) and "no such file" in done.err
    Path("robot.toml").write_text('[sensors.gps]\ndriver = "nmea"\nport = "/dev/ttyS0"\nbaud = 1152')
    assert "line 4, `baud = 1152`, has no line end" in headland("check", "robot.toml").out
