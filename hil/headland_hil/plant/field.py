"""The ground: its soil, its slope, and what gets in the robot's way."""

from math import cos, inf, radians, sin, tan, tau
from typing import Annotated, Literal

from msgspec import Meta

from headland.config.types import Degrees, Fraction, NonNegative, Number, Positive, Table


class Soil(Table, frozen=True):
    grip: Annotated[float, Meta(ge=0.01, le=1e6)] = 0.7  # The most force that a tyre gives, over its load.
    traction: Annotated[float, Meta(ge=0.1, le=1e6)] = 12.0  # Force over load, for each unit of slip ratio.
    rolling_resistance: Fraction = 0.04
    cornering: Annotated[float, Meta(ge=0.01, le=1e6)] = 1.0  # A factor on the tyres' cornering stiffness.


SoilName = Literal["paved", "firm", "soft", "slippery"]
SOILS: dict[SoilName, Soil] = {
    "paved": Soil(0.9, 30.0, 0.012, 1.5),
    "firm": Soil(),
    "soft": Soil(0.5, 4.0, 0.1, 0.5),
    "slippery": Soil(0.35, 1.5, 0.13, 0.3),  # About 9 % of slip on the level.
}


class Patch(Table, frozen=True):
    """Other soil, within a rectangle and a span of time. Each wheel feels the soil that it stands on."""

    soil: SoilName | Soil
    x_m: tuple[Number, Number] = (-inf, inf)
    y_m: tuple[Number, Number] = (-inf, inf)
    from_s: NonNegative = 0.0
    until_s: NonNegative = inf

    def __post_init__(self) -> None:
        if self.x_m[0] >= self.x_m[1] or self.y_m[0] >= self.y_m[1] or self.from_s >= self.until_s:
            raise ValueError("the patch is empty; give the lower end of each range first")


class Field(Table, frozen=True):
    soil: SoilName | Soil = "firm"
    patches: Annotated[tuple[Patch, ...], Meta(max_length=100)] = ()  # The last one that applies wins.
    slope_deg: Annotated[float, Meta(ge=0, le=30)] = 0.0
    uphill_deg: Degrees = 90.0  # Counter-clockwise from east.
    swell_deg: Annotated[float, Meta(ge=0, le=15)] = 0.0  # The steepest slope of waves laid over it, both ways.
    swell_length_m: Positive = 15.0

    def soil_at(self, time_s: float, x_m: float, y_m: float) -> Soil:
        soil = self.soil
        for patch in self.patches:
            if (
                patch.from_s <= time_s < patch.until_s
                and patch.x_m[0] <= x_m <= patch.x_m[1]
                and patch.y_m[0] <= y_m <= patch.y_m[1]
            ):
                soil = patch.soil
        return SOILS[soil] if isinstance(soil, str) else soil

    def gradient(self, x_m: float, y_m: float) -> tuple[float, float]:
        """Rise for each metre east, and north."""
        rise, uphill_rad, swell = tan(radians(self.slope_deg)), radians(self.uphill_deg), tan(radians(self.swell_deg))
        wave = tau / self.swell_length_m
        return rise * cos(uphill_rad) + swell * sin(wave * x_m), rise * sin(uphill_rad) + swell * sin(wave * y_m)
