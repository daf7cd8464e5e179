"""No bytes, however split, crash a decoder, give a wild value or keep it from the next good message."""

import pickle
import random
import struct
from math import inf, isfinite

import msgspec
import pytest

from headland_hal.layouts import IioChannel, IioLayout
from headland_hal.records import Chunk, LinkState
from headland_hal.transports.slcan import parse_lines

SEEDS = range(300)
BODIES = [
    "GPGGA,{t},4807.038,N,01131.000,E,1,08,0.9,545.4,M,46.9,M,,",
    "GPRMC,{t},A,4807.038,N,01131.000,E,2.0,84.4,150625,,,A",
    "GNGNS,{t},4807.038,N,01131.000,E,AN,08,0.9,545.4,46.9,,",
    "GPGLL,4807.038,N,01131.000,E,{t},A,A",
    "GPVTG,84.4,T,,M,2.0,N,3.7,K,A",
    "GPGST,{t},1,,,,0.5,0.6,3",
    "GPGSA,A,3,1,2,3,,,,,,,,,,2,1,2",
    "GPZDA,{t},15,06,2025,,",
    "HCHDG,1.0,2.5,W,4.0,E",
    "GNTHS,10,A",
    "TIROT,5,A",
    "VDVBW,,,V,2.9,-0.1,A",
]
ODD_FIELDS = ["", "nan", "inf", "-1", "1e400", "9" * 40, "0", ".", "-", " ", "A", "N", "235960", "0000", "1_0", "9999"]
RATE = bytes.fromhex("55 52 00 00 00 00 A4 00 00 00 4B")
PUSHED = {"version": 1, "kind": "pose", "x_m": 1.0, "y_m": 2.0, "sigma_m": 0.1, "age_s": 0.1}
CHANNELS = {"anglvel_z": IioChannel(0, "<H", 12, 4, scale=0.001), "timestamp": IioChannel(8, "<Q", 64)}
LAYOUT = msgspec.json.encode(IioLayout(16, CHANNELS, {}, monotonic=False))


def damaged(rng, good):
    data = bytearray(good)
    for _ in range(rng.randrange(1, 5)):
        start = rng.randrange(len(data) + 1)
        data[start : start + rng.randrange(4)] = rng.randbytes(rng.randrange(4))
    return rng.choice(
        [bytes(data), good[: rng.randrange(len(good))], rng.randbytes(rng.randrange(400)), good[:3] * 200]
    )


def pieces(rng, data):
    cuts = sorted(rng.sample(range(len(data)), rng.randrange(min(len(data), 40))))
    return [data[start:end] for start, end in zip([0, *cuts], [*cuts, len(data)], strict=True)]


def decoded(decoder, chunks, time_s=7.0):
    out = []
    for chunk in chunks:
        out += decoder.decode(Chunk(time_s, chunk))
    out += decoder.flush(inf)
    for value in (value for measurement in out for value in msgspec.structs.astuple(measurement)):
        assert not isinstance(value, float) or isfinite(value)
    decoder.hints([Chunk(time_s, chunk) for chunk in chunks])
    return out


@pytest.mark.parametrize("name", ["nmea", "witmotion", "ops243"])
def test_streams(driver, nmea, name):
    # Plain lines have no start mark, so the radar's next good message is the next whole line.
    good = {"nmea": nmea(BODIES[0].format(t="120000")), "witmotion": RATE, "ops243": b'\n"mps",1.25\r\n'}[name]
    similar = nmea(BODIES[0].format(t="115959")) if name == "nmea" else good
    (wanted,) = decoded(driver(name), [good])
    for seed in SEEDS:
        rng = random.Random(seed)
        data = b"".join(damaged(rng, similar) for _ in range(rng.randrange(1, 6))) + good
        whole, split = driver(name), driver(name)
        out = decoded(whole, [data])
        assert out[-1] == wanted, seed
        assert decoded(split, pieces(rng, data)) == out and split.dropped == whole.dropped, seed


def test_sentences_with_sound_checksums_and_wild_fields_and_times(driver, nmea):
    for seed in SEEDS:
        rng, receiver = random.Random(seed), driver("nmea", use_variation=True)
        for step in range(30):
            fields = rng.choice(BODIES).format(t=f"{rng.choice([0, 12, 23]):02}595{rng.randrange(4)}").split(",")
            for _ in range(rng.randrange(3)):
                fields[rng.randrange(1, len(fields))] = rng.choice(ODD_FIELDS)
            kept = fields[: rng.choice([99, 99, rng.randrange(1, 9)])]
            for fix in (*receiver.decode(Chunk(step / 3, nmea(",".join(kept)))), *receiver.flush(step / 3 + 0.1)):
                assert "null" not in msgspec.json.encode([v for v in msgspec.structs.astuple(fix) if v]).decode()
        receiver = pickle.loads(pickle.dumps(receiver))
        fix = decoded(receiver, [nmea(BODIES[0].format(t="060000"))], time_s=20)[-1]
        assert fix.lat_deg == pytest.approx(48.1173), seed


@pytest.mark.parametrize("name", ["nmea", "witmotion", "ops243"])
@pytest.mark.parametrize("filler", [b"A", b"$GPGGA,", b"\x55", b"1", b"{"])
def test_an_endless_line_is_not_kept(driver, name, filler):
    decoder = driver(name)
    decoded(decoder, [filler, *[filler[-1:] * 4096] * 8])
    assert len(pickle.dumps(decoder)) < 2500


@pytest.mark.parametrize("encode", [msgspec.json.encode, msgspec.msgpack.encode])
def test_push(driver, encode):
    push = driver("push")
    (wanted,) = decoded(push, [encode(PUSHED)])
    odd = [None, [], {}, "x", -1, 2**63, 1e308, True, b"x"]
    for seed in SEEDS:
        rng = random.Random(seed)
        wild = encode(PUSHED | {rng.choice([*PUSHED, "source", "time_s"]): rng.choice(odd)})
        deep = rng.choice([b'{"a":' + b"[" * 4000, b"\x81\xa1a" + b"\x91" * 4000, b'{"age_s":' + b"9" * 999 + b"}"])
        assert decoded(push, [damaged(rng, encode(PUSHED)), wild, deep, encode(PUSHED)])[-1] == wanted


def test_iio(driver):
    imu = driver("iio")
    for seed in SEEDS:
        rng = random.Random(seed)
        for layout in (damaged(rng, LAYOUT), LAYOUT):
            imu.link_changed(LinkState(0, "", layout))
            out = decoded(imu, [rng.randbytes(rng.choice([5, 16, 64])), struct.pack("<h6xq", -16, 0)])
        assert out[-1].z_radps == -0.001


def test_pulses(driver, gpio_event):
    radar = driver("pulses")
    for seed in SEEDS:
        rng = random.Random(seed)
        good = gpio_event(seed + 0.0, 0) + gpio_event(seed + 0.1, 13)
        out = decoded(radar, [rng.randbytes(rng.choice([0, 7, 48, 96])), good], time_s=seed + 0.1)
        assert out[-1].speed_mps == pytest.approx(1.0) and all(0 <= it.speed_mps <= 100 for it in out)


def test_slcan_lines():
    good = b"T0CFE49F08DC0540E20100FFFD"
    for seed in SEEDS:
        frames = parse_lines([damaged(random.Random(seed), good), good], 1.0)
        assert [frame.data for frame in frames if not frame.error][-1].hex() == "dc0540e20100fffd"
