"""Recordings, run through the pipeline again."""

import functools
import tempfile
from collections.abc import Callable, Iterator
from math import inf
from pathlib import Path
from typing import TypeVar

import msgspec

from headland.config import Config, parse
from headland.decoding import Decoders
from headland.errors import InputError
from headland.files.text import Warn
from headland.handover import resume, robot_of
from headland.messages import Estimate
from headland.pipeline import Pipeline
from headland.recording import snapshot
from headland.recording.format import ESTIMATE, INPUT, Input, Start, essence_of, links_of, named_files
from headland.recording.reader import Header, NoStartError, files_of, opened, span_s
from headland.replay.clock import Tick, on_the_beat
from headland.requests import Command, obey
from headland_hal.records import Record

T = TypeVar("T")
Spans = Callable[[float, float], object]
Messages = Iterator[tuple[str, bytes]]
_INPUT = msgspec.json.Decoder(Input)
_ESTIMATE = msgspec.json.Decoder(Estimate)


def _files(source: Path, warn: Warn) -> Iterator[tuple[Path, Header, Messages]]:
    paths, readable = files_of(source), 0
    for path in paths:
        try:
            with opened(path, warn) as (header, messages):
                readable += 1
                yield path, header, messages
        except NoStartError as error:
            if len(paths) == 1:
                raise
            warn(f"{str(error).rpartition(';')[0]}; it is left out")
    if not readable:
        raise InputError(f"{source} holds no recording that can be read; give the folder that record.directory names")


def _decoded(decoder: msgspec.json.Decoder[T], data: bytes, path: Path) -> T:
    try:
        return decoder.decode(data)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} holds a bad message ({str(error)[:200]!a}); give another file") from None


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """Drivers read their files whenever a pipeline is made, so these stay until the process ends."""
    return tempfile.TemporaryDirectory(prefix="headland-")


@functools.lru_cache(maxsize=4)
def _parsed(text: str, files: tuple[tuple[str, bytes], ...]) -> Config:
    folder, overrides = Path(tempfile.mkdtemp(dir=_scratch().name)), {}
    for number, (key, content) in enumerate(files):
        (folder / str(number)).write_bytes(content)
        overrides[key] = str(number)
    return parse(text, "the recorded configuration", folder, overrides)


def _config_of(header: Header) -> Config:
    return _parsed(header.configuration, tuple(header.files.items()))


def recorded_config(source: Path) -> Config:
    return next(_config_of(header) for _, header, _ in _files(source, lambda _: None))


def recorded_estimates(source: Path, warn: Warn) -> Iterator[Estimate]:
    for path, _, messages in _files(source, warn):
        yield from (_decoded(_ESTIMATE, data, path) for topic, data in messages if topic == ESTIMATE)


def _routes(start: Start, config: Config) -> dict[str, list[str]]:
    """For each recorded link, those of `config` that get its records. A sensor's name counts before its port's."""
    routes: dict[str, list[str]] = {}
    for name, key in links_of(config).items():
        recorded = start.links.get(name, key)
        if recorded in start.links.values() and key not in routes.setdefault(recorded, []):
            routes[recorded].append(key)
    return routes


def _check_routes(path: Path, start: Start, config: Config, warn: Warn) -> None:
    missing = [
        name for name in config.sensors if start.links.get(name, links_of(config).get(name)) not in start.links.values()
    ]
    missing += [name for name, sensor in config.sensors.items() if not sensor.link and name not in missing]
    recorded = ", ".join(map(ascii, start.links))
    if len(missing) == len(config.sensors):
        raise InputError(f"{path} holds nothing for the sensors of {config.name}; name them as recorded: {recorded}")
    for name in missing:
        warn(f"{path} holds nothing for sensors.{name}; its sensors are {recorded}")


def _inputs(path: Path, start: Start, messages: Messages, rate_hz: float) -> Iterator[tuple[Input, bytes | None]]:
    """Each tick's input, and the estimate that was published if the tick is one of the live run's."""
    if rate_hz != start.rate_hz:
        for now_s, events in on_the_beat(_events(path, messages), rate_hz, str(path)):
            commands = [event for event in events if not isinstance(event, tuple)]
            yield Input(now_s, commands, [event for event in events if isinstance(event, tuple)]), None
        return
    tick = None
    for topic, data in messages:
        if topic == INPUT:
            if tick:
                yield tick, None
            tick = _decoded(_INPUT, data, path)
        elif topic == ESTIMATE and tick:
            yield tick, data
            tick = None
    if tick:
        yield tick, None


def _events(path: Path, messages: Messages) -> Iterator[tuple[float, list[Command | tuple[str, Record]]]]:
    last_s = -inf
    for topic, data in messages:
        if topic == INPUT:
            tick = _decoded(_INPUT, data, path)
            if tick.commands:
                yield tick.time_s if last_s == -inf else last_s, [*tick.commands]
            for routed in tick.records:
                yield min(max(routed[1].time_s, last_s, tick.time_s - 1), tick.time_s), [routed]
            yield (last_s := tick.time_s), []


def _exact(path: Path, header: Header, warn: Warn) -> Pipeline | None:
    if header.start.build != snapshot.build_fingerprint():
        reason = "another build of Headland recorded it"
    elif header.snapshot is None:
        reason = "it has no snapshot"
    else:
        try:
            return snapshot.load(header.snapshot)
        except snapshot.SnapshotError as error:
            reason = f"its snapshot is refused, since {error}"
    warn(f"{path} is run again from its raw input, and may differ from the live run: {reason}")
    return None


def _afresh(start: Start, config: Config, routes: dict[str, list[str]]) -> Pipeline:
    pipeline = Pipeline(config, start.run_id)
    resume(pipeline, robot_of(config), start.handover)
    for recorded, state in start.link_states.items():
        for key in routes.get(recorded, ()):
            pipeline.feed(key, state)
    return pipeline


def pipelines(source: Path, given: Config | None, warn: Warn) -> Iterator[tuple[Pipeline, Estimate]]:
    given_essence = given and essence_of(given, named_files(given))
    encode = msgspec.json.Encoder().encode
    pipeline: Pipeline | None = None
    before: tuple[object, ...] = ()
    live_seq, last_s, exact = 0, -inf, False
    for path, header, messages in _files(source, warn):
        start = header.start
        rate_hz = given.loop.rate_hz if given else start.rate_hz
        as_live = given is None or (given_essence, rate_hz) == (start.essence, start.rate_hz)
        follows = before == (start.run_id, given_essence or start.essence) and start.handover.seq == live_seq
        restored = _exact(path, header, warn) if as_live and (exact or not follows) else None
        exact, routes = restored is not None, {key: [key] for key in start.links.values()}
        if restored:
            pipeline = restored
        else:
            config = given or _config_of(header)
            routes = _routes(start, config)
            if pipeline is None or not follows or pipeline.decoders.links.keys() != set(links_of(config).values()):
                _check_routes(path, start, config, warn)
                pipeline = _afresh(start, config, routes)
        before, live_seq = (start.run_id, given_essence or start.essence), start.handover.seq
        counted = _Counted(messages)
        checking, feed = exact, pipeline.feed
        for tick, published in _inputs(path, start, counted, rate_hz):
            if tick.time_s <= last_s and follows:  # At another rate, two files can share a beat.
                tick.time_s = last_s
            for command in tick.commands:
                try:
                    obey(command, pipeline.fusion)
                except InputError as error:
                    warn(f"{path}: the command at {tick.time_s:.3f} s is left out: {error}")
            for recorded, record in tick.records:
                for key in routes.get(recorded, ()):
                    feed(key, record)
            if tick.time_s == last_s:
                continue
            if tick.time_s < last_s:
                warn(f"{path} was recorded after a reboot, so its times start again")
            estimate, last_s = pipeline.tick(tick.time_s), tick.time_s
            if checking and published and encode(estimate) != published:
                checking = False
                warn(f"{path} differs from the live run from {last_s:.3f} s on; this machine computes differently")
            yield pipeline, estimate
        live_seq += counted.ticks
    if last_s == -inf:
        raise InputError(f"{source} ends before its first tick; give another file")


class _Counted:
    def __init__(self, messages: Messages) -> None:
        self._messages = messages
        self.ticks = 0

    def __iter__(self) -> Messages:
        return self

    def __next__(self) -> tuple[str, bytes]:
        message = next(self._messages)
        self.ticks += message[0] == INPUT
        return message


def ticks(source: Path, config: Config, warn: Warn) -> Iterator[Tick]:
    decoders, run_id, last_s = Decoders(config), None, -inf
    readings = []
    for path, header, messages in _files(source, warn):
        start, routes = header.start, _routes(header.start, config)
        if start.run_id != run_id:
            if run_id is None:
                _check_routes(path, start, config, warn)
            elif not start.handover.seq:
                decoders = Decoders(config)
            for recorded, state in start.link_states.items():
                for key in routes.get(recorded, ()):
                    decoders.feed(key, state)
        for tick, _ in _inputs(path, start, messages, config.loop.rate_hz):
            if tick.time_s < last_s and start.run_id != run_id:
                raise InputError(
                    f"{source} holds runs from before and after a reboot; give {path.name} apart from the earlier files"
                )
            for recorded, record in tick.records:
                for key in routes.get(recorded, ()):
                    readings += decoders.feed(key, record)
            if tick.time_s > last_s:
                yield (last_s := tick.time_s), readings + decoders.flush(last_s)
                readings = []
        run_id = start.run_id
    if last_s == -inf:
        raise InputError(f"{source} ends before its first tick; give another file")


def tell_span(source: Path, spans: Spans | None) -> None:
    if spans and (paths := files_of(source)):
        first, last = span_s(paths[0]), span_s(paths[-1])
        if first and last and first[0] < last[1]:
            spans(first[0], last[1])
