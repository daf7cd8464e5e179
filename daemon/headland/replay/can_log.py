"""A CAN log, decoded by the configuration's CAN sensors."""

from collections.abc import Iterator
from pathlib import Path

from headland.config import Config
from headland.decoding import Decoders
from headland.errors import InputError
from headland.files.text import Warn
from headland.replay.clock import Tick, on_the_beat
from headland_hal.can_logs import read_can_log
from headland_hal.errors import HalError


def can_log_ticks(path: Path, config: Config, warn: Warn) -> Iterator[Tick]:
    decoders = Decoders(config)
    buses = [key for key, link in decoders.links.items() if link.wire == "can"]
    if not buses:
        raise InputError(
            f"{path} is read as a CAN log, but {config.name} has no sensor on CAN; add the one that it holds"
        )
    if len(buses) > 1:
        warn(f"{config.name} has {len(buses)} CAN buses, and each is given every frame of {path}")
    heard: set[str] = set()
    try:
        frames = ((frame.time_s, (frame,)) for frame in read_can_log(path))
        for now_s, batch in on_the_beat(frames, config.loop.rate_hz, str(path)):
            readings = [reading for frame in batch for bus in buses for reading in decoders.feed(bus, frame)]
            readings += decoders.flush(now_s)
            heard.update(name for name, _ in readings)
            yield now_s, readings
    except HalError as error:
        raise InputError(str(error)) from None
    if not heard:
        raise InputError(f"{path} holds nothing for the sensors of {config.name}; check their drivers and ids")
    for name in config.sensors:
        if name not in heard:
            warn(f"{path} holds nothing for sensors.{name}")
        elif (driver := decoders.drivers[name]).dropped:
            warn(f"{path}: sensors.{name} dropped {driver.dropped} inputs; the last: {driver.last_drop}")
