"""candump's formats. python-can's reader is not used: it refuses comments and takes bus-off for a data frame."""

import re
from datetime import UTC, datetime
from math import nan

from headland_hal.can_logs._lines import BusFrame, CanLogError
from headland_hal.records import CanFrame

_START = r"(?:\(\s*([-\d.,: ]+)\)\s+)?"
_ID = r"([0-9A-F]{8}|[0-7][0-9A-F]{2})"
_LOG = re.compile(
    _START + r"(?:(\S+)\s+)?" + _ID + r"#(?:(R)\d?|(?:#[0-9A-F])?([0-9A-F]*))(?:_[9A-F])?(?:\s+[RT])?", re.I
)
_SCREEN = re.compile(
    _START + r"(\S+)\s+(?:[RT]X\s+\S\s+\S\s+)?" + _ID + r"\s+[\[{](\d\d?)[\]}]"
    r"(?:\s+(remote request)|((?:\s+[0-9A-F]{2}\b)*))(?:\s+(?:ERRORFRAME|'.*'))?",
    re.I,
)
# Comments, and the lines that `candump -d` and `candump -e` add.
_REMARK = re.compile(r"#|//|;|DROPCOUNT|[a-z-]+\{.*\}$|(?:bus|tx|no|restarted|transceiver)-[a-z-]+$")
_ERROR_FLAG, _ID_BITS = 0x20000000, 0x1FFFFFFF
_LONGEST_INTERVAL_S = 1000.0


class Parser:
    def __init__(self) -> None:
        self._last_s: dict[str, float] = {}  # By bus.

    def frame(self, line: str) -> BusFrame | None:
        if logged := _LOG.fullmatch(line):
            stamp, bus, name, remote, digits = logged.groups("")
            data = bytes.fromhex(digits)
        elif shown := _SCREEN.fullmatch(line):
            stamp, bus, name, size, remote, digits = shown.groups("")
            data = bytes.fromhex(digits)
            if not remote and len(data) != int(size):
                raise ValueError(line)
        elif _REMARK.match(line):
            return None
        else:
            raise ValueError(line)
        time_s, can_id = _seconds(stamp), int(name, 16)
        if not logged and time_s < self._last_s.get(bus, 0.0) < _LONGEST_INTERVAL_S:
            raise CanLogError("goes back in time, as `candump -td` does; record with `candump -l` or `candump -ta`")
        self._last_s[bus] = time_s
        error = bool(can_id & _ERROR_FLAG)
        return bus, CanFrame(time_s, can_id & _ID_BITS, data, len(name) == 8 and not error, bool(remote), error)


def _seconds(stamp: str) -> float:
    if ":" in stamp:  # `candump -tA` names no zone. Taking it as UTC gives the same times on every machine.
        return datetime.fromisoformat(stamp).replace(tzinfo=UTC).timestamp()
    return float(stamp.replace(",", ".")) if stamp else nan
