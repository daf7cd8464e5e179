"""CAN logs as python-can, candump, PEAK and Vector write them, and as people then damage them."""

import gzip
import random
import tracemalloc

import can
import pytest

from headland_hal.can_logs import CanLogError, read_can_buses, read_can_log
from headland_hal.records import CanFrame

LOG = "(1.000000) can0 029#00004841000000C0\n(1.500000) can0 0CFE49F0#DC05\n"
FRAMES = [CanFrame(1.0, 0x29, bytes.fromhex("00004841000000C0")), CanFrame(1.5, 0x0CFE49F0, b"\xdc\x05", True)]


@pytest.fixture
def read(tmp_path):
    def frames(content, **options):
        (tmp_path / "bus.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        return list(read_can_log(tmp_path / "bus.txt", **options))

    return frames


def written(path, count):
    """Random frames, and the bytes of the log that python-can makes of them."""
    rng, frames = random.Random(5), []
    with can.Logger(path) as logger:
        for n in range(count):
            extended, remote = rng.random() < 0.5, rng.random() < 0.05 and path.suffix != ".trc"
            can_id, data = rng.getrandbits(29 if extended else 11), b"" if remote else rng.randbytes(rng.randint(0, 8))
            frames.append((can_id, data, extended, remote))
            flags = {"is_extended_id": extended, "is_remote_frame": remote}
            logger(can.Message(timestamp=1.7e9 + n / 100, arbitration_id=can_id, data=data, channel=0, **flags))
    return frames, path.read_bytes()


def untimed(frames):
    return [(frame.can_id, frame.data, frame.extended, frame.remote) for frame in frames]


every_format = pytest.mark.parametrize("suffix", [".log", ".asc", ".blf", ".trc"])


@every_format
@pytest.mark.parametrize("packed", [bytes, gzip.compress])
def test_what_python_can_writes_is_read_whatever_its_name(read, tmp_path, suffix, packed):
    expected, content = written(tmp_path / f"bus{suffix}", 300)
    frames = read(packed(content))
    assert untimed(frames) == expected
    assert [frame.time_s - frames[0].time_s for frame in frames] == pytest.approx(
        [n / 100 for n in range(300)], abs=1e-5
    )


@every_format
@pytest.mark.parametrize("packed", [bytes, gzip.compress])
def test_a_cut_file_gives_what_is_whole(read, tmp_path, suffix, packed):
    expected, content = written(tmp_path / f"bus{suffix}", 60)
    content = packed(content)
    for lost in range(1, 110):
        *whole, last = untimed(read(content[:-lost]))
        assert whole == expected[: len(whole)]
        assert len(whole) > 35
        assert expected[len(whole)][1].startswith(last[1])  # At worst a short frame, which drivers drop.


@every_format
def test_damage_gives_frames_or_a_clear_error(read, tmp_path, suffix):
    rng, (_, content), refused = random.Random(9), written(tmp_path / f"bus{suffix}", 20), 0
    for _ in range(150):
        damaged = bytearray(content)
        for _ in range(3):
            damaged[rng.randrange(len(damaged))] = rng.getrandbits(8)
        try:
            assert read(bytes(damaged))
        except CanLogError as error:
            assert "bus.txt: " in str(error)
            refused += 1
    assert refused > 10


@pytest.mark.parametrize(
    "content",
    [
        "# A comment\n\n" + LOG.replace("\n", "\n# more\n"),
        "pi@robot:~ $ candump -L can0\n" + LOG + "^C\n",
        LOG.replace("\n", " R\r\n"),
        LOG.rstrip(),
        LOG.lower(),
        LOG.replace(" can0 ", "\xa0\x1b[31mcan0\x1b[0m "),
        LOG.encode("utf-8-sig"),
        LOG.encode("utf-16"),
        LOG + "(2.000000) can0 029#000",
        LOG + "\0" * 10_000,
        " (001.000000)  can0  029   [8]  00 00 48 41 00 00 00 C0   '..HA....'\n"
        " (001.500000)  can0  0CFE49F0   [2]  DC 05\n",
        " (1970-01-01 00:00:01.000000)  can0  RX - -  029   [8]  00 00 48 41 00 00 00 C0\n"
        " (1970-01-01 00:00:01.500000)  can0  TX B -  0CFE49F0  [02]  DC 05\n",
        ";$FILEVERSION=1.1\n 1) 1000.0 Rx 0029 8 00 00 48 41 00 00 00 C0\n"
        " 2) 1200.0 Warng FFFFFFFF 4 00 00 00 08 BUSHEAVY\n"
        " 3) 1500.0 Tx 0CFE49F0 2 DC 05\n",
        "base hex timestamps relative\n 1.000000 1 29 Rx d 8 00 00 48 41 00 00 00 C0\n 0.250000 1 Statistic: D 0\n"
        " 0.250000 1 CFE49F0x Rx d 2 DC 05\n",
    ],
    ids=range(14),
)
def test_forms_of_the_same_two_frames(read, content):
    assert read(content) == FRAMES


@pytest.mark.parametrize(
    ("content", "error_class"),
    [
        ("(1.0) can0 20000040#0000000000000000\n", 0x40),
        ("(1.0) can0 20000004#0010000000000000\n", 0x04),
        (
            " (1.0) can0 20000040 [8] 00 00 00 00 00 00 00 00 ERRORFRAME\n\tbus-off\n\terror-counter-tx-rx{{0}{0}}\n",
            0x40,
        ),
        ("base hex timestamps absolute\n 1.000000 1 ErrorFrame\n", 0x80),
        (";$FILEVERSION=1.1\n 1) 1000.0 Error 0008 4 00 19 08 08\n", 0x80),
        (";$FILEVERSION=2.1\n;$COLUMNS=N,O,T,B,I,d,R,L,D\n 1 1000.000 ER 1 - Rx - 5 04 00 02 00 00\n", 0x80),
    ],
)
def test_error_frames_are_never_data(read, content, error_class):
    assert [(frame.can_id, frame.error, frame.extended) for frame in read(content)] == [(error_class, True, False)]


def test_buses_are_told_apart(tmp_path):
    (tmp_path / "two.log").write_text("(1.0) can0 001#00\n(1.1) can1 001##1AABB\n")
    assert [(bus, frame.data) for bus, frame in read_can_buses(tmp_path / "two.log")] == [
        ("can0", b"\0"),
        ("can1", b"\xaa\xbb"),
    ]


def test_a_log_without_times_serves_only_who_needs_none(read):
    assert read("  can0  123   [0]  remote request\n") == [CanFrame(0.0, 0x123, b"", remote=True)]
    with pytest.raises(CanLogError, match="no times"):
        read("  can0  123   [1]  00\n", need_times=True)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (LOG + "(2.0) can0 029#XY\x1b\n" + LOG, r"line 3 is '\(2.0\) can0 029#XY\\x1b'"),
        ("", "no CAN frame"),
        ("t,v\n0,1\n", "no CAN frame"),
        ("x" * 100_000, "line 1 is over 4096 characters"),
        (" (000.020000)  can0  123 [0]\n (000.010000)  can0  123 [0]\n", "line 2 goes back in time"),
        (";$FILEVERSION=9.9\n", "line 1 has TRC version '9.9'"),
        ("base hex timestamps absolute\n 1.0 1 Drive Rx d 1 00\n", "line 2 .* numeric id"),
        (b"\x1f\x8b" + bytes(50), "compression is damaged"),
        (b"LOGG", "BLF file is damaged"),
    ],
    ids=range(9),
)
def test_refusals_name_the_cause(read, content, words):
    with pytest.raises(CanLogError, match=words):
        read(content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(CanLogError, match=r"gone\.log: No such file"):
        next(read_can_log(tmp_path / "gone.log"))


def test_a_long_log_is_streamed(tmp_path):
    (tmp_path / "long.log.gz").write_bytes(gzip.compress(LOG.encode() * 10_000))
    tracemalloc.start()
    try:
        assert sum(1 for _ in read_can_log(tmp_path / "long.log.gz")) == 20_000
        assert tracemalloc.get_traced_memory()[1] < 400_000
    finally:
        tracemalloc.stop()
