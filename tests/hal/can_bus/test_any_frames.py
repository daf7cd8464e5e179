"""What holds for every CAN driver, whatever it is sent."""

import pickle
import random
from math import isfinite

import msgspec
import pytest

from headland_hal.measurements import DeviceStatus
from headland_hal.records import CanFrame, LinkState

LEFT = {"left": {"node": 1}}
PDO = {"wheels": LEFT, "velocity_unit": "rpm", "counts_per_turn": 100, "rated_torque_nm": 1}
DBC = {"left": {"rate": "Wheel1.Rate", "faults": ["Status1.Fault"]}, "right": {"position": "Motor4.Count"}}
ODRIVE = ["02D#0000003F00000000", "034#0000003F0000003F", "021#0000000008000000", "029#00004841000000C0"]
CANOPEN = ["701#05", "081#0000000000000000"]
SYSTEM = "211#00000103000000B1"
# A driver, its settings, and good frames of each kind that it reads. The last of them gives a measurement.
CASES = {
    "dbc": ("dbc", {"wheels": DBC}, ["381#00", "284#0100000000000000", "181#E803DC0510271027"]),
    "odrive 0.5": ("odrive", {"firmware": "0.5", "wheels": LEFT}, ODRIVE),
    "odrive 0.6": ("odrive", {"firmware": "0.6", "wheels": LEFT}, ODRIVE),
    "vesc": (
        "vesc",
        {"wheels": {"left": {"node": 5, "poles": 14}}},
        ["00001005#01600119000D2328", "00000905#FFFFF4480034FF06"],
    ),
    "vesc tachometer": (
        "vesc",
        {"wheels": {"left": {"node": 5, "poles": 14}}, "speed_from": "tachometer"},
        ["00001B05#FFFFFB14016D0000"],
    ),
    "canopen": ("canopen", PDO | {"tpdo1": [0x60410010, 0x606C0020, 0x60770010]}, [*CANOPEN, "181#370224FAFFFF0100"]),
    "canopen position": ("canopen", PDO | {"tpdo1": [0x60640020]}, [*CANOPEN, "181#24FAFFFF"]),
    "scout": (
        "agilex",
        {"model": "scout"},
        [SYSTEM, "221#000000000000FFFF", "111#0000000000000000", "311#FFFFFFC100000012"],
    ),
    "hunter": ("agilex", {"model": "hunter"}, [SYSTEM, "221#000000000000FFFF"]),
    "ranger": (
        "agilex",
        {"model": "ranger"},
        [SYSTEM, "221#000000000000FFFF", "271#0001000200030004", "281#0001000200030004"],
    ),
    "isobus": ("isobus", {}, ["0CFE48F0#DC0540E20100FFFD", "0CFE49F0#DC0540E20100FFFD"]),
    "j1939": (
        "j1939",
        {},
        [
            "08F02D80#007D327DD58080FF",
            "0CF02980#00007E00807C000A",
            "18FF6A80#E880D0844079FFFF",
            "0CF02A80#007D007D0082C00A",
        ],
    ),
    "nmea2000": (
        "nmea2000",
        {},
        ["09F113CC#FFD4E10000FFFFFF", "09F119CC#FF725AFAF7FF04FF", "09F112CC#FF725AFF7FFF7FFC"],
    ),
}
every_driver = pytest.mark.parametrize(("name", "settings", "good"), CASES.values(), ids=CASES)


def settle(device, good):
    """The last frame's values in the third round, which is the first in which a counter can give any."""
    for _ in range(3):
        device.time_s += 0.1
        found = [device.values(text, after_s=0) for text in good][-1]
    return found


def noise(rng, time_s, good):
    name = rng.choice(good).split("#")[0]
    can_id, extended = (int(name, 16), len(name) == 8) if rng.random() < 0.8 else (rng.getrandbits(11), False)
    size = rng.choice([8, 8, 8, rng.randint(0, 8), 64])
    data = bytes(rng.choice([0, 0x7F, 0x80, 0xFE, 0xFF, rng.getrandbits(8)]) for _ in range(size))
    return CanFrame(time_s, can_id, data, extended, rng.random() < 0.03, rng.random() < 0.03)


@every_driver
def test_no_frames_crash_it_or_keep_it_from_the_next_good_ones(bus, name, settings, good):
    expected = settle(bus(name, **settings), good)
    assert expected
    device, rng = bus(name, **settings), random.Random(7)
    for _ in range(60):
        frames = []
        for _ in range(rng.randint(1, 100)):
            device.time_s += rng.choice([0, 0, 0.001, 0.06, -0.01])
            frames.append(noise(rng, device.time_s, good))
            for found in device.driver.decode(frames[-1]):
                assert all(isfinite(value) for value in msgspec.structs.astuple(found) if isinstance(value, float))
        assert all(isinstance(hint, str) for hint in device.driver.hints([LinkState(0.0), *frames]))
        assert settle(device, good) == [tuple(getattr(v, "expected", v) for v in found) for found in expected]


@every_driver
def test_short_remote_and_error_frames_are_counted_and_give_nothing(bus, name, settings, good):
    device, can_id = bus(name, **settings), good[-1].split("#")[0]
    assert not device.send(f"{can_id}#0102")
    assert not device.send(f"{can_id}#")
    assert not device.send(good[-1], remote=True)
    assert not device.send(good[-1], error=True)
    assert device.driver.dropped == 4


@every_driver
def test_other_devices_frames_are_no_fault(bus, name, settings, good):
    device, (can_id, data) = bus(name, **settings), good[-1].split("#")
    same_number_other_length = f"{int(can_id, 16):08X}" if len(can_id) == 3 else f"{int(can_id, 16) & 0x7FF:03X}"
    assert not device.send(f"{same_number_other_length}#{data}")
    assert not device.send("7FF#00")
    assert device.driver.dropped == 0
    assert device.hints()


@every_driver
def test_good_traffic_gives_no_hint_drop_or_fault(bus, name, settings, good):
    device = bus(name, **settings)
    assert not [found for text in good * 5 for found in device.send(text) if isinstance(found, DeviceStatus)]
    assert (device.hints(), device.driver.dropped) == ("", 0)


@every_driver
def test_a_pickled_driver_carries_on_alike(bus, name, settings, good):
    device, rng = bus(name, **settings), random.Random(3)
    settle(device, good)
    stored = pickle.dumps(device.driver)
    assert b"cantools" not in stored
    copy = pickle.loads(stored)
    for step in range(300):
        frame = noise(rng, device.time_s + 0.03 * step, good)
        assert copy.decode(frame) == device.driver.decode(frame)
