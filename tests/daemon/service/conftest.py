import tempfile
from pathlib import Path

import pytest

from .rig import Rig


@pytest.fixture
def folder():
    """Short, since a socket's path has a limit of 107 bytes."""
    with tempfile.TemporaryDirectory(prefix="hl-") as name:
        yield Path(name)


@pytest.fixture
def rig(folder):
    rig = Rig(folder)
    yield rig
    rig.close()
