"""Running the host's tools."""

import os
import shlex
import subprocess
from collections.abc import Mapping
from pathlib import Path

from headland.errors import HeadlandError

PACKAGES = (
    "cpio",
    "e2fsprogs",
    "fakeroot",
    "gcc-aarch64-linux-gnu",
    "kmod",
    "libc6-dev-arm64-cross",
    "pkg-config",
    "python3-venv",
    "qemu-system-arm",
)
PYTHON = "/usr/bin/python3"  # The guest is the host's Debian release, so this is the guest's version too.
_SHOWN_LINES = 25


def run(*words: str | Path, cwd: Path | None = None, env: Mapping[str, str] | None = None) -> str:
    """Return what the command prints, or fail with the end of it."""
    command = [str(word) for word in words]
    path = f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"  # Debian gives only root the last two.
    environment = {**os.environ, "PATH": path, "LC_ALL": "C.UTF-8", **(env or {})}
    try:
        done = subprocess.run(
            command, cwd=cwd, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False
        )
    except OSError as error:
        raise HeadlandError(f"cannot run {command[0]}: {error.strerror}; the board needs a Debian host") from error
    if done.returncode:
        ending = "\n".join((done.stdout + done.stderr).splitlines()[-_SHOWN_LINES:])
        raise HeadlandError(f"{shlex.join(command)} failed:\n{ending}")
    return done.stdout


def write(path: Path, text: str, mode: int = 0o644) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(mode)
