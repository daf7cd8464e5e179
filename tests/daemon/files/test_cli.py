"""What every command shares: help, missing extras, and how it ends."""

import signal
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

from headland import cli


def python(prelude, program, *words):
    return [sys.executable, "-c", f"import sys\n{prelude}\nfrom {program}.cli import main\nsys.exit(main())", *words]


def test_no_command_lists_them_all(headland):
    done = headland()
    assert done.status == 2
    assert [name for name in cli.COMMANDS if name not in done.err] == []


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["--version"])
    assert capsys.readouterr().out == f"{version('headland')}\n"


@pytest.mark.parametrize(
    ("program", "command", "missing", "extra"),
    [("headland", "monitor", "rich", "tools"), ("headland_hil", "demo", "pymap3d", "hil")],
)
def test_a_missing_extra_is_named(program, command, missing, extra):
    words = python(f"sys.modules['{missing}'] = None", program, command, "--help")
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert f"headland[{extra}]" in done.stderr


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGTERM, -signal.SIGTERM), (signal.SIGHUP, -signal.SIGHUP), (signal.SIGINT, 130)]
)
def test_a_signal_leaves_the_old_output_and_no_draft(circle, number, status):
    Path("track.csv").write_text("old")
    before = set(Path().iterdir())
    stall = f"""import signal, time, headland.replay
signal.signal({number}, signal.default_int_handler if {number} == signal.SIGINT else signal.SIG_DFL)
headland.replay.estimates = lambda *_: print(flush=True) or time.sleep(60)"""
    words = python(stall, "headland", "replay", "drive", "--config", "robot.toml", "--out", "track.csv")
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as replay:
        replay.stdout.readline()
        assert len(set(Path().iterdir()) - before) == 1
        replay.send_signal(number)
        assert (replay.communicate(timeout=60)[1], replay.returncode) == (b"", status)
    assert (set(Path().iterdir()), Path("track.csv").read_text()) == (before, "old")
