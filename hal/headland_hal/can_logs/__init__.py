"""Reads CAN logs as a stream: candump (log and screen format), ASC, BLF and TRC, plain or gzipped.

The format is told from the content, not the name. Times are those of the log's own clock.
"""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from io import BufferedReader
from math import isfinite, isnan
from pathlib import Path

from msgspec.structs import replace

from headland_hal.can_logs import _candump, _trc, _vector
from headland_hal.can_logs._lines import BusFrame, CanLogError, Lines
from headland_hal.records import CanFrame

__all__ = ["CanLogError", "read_can_buses", "read_can_log"]


def read_can_log(path: Path | str, *, need_times: bool = False) -> Iterator[CanFrame]:
    """Every frame, whatever its bus. A log without times gives 0.0 for each, or is refused if `need_times`."""
    for _, frame in read_can_buses(path, need_times=need_times):
        yield frame


def read_can_buses(path: Path | str, *, need_times: bool = False) -> Iterator[BusFrame]:
    """Every frame with the name of its bus: "can0" from candump, and "1" for the first channel of the others."""
    found = False
    try:
        for bus, frame in _frames(Path(path)):
            found = True
            if not isfinite(frame.time_s):
                if need_times or not isnan(frame.time_s):
                    raise CanLogError("its frames have no times; record with `candump -l`")
                frame = replace(frame, time_s=0.0)
            yield bus, frame
        if not found:
            raise CanLogError("it holds no CAN frame; give a candump, ASC, BLF or TRC log")
    except CanLogError as error:
        raise CanLogError(f"{path}: {error}") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise CanLogError(f"{path}: its compression is damaged ({error}); copy it again") from None
    except OSError as error:
        raise CanLogError(f"{path}: {error.strerror or error}; give the path of a CAN log") from None


class _CutGzip(gzip.GzipFile):
    """A file that lost power while it was written ends early, and is good up to there."""

    def readinto(self, buffer: "bytearray | memoryview") -> int:  # type: ignore[override]
        try:
            data = self.read1(len(buffer))
        except EOFError:
            return 0
        buffer[: len(data)] = data
        return len(data)


def _frames(path: Path) -> Iterator[BusFrame]:
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        if file.peek(2).startswith(b"\x1f\x8b"):
            file = stack.enter_context(BufferedReader(_CutGzip(fileobj=file)))
        if file.peek(4).startswith(b"LOGG"):
            yield from _vector.blf_frames(file)
            return
        lines = Lines(file)
        if _trc.recognises(lines.head):
            yield from lines.parse(_trc.Parser().frame, "a line of a TRC file")
        elif _vector.recognises_asc(lines.head):
            yield from _vector.asc_frames(lines)
        else:
            yield from lines.parse(_candump.Parser().frame, "a candump line such as `(1.50) can0 123#00FF`")
