"""The README and docs/, taken apart."""

import os
import re
import subprocess
import sys
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in (CHECKOUT / "docs").glob("*.md"))]
PATIENCE_S = 300
_FENCE = re.compile(r"^```(.*)\n((?s:.*?))^```$", re.MULTILINE)


def text(page):
    return (CHECKOUT / page).read_text("utf-8")


def prose(page):
    return _FENCE.sub("", text(page))


def kinds(page):
    return {kind for kind, _ in _FENCE.findall(text(page))}


def blocks(page, *wanted):
    return [body for kind, body in _FENCE.findall(text(page)) if kind in wanted]


def commands(block):
    """The lines of a `sh` block, or those behind a prompt in a `console` block."""
    lines = re.sub(r"\\\n\s*", "", block).splitlines()
    return [line[2:] for line in lines if line.startswith("$ ")] or lines


def shell_in(folder, **variables):
    """Keywords for subprocess: a user's shell, whose default endpoint is in `folder`."""
    inherited = {key: value for key, value in os.environ.items() if not key.endswith(("_DIRECTORY", "_SOCKET"))}
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = inherited | {"PATH": path, "XDG_RUNTIME_DIR": str(folder)} | variables
    return {"shell": True, "cwd": folder, "env": environment, "text": True, "stdin": subprocess.DEVNULL}


def run(command, folder, **variables):
    done = subprocess.run(
        command, capture_output=True, timeout=PATIENCE_S, check=False, **shell_in(folder, **variables)
    )
    assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
    return done.stdout
