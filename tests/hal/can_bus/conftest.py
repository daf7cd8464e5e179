"""A driver on a pretend bus."""

from importlib.resources import files

import msgspec
import pytest

from headland_hal.devices import find_driver
from headland_hal.measurements import DeviceStatus
from headland_hal.records import CanFrame


class Bus:
    def __init__(self, name, **settings):
        if name == "dbc":
            settings.setdefault("dbc_file", str(files("headland_conf") / "api2.dbc"))
        driver_type = find_driver(name)
        self.driver = driver_type(msgspec.convert(settings, driver_type.settings_type))
        self.time_s = 100.0
        self.frames = []

    def send(self, text, after_s=0.02, **flags):
        """Decode `ID#DATA`."""
        name, data = text.split("#")
        self.time_s += after_s
        self.frames.append(CanFrame(self.time_s, int(name, 16), bytes.fromhex(data), len(name) == 8, **flags))
        return list(self.driver.decode(self.frames[-1]))

    def values(self, text, after_s=0.02):
        """Each measurement as (kind, fields...), without its time, and with numbers that compare loosely."""
        return [
            ("DeviceStatus", found.part, found.fault)
            if isinstance(found, DeviceStatus)
            else (type(found).__name__, *map(_loose, msgspec.structs.astuple(found)[1:]))
            for found in self.send(text, after_s)
        ]

    def hints(self):
        return " | ".join(self.driver.hints(self.frames))


def _loose(value):
    return pytest.approx(value, rel=2e-4, abs=1e-6) if isinstance(value, float) else value


@pytest.fixture
def bus():
    return Bus
