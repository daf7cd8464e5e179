"""The unit, as systemd itself reads it. `headland-hil board` runs it."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

UNIT = Path(__file__).parents[2] / "systemd/headland.service"
pytestmark = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")


def analyze(*words):
    return subprocess.run(["systemd-analyze", *words], capture_output=True, text=True, check=True)


def test_exposure_is_at_most_2_5():
    report = analyze("security", "--offline=true", UNIT).stdout
    assert float(re.search(r"Overall exposure level for headland.service: ([\d.]+)", report)[1]) <= 2.5


def test_systemd_understands_every_line(tmp_path):
    copy = tmp_path / UNIT.name
    copy.write_text(UNIT.read_text().replace("/opt/headland/current/bin/headland", "/bin/true"))
    verdict = analyze("verify", "--man=no", copy)
    assert UNIT.name not in verdict.stdout + verdict.stderr
