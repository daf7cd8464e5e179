"""The tables that say how the daemon runs, and that leave the estimate as it is."""

from typing import Annotated

from msgspec import Meta

from headland.config.types import Table


class Loop(Table, frozen=True):
    rate_hz: Annotated[float, Meta(ge=1, le=500)] = 50.0


class Publish(Table, frozen=True):
    endpoint: str | None = None


class Control(Table, frozen=True):
    endpoint: str | None = None


class State(Table, frozen=True):
    file: str | None = None


class Record(Table, frozen=True):
    directory: str | None = None
