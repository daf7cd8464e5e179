"""What every sensor model starts from."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import exp, sqrt
from random import Random

from headland.config.sensor import Sensor
from headland.config.vehicle import Vehicle
from headland_hil.plant.state import State, Vector
from headland_hil.sensors.device import Device
from headland_hil.sensors.sample import Sample
from headland_hil.site import Site


@dataclass(frozen=True)
class Fitting:
    """One device on one robot."""

    sensor: Sensor
    device: Device
    vehicle: Vehicle
    site: Site
    period_s: float
    field_per_gauss: float = 1.0

    @property
    def position_m(self) -> Vector:
        return self.device.position_m or self.sensor.fusing.position_m

    @property
    def rotation_deg(self) -> Vector:
        return self.device.rotation_deg or self.sensor.fusing.rotation_deg


class Model(ABC):
    """It draws the same random numbers whatever befalls the robot, so that runs with and without a fault compare."""

    @abstractmethod
    def __init__(self, fitting: Fitting, random: Random) -> None: ...

    @abstractmethod
    def measure(self, state: State, sample: Sample) -> None:
        """Fill in this model's fields of the sample."""


class Wander:
    """A first-order Gauss-Markov process of unit variance."""

    def __init__(self, random: Random) -> None:
        self._gauss = random.gauss
        self._value = random.gauss(0, 1)

    def step(self, correlation_lengths: float) -> float:
        kept = exp(-correlation_lengths)
        self._value = kept * self._value + sqrt(1 - kept * kept) * self._gauss(0, 1)
        return self._value


def drawn(random: Random, true: float | None, mean: float, sigma: float) -> float:
    """The true value if it is given; else one from the configured tolerance, within two sigma as a datasheet has it."""
    deviation = max(-2.0, min(2.0, random.gauss(0, 1)))
    return mean + sigma * deviation if true is None else true
