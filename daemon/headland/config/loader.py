"""From TOML to a validated Config."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from headland.config.schema import Config, MapOrigin
from headland.config.sensor import CSV_DRIVER, Fusing, Sensor
from headland.config.service import Control, Loop, Publish, Record, State
from headland.config.vehicle import Vehicle
from headland.errors import ConfigError
from headland.estimators import find_estimator
from headland_hal.devices import find_driver
from headland_hal.driver import DriverSettings
from headland_hal.links import LINKS


def load(path: Path | str, overrides: Mapping[str, Any] | None = None) -> Config:
    path = Path(path)
    return parse(path.read_text(), str(path), path.parent, overrides)


def parse(
    text: str, name: str = "configuration", folder: Path = Path(), overrides: Mapping[str, Any] | None = None
) -> Config:
    """`overrides` maps dotted keys, such as "sensors.gps.port", to new values; None removes a key or a table."""
    tables = tomllib.loads(text)
    for dotted, value in (overrides or {}).items():
        *parents, key = dotted.split(".")
        table = tables
        for parent in parents:
            table = table.setdefault(parent, {})
        if value is None:
            table.pop(key, None)
        else:
            table[key] = value
    estimator = find_estimator(tables.get("estimator", {}).get("type", "ukf"))
    config = Config(
        name=name,
        folder=folder,
        text=text,
        vehicle=msgspec.convert(tables.get("vehicle", {}), Vehicle),
        sensors={key: _sensor(key, dict(table), folder) for key, table in tables.get("sensors", {}).items()},
        estimator=msgspec.convert(tables.get("estimator", {}), estimator.settings_type),
        origin=msgspec.convert(tables.get("origin"), MapOrigin | None),
        loop=msgspec.convert(tables.get("loop", {}), Loop),
        publish=msgspec.convert(tables.get("publish", {}), Publish),
        control=msgspec.convert(tables.get("control", {}), Control),
        state=msgspec.convert(tables.get("state", {}), State),
        record=msgspec.convert(tables.get("record", {}), Record),
    )
    if reason := estimator.refusal(config):
        raise ConfigError(f"{name}: {reason}")
    return config


def _sensor(name: str, table: dict[str, Any], folder: Path) -> Sensor:
    def take(kind: Any) -> Any:
        return msgspec.convert({key: table.pop(key) for key in kind.__struct_fields__ if key in table}, kind)

    driver_name = table.pop("driver")
    fusing = take(Fusing)
    if driver_name == CSV_DRIVER:
        return Sensor(name, driver_name, frozenset(fusing.use), (), fusing, None, DriverSettings())
    driver_type = find_driver(driver_name)
    if driver_type is None:
        raise ConfigError(f"sensors.{name}.driver is unknown")
    link = next(take(kind) for kind in LINKS if kind.__struct_fields__[0] in table)
    table = {key: str(folder / value) if key.endswith("_file") else value for key, value in table.items()}
    driver = driver_type(msgspec.convert(table, driver_type.settings_type))
    roles = frozenset(fusing.use or driver.default_roles())
    return Sensor(name, driver_name, roles, driver.wheels(), fusing, link, driver.settings)
