"""One module for each protocol. A module's name is the driver's name, and its `DRIVER` is the class."""

import importlib
import pkgutil

from headland_hal.driver import AnyDriver

ENTRY_POINT_GROUP = "headland.drivers"


def _built_in() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_")]


def driver_names() -> list[str]:
    from importlib.metadata import entry_points  # Slow to import, and seldom needed.

    return sorted({*_built_in(), *entry_points(group=ENTRY_POINT_GROUP).names})


def find_driver(name: str) -> type[AnyDriver] | None:
    if name in _built_in():
        built_in: type[AnyDriver] = importlib.import_module(f"{__name__}.{name}").DRIVER
        return built_in
    from importlib.metadata import entry_points

    for entry in entry_points(group=ENTRY_POINT_GROUP, name=name):
        installed: type[AnyDriver] = entry.load()
        return installed
    return None
