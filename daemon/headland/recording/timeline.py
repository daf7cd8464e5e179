"""A file or a folder of recordings as one stream: each file's start, then its ticks."""

from collections.abc import Iterator
from math import ceil, inf
from pathlib import Path
from typing import NamedTuple, TypeVar

import msgspec

from headland.errors import InputError
from headland.files.text import Warn
from headland.recording.format import ESTIMATE, INPUT, Input
from headland.recording.reader import Header, NoStartError, files_of, opened

T = TypeVar("T")
_INPUT = msgspec.json.Decoder(Input)
_LONGEST_FILLED_S = 2.0  # At another rate, a longer stall of the live run stays a gap.


class FileStart(NamedTuple):
    path: Path
    header: Header
    follows: bool  # It goes on from the tick before, in the same run.


class RecordedTick(NamedTuple):
    path: Path
    input: Input
    published: bytes | None  # The live run's estimate, if it made one at this time.


Timeline = Iterator[FileStart | RecordedTick]


def decoded(decoder: msgspec.json.Decoder[T], data: bytes, path: Path) -> T:
    try:
        return decoder.decode(data)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} holds a bad message ({str(error)[:200]!a}); give another file") from None


def timeline(source: Path, warn: Warn) -> Timeline:
    paths, run_id, seq, last_s, is_empty = files_of(source), None, 0, -inf, True
    for path in paths:
        try:
            with opened(path, warn) as (header, messages):
                follows = (header.start.run_id, header.start.handover.seq) == (run_id, seq)
                run_id, seq, last_s = header.start.run_id, header.start.handover.seq, last_s if follows else -inf
                yield FileStart(path, header, follows)
                for tick in _ticks(path, messages):
                    if tick.input.time_s <= last_s:
                        raise InputError(f"{path}: time goes back at {last_s:.3f} s; give another file")
                    seq, last_s, is_empty = seq + 1, tick.input.time_s, False
                    yield tick
        except NoStartError as error:
            if len(paths) == 1:
                raise
            warn(f"{str(error).rpartition(';')[0]}; it is left out")
    if is_empty:
        raise InputError(f"{source} ends before its first tick; give another recording")


def _ticks(path: Path, messages: Iterator[tuple[str, bytes]]) -> Iterator[RecordedTick]:
    waiting = None
    for topic, data in messages:
        if topic == INPUT:
            if waiting:
                yield RecordedTick(path, waiting, None)
            waiting = decoded(_INPUT, data, path)
        elif topic == ESTIMATE and waiting:
            yield RecordedTick(path, waiting, data)
            waiting = None
    if waiting:
        yield RecordedTick(path, waiting, None)


def at_rate(items: Timeline, rate_hz: float) -> Timeline:
    """Files of that rate keep their ticks. In the others, records go by their times into new ticks."""
    pending, beat, as_recorded = Input(0.0), None, True
    for item in items:
        if isinstance(item, FileStart):
            as_recorded = item.header.start.rate_hz == rate_hz
            if not item.follows:
                pending, beat = Input(0.0), None
            yield item
            continue
        tick = item.input
        if as_recorded:
            tick.commands[:0], tick.records[:0] = pending.commands, pending.records
            pending, beat = Input(0.0), int(tick.time_s * rate_hz + 0.5) + 1
            yield item
            continue
        pending.commands += tick.commands
        beat = (
            ceil(tick.time_s * rate_hz)
            if beat is None
            else max(beat, ceil((tick.time_s - _LONGEST_FILLED_S) * rate_hz))
        )
        for routed in (*tick.records, None):
            until_s = min(routed[1].time_s, tick.time_s) if routed else tick.time_s + 1e-9
            while beat / rate_hz < until_s:
                pending.time_s, beat = beat / rate_hz, beat + 1
                yield RecordedTick(item.path, pending, None)
                pending = Input(0.0)
            if routed:
                pending.records.append(routed)
