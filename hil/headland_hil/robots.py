"""The robots that ship with Headland."""

from importlib.resources import files
from pathlib import Path

FOLDER = Path(str(files("headland_conf")))
API2 = FOLDER / "api2.toml"
