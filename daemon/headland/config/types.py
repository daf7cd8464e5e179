"""Building blocks of the configuration's tables. Every number is bounded, which also keeps NaN out."""

from typing import Annotated

import msgspec
from msgspec import Meta


class Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A TOML table whose keys are this class's fields."""


Positive = Annotated[float, Meta(gt=0, le=1e9)]
NonNegative = Annotated[float, Meta(ge=0, le=1e9)]
Number = Annotated[float, Meta(ge=-1e9, le=1e9)]
Sigma = Annotated[float, Meta(ge=0, le=1000)]
Fraction = Annotated[float, Meta(ge=0, le=1)]
Length = Annotated[float, Meta(ge=0.01, le=50)]
Offset = Annotated[float, Meta(ge=-50, le=50)]
Degrees = Annotated[float, Meta(ge=-360, le=360)]
Point = tuple[Offset, Offset, Offset]
Triple = tuple[Number, Number, Number]
