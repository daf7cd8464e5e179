"""The installer and uninstaller under DESTDIR, with a stand-in wheel. `headland-hil board` runs them for real."""

import os
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest

SYSTEMD = Path(__file__).parents[2] / "systemd"
STAND_IN = """
import sys
def main():
    print("{version}")
    return 2 if sys.argv[1:2] == ["check"] and "{refuses}" in open(sys.argv[-1]).read() else 0
"""
pytestmark = pytest.mark.skipif(not shutil.which("systemd-sysusers"), reason="systemd is not installed")


class Machine:
    def __init__(self, folder):
        self.folder = folder
        self.root = folder / "a root"
        self.config = self.root / "etc/headland/robot.toml"
        self.prefix = self.root / "opt/headland"
        self.launcher = self.root / "usr/local/bin/headland"
        self.enabled = self.root / "etc/systemd/system/multi-user.target.wants/headland.service"

    def run(self, *words):
        environment = {**os.environ, "DESTDIR": str(self.root), "SUDO_USER": ""}
        as_root = ["fakeroot"] if os.geteuid() else []
        return subprocess.run([*as_root, *words], env=environment, capture_output=True, text=True, check=False)

    def install(self, *options, version="1", refuses="broken"):
        wheels = self.folder / f"wheels-{version}"
        wheels.mkdir(exist_ok=True)
        info = f"headland-{version}.dist-info"
        with zipfile.ZipFile(wheels / f"headland-{version}-py3-none-any.whl", "w") as wheel:
            wheel.writestr("stand_in.py", STAND_IN.format(version=version, refuses=refuses))
            wheel.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: headland\nVersion: {version}\n")
            wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
            wheel.writestr(f"{info}/entry_points.txt", "[console_scripts]\nheadland = stand_in:main\n")
            wheel.writestr(f"{info}/RECORD", "")
        return self.run(SYSTEMD / "install.sh", "--wheels", wheels, *options)

    def version(self):
        return self.run(self.launcher).stdout.strip()

    def file(self, text):
        path = self.folder / "given.toml"
        path.write_text(text)
        return path


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_install_upgrade_and_removal_keep_the_configuration_and_data(machine):
    done = machine.install("--config", machine.file("mine"), "--user", "nobody")
    assert done.returncode == 0, done.stderr
    assert machine.version() == "1"
    assert machine.enabled.is_symlink()
    members = {line.split(":")[0]: line.split(":")[3] for line in (machine.root / "etc/group").read_text().split()}
    assert (members["headland"], members["dialout"]) == ("nobody", "headland")

    data = machine.root / "var/lib/headland/state.json"
    data.parent.mkdir(parents=True)
    data.write_text("learnt")
    machine.config.write_text("mine, edited")
    machine.enabled.unlink()
    assert machine.install(version="2").returncode == 0
    assert machine.version() == "2"
    assert len(list(machine.prefix.glob("release-*"))) == 1
    assert not machine.enabled.is_symlink()

    assert machine.run(machine.prefix / "current/uninstall.sh").returncode == 0
    assert not machine.prefix.exists()
    assert not [path for path in (machine.root / "usr").rglob("*") if not path.is_dir()]
    assert (machine.config.read_text(), data.read_text()) == ("mine, edited", "learnt")
    assert machine.run(SYSTEMD / "uninstall.sh").returncode == 0


def test_an_upgrade_that_refuses_the_configuration_leaves_the_old_release(machine):
    machine.install("--config", machine.file("mine"))
    assert machine.install(version="2", refuses="mine").returncode == 2
    assert (machine.version(), machine.config.read_text()) == ("1", "mine")
    assert len(list(machine.prefix.glob("release-*"))) == 1


def test_a_bad_first_configuration_is_not_left_behind(machine):
    assert machine.install("--config", machine.file("broken")).returncode == 2
    assert not machine.config.exists()
    assert not machine.enabled.is_symlink()


def test_another_configuration_is_not_written_over_the_one_in_use(machine):
    machine.config.parent.mkdir(parents=True)
    machine.config.write_text("mine")
    done = machine.install("--config", machine.file("other"))
    assert (done.returncode, machine.config.read_text()) == (2, "mine")
    assert "exists and differs" in done.stderr


@pytest.mark.parametrize("options", [["--config"], ["--config", "absent.toml"], ["--user", "no such"], ["--purge"]])
def test_bad_usage_names_the_option_and_changes_nothing(machine, options):
    done = machine.install(*options)
    assert done.returncode == 2
    assert options[0] in done.stderr
    assert not machine.root.exists()
