"""The dbc driver, against cantools' own decoder and on awkward files."""

import random
from math import pi, radians, tau
from struct import pack

import cantools
import pytest

from headland_hal.devices._dbc_file import MAX_DBC_BYTES, Field
from headland_hal.errors import SettingsError

HEAD = 'VERSION ""\nNS_ :\nBS_:\nBU_: N\n'
VENDOR = (
    HEAD
    + """
BO_ 291 Drive: 8 N
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" N
 SG_ Left m0 : 15|16@0- (0.5,0) [-3000|3000] "rpm" N
 SG_ Right m1 : 15|16@0- (0.5,0) [-3000|3000] "rpm" N
 SG_ Angle : 24|12@1+ (0.1,-200) [0|0] "°" N
 SG_ Ticks : 40|16@1+ (1,0) [0|0] "" N
BO_ 2566844926 Vehicle: 8 N
 SG_ Speed : 8|16@1+ (0.00390625,0) [0|250.996] "km/h" N
 SG_ Angle : 24|8@1+ (1,0) [0|0] "deg" N
VAL_ 291 Angle 4095 "SNA" ;
"""
)


@pytest.fixture
def vendor(bus, tmp_path):
    def build(content=None, **settings):
        (tmp_path / "vendor.dbc").write_bytes(VENDOR.encode() if content is None else content)
        return bus("dbc", dbc_file=str(tmp_path / "vendor.dbc"), **settings)

    return build


def test_fields_equal_cantools_for_any_place_size_order_and_type():
    rng = random.Random(1)
    for _ in range(600):
        size, big, is_float = rng.choice([4, 8, 12, 64]), rng.random() < 0.5, rng.random() < 0.2
        bits = rng.choice([32, 64][: 1 + (size > 4)]) if is_float else rng.randint(1, min(64, size * 8))
        first = rng.randint(0, size * 8 - bits)
        start = first // 8 * 8 + 7 - first % 8 if big else first
        text = f'{HEAD}BO_ 1 M: {size} N\n SG_ S : {start}|{bits}@{int(not big)}{rng.choice("+-")} (1,0) [0|0] "" N\n'
        text += f"SIG_VALTYPE_ 1 S : {bits // 32};\n" * is_float
        message, data = cantools.database.load_string(text, "dbc").messages[0], rng.randbytes(size)
        raw = Field(message, message.signals[0]).raw(int.from_bytes(data, "little"), int.from_bytes(data, "big"))
        assert repr(raw) == repr(message.decode(data, scaling=False)["S"])


def test_api2_frames(bus):
    wheel = {"rate": "Wheel1.Rate", "voltage": "Wheel1.Voltage", "steering": "Wheel1.Steering"}
    wheel |= {"steering_command": "Wheel1.SteeringReference", "faults": ["Status1.Fault"]}
    caster = {"steering": "Swivel", "rate": "Caster.Rate"}
    robot = bus("dbc", wheels={"fl": wheel, "c": caster}, speed_command="Speed", yaw_rate_command="YawRate")
    assert robot.driver.default_roles() == ("wheels", "steering", "motors", "command")
    assert robot.values("181#" + pack("<4h", -1000, 1500, 2000, -32768).hex()) == [
        ("WheelRate", "fl", -2),
        ("Steering", "fl", 0.2, False),
        ("MotorEffort", "fl", "voltage_v", 1.5),
    ]
    assert robot.values("190#" + pack("<3h", -5000, 0, 500).hex()) == [
        ("WheelRate", "c", 1),
        ("Steering", "c", -0.5, False),
    ]
    assert robot.values("100#" + pack("<2h", 700, -500).hex()) == [("MotionCommand", 0.7, -0.1)]
    assert "no Status1 (0x381) came" in robot.hints()
    assert robot.values("381#02") == [("DeviceStatus", "fl Fault", "overheated")]
    assert robot.values("381#02") == []
    assert robot.values("381#63") == [("DeviceStatus", "fl Fault", "code 99")]
    assert robot.values("381#00") == [("DeviceStatus", "fl Fault", "")]
    assert (robot.driver.dropped, robot.hints()) == (0, "")


def test_multiplexing_gearing_and_range(vendor):
    robot = vendor(wheels={"left": {"rate": "Left", "gear_ratio": 10, "reverse": True}, "right": {"rate": "Right"}})
    assert robot.values("123#0004B00000000000") == [("WheelRate", "left", -tau)]
    assert robot.values("123#01FF880000000000") == [("WheelRate", "right", -tau)]
    assert robot.values("123#0204B00000000000") == []
    assert robot.driver.dropped == 0
    assert robot.values("123#007FFF0000000000") == []
    assert robot.driver.dropped == 1


def test_not_available_codes_scale_and_offset(vendor):
    steering = {"signal": "Drive.Angle", "scale": -pi / 180 / 16, "offset": 0.01, "not_available": [0]}
    robot = vendor(wheels={"center": {"steering": steering, "rate": {"signal": "Left", "not_available": [0xFFFF]}}})
    assert robot.values("123#00FFFF100E000000") == [("Steering", "center", radians(-10) + 0.01, False)]
    assert robot.values("123#00FFFFFF0F000000") == robot.values("123#00FFFF0000000000") == []


def test_a_j1939_file_matches_by_pgn_and_source(vendor):
    robot = vendor(wheels={"center": {"speed": "Speed"}}, source=0x31)
    assert robot.values("0CFEF131#FF0024FFFFFFFFFF") == [("WheelSpeed", "center", 10, True)]
    assert robot.values("18FEF100#FF0024FFFFFFFFFF") == robot.values("18FEF131#FFFFFFFFFFFFFFFF") == []


def counter(vendor, **signal):
    robot = vendor(wheels={"left": {"position": {"signal": "Ticks", "scale": tau / 4096, **signal}}})
    return lambda ticks, after_s=0.02: robot.send("123#0900000000" + pack("<Hx", ticks).hex(), after_s)


@pytest.mark.parametrize(("wrap", "step"), [(None, 41), (None, -41), (4096, 41), (4096, -41)])
def test_a_counter_wraps_either_way(vendor, wrap, step):
    count = counter(vendor, **({"wrap": wrap} if wrap else {}))
    rates = [found.rate_radps for n in range(3001) for found in count((7 + n * step) % (wrap or 65536))]
    assert len(rates) > 990
    assert rates == pytest.approx([step / 4096 * tau / 0.02] * len(rates))


@pytest.mark.parametrize("step", [0, 41])
def test_no_motion_is_inferred_from_a_reboot_or_a_jump(vendor, step):
    rng = random.Random(step)
    count, ticks, rates = counter(vendor), 1000, []
    for _ in range(200):
        for _ in range(rng.randint(15, 20)):
            ticks += step
            rates += [found.rate_radps for found in count(ticks % 65536)]
        ticks = rng.choice([0, ticks + rng.randint(300, 65000)])
        rates += [found.rate_radps for found in count(ticks % 65536, rng.choice([0.02, 0.02, 1.5]))]
    assert len(rates) > 500
    assert rates == pytest.approx([step / 4096 * tau / 0.02] * len(rates))


def test_a_small_jump_after_a_short_silence_moves_nothing(vendor):
    count = counter(vendor)
    found = [count(300) for _ in range(20)] + [count(2, after_s=0.4)] + [count(2) for _ in range(20)]
    assert {each.rate_radps for batch in found for each in batch} == {0}


@pytest.mark.parametrize(
    "content",
    [
        VENDOR.encode("cp1252"),
        VENDOR.encode("utf-8-sig"),
        VENDOR.encode("utf-16"),
        VENDOR.replace("\n", "\r\n").encode(),
    ],
    ids=["cp1252", "bom", "utf16", "crlf"],
)
def test_files_as_people_save_them(vendor, content):
    robot = vendor(content, wheels={"center": {"steering": "Drive.Angle"}})
    assert robot.values("123#0000003408000000") == [("Steering", "center", radians(10), False)]


@pytest.mark.parametrize(
    ("wheel", "words"),
    [
        ({"rate": "Drive.Lfet"}, 'wheels.left.rate .* did you mean "Drive.Left"'),
        ({"steering": "Angle"}, "which 2 messages have"),
        ({"position": "Ticks"}, "no unit .* scale = 1.0"),
        ({"rate": "Speed"}, "the unit 'km/h'"),
        ({"rate": "Left", "speed": "Speed"}, "count twice"),
        ({"rate": {"signal": "Left", "scale": 0}}, "scale is 0"),
        ({}, "maps no signal"),
    ],
)
def test_bad_mappings_are_explained(vendor, wheel, words):
    with pytest.raises(SettingsError, match=words):
        vendor(wheels={"left": wheel})


def test_a_damaged_file_works_or_is_refused(vendor):
    rng, refused = random.Random(2), 0
    for _ in range(250):
        text = list(VENDOR)
        for _ in range(2):
            at = rng.choice([n for n, letter in enumerate(text) if letter in "0123456789mM+-"])
            text[at] = rng.choice(["0", "1", "9", "99999", "m", "M", "-", "e999", "0M", ""])
        try:
            robot = vendor("".join(text).encode(), wheels={"left": {"rate": "Left", "steering": "Drive.Angle"}})
        except SettingsError:
            refused += 1
            continue
        for found in robot.send("123#00" + rng.randbytes(63).hex()):
            assert abs(getattr(found, "rate_radps", 0)) <= 500
    assert 20 < refused < 230


def test_bad_files_are_explained(bus, vendor, tmp_path):
    for content, words in (
        (b"\x00\xff not a DBC", "not valid DBC"),
        (b" " * (MAX_DBC_BYTES + 1), "over 8 MiB"),
        (VENDOR.replace("Drive: 8", "Drive: 2").encode(), "impossible"),
    ):
        with pytest.raises(SettingsError, match=words):
            vendor(content, wheels={"left": {"rate": "Left"}})
    with pytest.raises(SettingsError, match="not a file"):
        bus("dbc", dbc_file=str(tmp_path))
