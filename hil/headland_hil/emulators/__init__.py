"""One module for each driver, under the driver's name; its `EMULATOR` is the class. None uses a driver's code."""

import importlib
import importlib.util
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from headland.config.sensor import Sensor
from headland.config.vehicle import Vehicle
from headland.errors import InputError
from headland_hal.records import CanFrame, Chunk
from headland_hil.sensors.sample import Sample


class Emulator(ABC):
    rate_hz = 50.0  # The device's usual rate.
    jitter_s = 0.0005  # Its usual mean delay beyond the configured latency.
    layout = b""  # What the transport would say of the link on opening it.
    field_per_gauss: ClassVar[float] = 1.0  # The unit of its magnetometer, as the driver gives it.

    def __init__(self, sensor: Sensor, vehicle: Vehicle) -> None:
        self.sensor = sensor
        self.vehicle = vehicle
        self.settings: Any = sensor.settings

    @abstractmethod
    def encode(self, sample: Sample, time_s: float) -> Sequence[Chunk | CanFrame]:
        """What the device sends for this sample, starting to arrive at `time_s`."""


def find_emulator(sensor: Sensor) -> type[Emulator]:
    module = f"{__name__}.{sensor.driver}"
    if not sensor.driver.isidentifier() or importlib.util.find_spec(module) is None:
        raise InputError(
            f"sensors.{sensor.name}: the bench has no emulator for the driver {sensor.driver!r}; remove it"
        )
    emulator: type[Emulator] = importlib.import_module(module).EMULATOR
    return emulator


def clipped(value: float, low: int, high: int) -> int:
    """The nearest count that a field can hold."""
    return low if value < low else high if value > high else round(value)
