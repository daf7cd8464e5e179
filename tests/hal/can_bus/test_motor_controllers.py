"""ODrive, VESC, CANopen and AgileX, on example frames whose values were worked out apart from the drivers."""

from math import tau
from struct import pack

import pytest

from headland_hal.errors import SettingsError

LEFT = {"left": {"node": 1}}
VESC = {"left": {"node": 5, "poles": 14}}
PDO = {"wheels": LEFT, "tpdo1": [0x60410010, 0x606C0020], "velocity_unit": "rpm"}


def test_odrive_rate_is_geared_and_reversed(bus):
    assert bus("odrive", firmware="0.6", wheels=LEFT).values("029#00004841000000C0") == [
        ("WheelRate", "left", -2 * tau)
    ]
    geared = bus("odrive", firmware="0.5", wheels={"left": {"node": 1, "gear_ratio": 8, "reverse": True}})
    assert geared.values("029#00004841000000C0") == [("WheelRate", "left", tau / 4)]
    assert geared.values("049#00004841000000C0") == []


def test_odrive_efforts_and_commands(bus):
    wheels = {"left": {"node": 1, "gear_ratio": 4, "reverse": True}}
    host = bus("odrive", firmware="0.5", wheels=wheels, effort="torque_command", command="position")
    assert (
        host.values("02E#0000003F") == host.values("02E#0000003F00000000") == [("MotorEffort", "left", "torque_nm", -2)]
    )
    assert host.values("02C#0000803EE8030CFE") == [("WheelCommand", "left", -tau / 4)]
    plain = bus("odrive", firmware="0.5", wheels=wheels)
    assert plain.values("034#" + pack("<ff", 9, 3).hex()) == [("MotorEffort", "left", "current_a", -3)]
    assert plain.values("02D#" + pack("<ff", 2, 0).hex()) == [("WheelCommand", "left", -tau / 2)]
    assert plain.values("03C#" + pack("<ff", 1.5, 0).hex()) == []  # An ADC voltage on 0.5.
    new = bus("odrive", firmware="0.6", wheels=wheels, effort="torque")
    assert new.values("03C#" + pack("<ff", 9, 1.5).hex()) == [("MotorEffort", "left", "torque_nm", -6)]


def test_one_odrive_heartbeat_is_healthy_on_0_6_and_an_encoder_error_on_0_5(bus):
    assert bus("odrive", firmware="0.6", wheels=LEFT).values("021#0000000008000100") == []
    old = bus("odrive", firmware="0.5", wheels=LEFT)
    assert old.values("021#0000000008000100") == [("DeviceStatus", "left", "encoder error")]
    assert old.values("029#00004841000000C0") == []
    assert 'firmware = "0.6"' in old.hints()
    assert old.values("021#0000000008000080") == [("DeviceStatus", "left", "")]
    assert old.values("029#00004841000000C0")


def test_odrive_error_names_are_those_of_its_firmware(bus):
    beat = "021#0002000001000000"
    assert bus("odrive", firmware="0.6", wheels=LEFT).send(beat)[0].fault == "undervoltage, axis error 0x200"
    assert bus("odrive", firmware="0.5", wheels=LEFT).send(beat)[0].fault == "axis error 0x200"
    assert (
        bus("odrive", firmware="0.5", wheels=LEFT, idle_is_fault=True).send("021#0000000001000000")[0].fault == "idle"
    )


def test_odrive_0_5_zeros_are_no_standstill_before_closed_loop_or_after_a_reboot(bus):
    axis, zeros = bus("odrive", firmware="0.5", wheels=LEFT), "029#" + "00" * 8
    axis.send("021#0000000001000000")
    assert axis.values(zeros) == []
    assert "closed loop" in axis.hints()
    axis.send("021#0000000008000000")
    assert axis.values(zeros) == [("WheelRate", "left", 0)]
    axis.send("029#00004841000000C0")
    assert axis.values(zeros) == axis.values(zeros) == []


@pytest.mark.parametrize("speed", [float("nan"), float("inf"), 1e20])
def test_odrive_nan_and_absurd_rates_are_counted(bus, speed):
    axis = bus("odrive", firmware="0.6", wheels=LEFT)
    assert axis.send("029#" + pack("<ff", 1, speed).hex()) == []
    assert axis.driver.dropped == 1
    assert "left rate" in axis.driver.last_drop


def test_odrive_with_extended_ids(bus):
    axis = bus("odrive", firmware="0.5", wheels={"left": {"node": 0x100}}, extended_ids=True)
    assert axis.values("00002009#00004841000000C0") == [("WheelRate", "left", -2 * tau)]


def test_vesc_status_1(bus):
    motor = bus("vesc", wheels=VESC)
    rate = ("WheelRate", "left", -428.57 * tau / 60)
    assert motor.values("00000905#FFFFF4480034FF06") == [rate, ("MotorEffort", "left", "current_a", -5.2)]
    assert motor.values("00000905#FFFFF448FFCCFF06") == [rate, ("MotorEffort", "left", "current_a", 5.2)]  # Braking.
    assert motor.values("00000905#0000000000340001") == [("WheelRate", "left", 0)]  # The torque's sign is unknown.


def test_vesc_status_4_reports_heat(bus):
    assert bus("vesc", wheels=VESC, hot_c=35.3).values("00001005#01600119000D2328") == []
    motor = bus("vesc", wheels=VESC, hot_c=35.1)
    assert motor.values("00001005#01600119000D2328") == [("DeviceStatus", "left", "hotter than 35.1 °C")]
    assert motor.values("00001005#01590119000D2328") == []
    assert motor.values("00001005#01190119000D2328") == [("DeviceStatus", "left", "")]


def test_vesc_status_5_counts_42_to_a_turn_of_14_poles(bus):
    motor = bus("vesc", wheels=VESC, speed_from="tachometer")
    for turns in (-28, -29):
        motor.send("00001B05#" + pack(">ihh", turns * 42, 365, 0).hex(), 0.2)
    assert motor.values("00001B05#FFFFFB14016D0000", 0.2) == [("WheelRate", "left", -5 * tau)]


def test_canopen_examples(bus):
    drive = bus("canopen", **PDO)
    assert drive.values("701#05") == []
    assert drive.values("481#370224FAFFFF") == []  # TPDO 4 is not mapped.
    fourth = bus("canopen", wheels=LEFT, tpdo4=PDO["tpdo1"], velocity_unit="rpm")
    assert fourth.values("481#370224FAFFFF") == [("WheelRate", "left", -25 * tau)]
    assert drive.values("081#1032050000000000") == [("DeviceStatus", "left emergency", "voltage error 0x3210")]
    assert drive.values("080#") == []
    assert drive.values("081#0000000000000000") == [("DeviceStatus", "left emergency", "")]
    assert drive.driver.dropped == 0


def test_canopen_units_and_unwanted_objects(bus):
    settings = {"velocity_unit": "counts/s", "velocity_scale": 10, "counts_per_turn": 1000, "rated_torque_nm": 2}
    wheels = {"left": {"node": 3, "gear_ratio": 5}}
    drive = bus("canopen", wheels=wheels, tpdo2=[0x60610008, 0x606C0020, 0x60770010], **settings)
    assert drive.values("283#" + pack("<bih", 3, 500, -250).hex()) == [
        ("WheelRate", "left", tau),
        ("MotorEffort", "left", "torque_nm", -2.5),
    ]


def test_canopen_states(bus):
    drive = bus("canopen", **PDO)
    assert drive.values("181#000000000000") == []  # Not ready: its zero is no reading.
    assert "pre-operational" in drive.send("701#7F")[0].fault
    assert "master must start it" in drive.hints()
    assert [found.fault for found in drive.send("181#080000000000")[:2]] == ["", "the drive is in its fault state"]
    assert drive.send("081#0573010000000000")[0].fault == "sensor error 0x7305"
    assert drive.values("181#080000000000") == []
    recovered = drive.values("181#37023C000000")
    assert recovered == [
        ("DeviceStatus", "left", ""),
        ("DeviceStatus", "left emergency", ""),
        ("WheelRate", "left", tau),
    ]


def test_canopen_position_wraps_and_a_boot_message_restarts_it(bus):
    drive = bus("canopen", wheels=LEFT, tpdo1=[0x60640020], counts_per_turn=1000)
    rates = [drive.values("181#" + pack("<I", 2**31 - 450 + 100 * n).hex(), 0.1) for n in range(9)]
    assert rates[2:] == [[("WheelRate", "left", tau)]] * 7
    drive.send("701#00", 0)
    assert drive.values("181#" + pack("<I", 2**31 + 450).hex(), 0.1) == []


def test_agilex_hunter_real_frames(bus):
    base = bus("agilex", model="hunter", motors={"rr": {"number": 2}})
    assert base.values("211#00000103000000B1") == []
    assert base.values("221#000000000000FFFF") == [
        ("WheelSpeed", "center", 0, True),
        ("Steering", "inner", -0.001, False),
    ]
    assert base.values("252#0000000700FFFB77") == [("MotorEffort", "rr", "current_a", 0.7)]
    assert base.values("211#01000103000000B1") == [("DeviceStatus", "base", "emergency stop")]
    assert base.values("211#02000103004000B1") == [("DeviceStatus", "base", "fault 0x0040")]


def test_agilex_scout_sides_come_from_its_odometer(bus):
    base = bus("agilex", model="scout")
    for left_mm, right_mm in ((37, -2), (-13, 8)):
        base.send("311#" + pack(">ii", left_mm, right_mm).hex(), 0.1)
    assert base.values("311#FFFFFFC100000012", 0.1) == [
        ("WheelSpeed", "left", -0.5, True),
        ("WheelSpeed", "right", 0.1, True),
    ]
    assert base.values("221#01F4006400000000") == []
    assert base.values("111#01F4FF9C00000000") == [("MotionCommand", 0.5, -0.1)]
    assert bus("agilex", model="scout", speed_from="body").values("221#01F4006400000000") == [
        ("WheelSpeed", "center", 0.5, True)  # And no steering angle of zero.
    ]


def test_agilex_ranger_wheels(bus):
    base = bus("agilex", model="ranger", wheel_order=["fl", "fr", "rr", "rl"], reverse_steering=True)
    words = pack(">4h", 100, 200, -300, 400).hex()
    expected = list(zip(["fl", "fr", "rr", "rl"], [0.1, 0.2, -0.3, 0.4], strict=True))
    assert base.values("281#" + words) == [("WheelSpeed", name, value, True) for name, value in expected]
    assert base.values("271#" + words) == [("Steering", name, -value, False) for name, value in expected]


@pytest.mark.parametrize(
    ("name", "settings", "frames", "hint"),
    [
        ("odrive", {"firmware": "0.6", "wheels": LEFT}, ["061#00", "089#00"], "frames seen from node ids 3, 4"),
        ("odrive", {"firmware": "0.6", "wheels": LEFT}, ["021#0000000008000000"], "encoder_msg_rate_ms"),
        ("vesc", {"wheels": VESC}, ["00000305#00000000"], "status frames are switched off"),
        ("vesc", {"wheels": VESC}, ["00001005#01600119000D2328"], "Status 1 is switched off"),
        ("vesc", {"wheels": VESC}, ["0000092A#FFFFF4480034FF06"], "node ids 42"),
        ("canopen", PDO, ["701#05"], "no SYNC"),
        ("canopen", PDO, ["181#3702"], "has 2 bytes, but 6 are mapped"),
        ("canopen", PDO, ["702#05", "183#00"], "node ids 2, 3"),
        ("agilex", {"model": "scout"}, ["151#0000000000000000"], "protocol 1"),
        ("agilex", {"model": "scout"}, ["221#0000000000000000"], 'speed_from = "body"'),
    ],
)
def test_hints(bus, name, settings, frames, hint):
    device = bus(name, **settings)
    for frame in frames:
        device.send(frame)
    assert hint in device.hints()


@pytest.mark.parametrize(
    ("name", "settings", "key"),
    [
        ("odrive", {"firmware": "0.6", "wheels": {}}, "wheels"),
        ("odrive", {"firmware": "0.6", "wheels": LEFT | {"right": {"node": 1}}}, "wheels.right.node"),
        ("odrive", {"firmware": "0.6", "wheels": {"left": {"node": 64}}}, "wheels.left.node"),
        ("odrive", {"firmware": "0.5", "wheels": LEFT, "effort": "torque"}, "effort"),
        ("vesc", {"wheels": {"left": {"node": 1, "poles": 7}}}, "wheels.left.poles"),
        ("canopen", PDO | {"tpdo1": [0x60410010]}, "tpdo1"),
        ("canopen", PDO | {"tpdo1": [0x606C]}, "tpdo1"),
        ("canopen", PDO | {"tpdo1": [0x606C0010]}, "tpdo1"),
        ("canopen", PDO | {"tpdo2": [0x60640020] * 3}, "tpdo2"),
        ("canopen", PDO | {"tpdo2": [0x60640020], "tpdo_ids": [0x180] * 4}, "tpdo_ids"),
        ("canopen", PDO | {"velocity_unit": None}, "velocity_unit"),
        ("canopen", PDO | {"velocity_unit": "counts/s"}, "counts_per_turn"),
        ("agilex", {"model": "ranger", "wheel_order": ["fl"] * 4}, "wheel_order"),
    ],
)
def test_impossible_settings_name_their_key(bus, name, settings, key):
    with pytest.raises(SettingsError) as refusal:
        bus(name, **settings)
    assert refusal.value.key == key
