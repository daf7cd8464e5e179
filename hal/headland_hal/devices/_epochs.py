"""Groups a receiver's sentences into one fix for each epoch.

Nothing marks an epoch's end. So each kind of sentence's rhythm is learnt, and a fix is given as soon as no sentence
that could add to it is still due.
"""

from collections import deque
from collections.abc import Callable
from math import inf
from typing import Any

from headland_hal.devices import _reports as reports
from headland_hal.devices._calendar import DAY_S, Calendar
from headland_hal.devices._reports import Report
from headland_hal.devices._sentences import time_of_day_s
from headland_hal.measurements import DeviceStatus, GnssFix, Measurement

KINDS = ("GGA", "GNS", "RMC", "GLL", "VTG", "GST", "GSA", "ZDA")
_POSITIONS = {"GGA": reports.gga, "GNS": reports.gns, "RMC": reports.rmc, "GLL": reports.gll}  # Best first.
# A sentence adds nothing once one of these has come.
_COVERED_BY = {"GNS": ("GGA",), "GLL": ("GGA", "GNS", "RMC"), "VTG": ("RMC",), "GSA": ("GGA", "GNS")}
_SAME_TIME_S = 0.006  # Sentences round differently, and a receiver may run at 100 Hz.
_GRACE_S = 0.05  # For a sentence that is late, on a line that is quiet.
_LEARNING_EPOCHS = 2  # The first may be only a tail. These wait for the next epoch, or:
_FIRST_WAIT_S = 0.25
_LONGEST_WAIT_S = 1.0
_MISSED_BEFORE_GIVING_UP = 3
_SIGMA_LASTS_S = 0.99
_FROZEN_AFTER_S = 1.5  # Some receivers run at 5 Hz and give whole seconds.
_REMEMBERED_FIXES = 8


def _since_s(later_s: float, earlier_s: float) -> float:
    return (later_s - earlier_s + DAY_S / 2) % DAY_S - DAY_S / 2


def _lacks_satellites(heard: dict[str, Report]) -> bool:
    """Some receivers claim a fix before they have one. Others count only GPS in GGA, and have another witness."""
    if "GGA" not in heard or heard["GGA"].satellites != 0 or ("GNS" in heard and heard["GNS"].satellites):
        return False
    return all(heard[kind].refusal for kind in ("RMC", "GSA") if kind in heard)


class Epoch:
    def __init__(self, number: int, clock_s: float, arrival_s: float) -> None:
        self.number = number
        self.clock_s = clock_s  # The receiver's time of day.
        self.arrival_s = arrival_s
        self.reports: dict[str, Report] = {}
        self.settled = False


class Rhythm:
    """When one kind of sentence comes: in every epoch, or at a slower rate."""

    def __init__(self, epoch: Epoch) -> None:
        self._number, self._clock_s = epoch.number, epoch.clock_s
        # The last two; zero stands for consecutive epochs. Until they are known, the usual ones are assumed.
        self._gaps_s: deque[float] = deque([1.0, 0.0], maxlen=2)
        self.delay_s = 0.0

    def heard(self, epoch: Epoch, arrival_s: float) -> None:
        if epoch.number > self._number:
            self._gaps_s.append(0.0 if epoch.number == self._number + 1 else _since_s(epoch.clock_s, self._clock_s))
        self._number, self._clock_s, self.delay_s = epoch.number, epoch.clock_s, arrival_s - epoch.arrival_s

    def is_due(self, epoch: Epoch) -> bool:
        for gap_s in self._gaps_s:
            if gap_s < _SAME_TIME_S:
                if epoch.number - self._number <= _MISSED_BEFORE_GIVING_UP:
                    return True
            else:
                periods, off_s = divmod(_since_s(epoch.clock_s, self._clock_s) + _SAME_TIME_S, gap_s)
                if off_s < 2 * _SAME_TIME_S and 0 < periods <= _MISSED_BEFORE_GIVING_UP:
                    return True
        return False


class Epochs:
    """Methods append to `out`, and tell `drop` why an epoch gave no fix."""

    def __init__(self, earliest_year: int) -> None:
        self._calendar = Calendar(earliest_year)
        self._epoch: Epoch | None = None
        self._rhythms: dict[str, Rhythm] = {}
        self._fixed_at_s: deque[float] = deque(maxlen=_REMEMBERED_FIXES)
        self._early: dict[str, tuple[float, Report]] = {}  # Sentences with no time that began a burst.
        self._early_errors = (inf, inf, Report())  # The clock and arrival of a GST that came before its epoch.
        self._last_errors = (0.0, "", Report())  # The clock and quality of the last fix that had one.
        self._period_s = 1.0
        self._last_byte_s = -inf
        self._burst_has_epoch = False
        self._has_fix = True
        self._frozen = False

    def interrupt(self) -> None:
        """The link was lost, and with it the rest of this epoch and perhaps days."""
        if self._epoch:
            self._epoch.settled = True
        self._early.clear()
        self._calendar.forget_date()

    def bytes_came(self, arrival_s: float) -> None:
        if arrival_s - self._last_byte_s > self._period_s / 2:
            self._burst_has_epoch = False
        self._last_byte_s = arrival_s

    def take(
        self, arrival_s: float, kind: str, fields: list[str], out: list[Measurement], drop: Callable[[str], Any]
    ) -> None:
        """Raises ValueError on a bad field."""
        if kind in _POSITIONS:
            self._burst_has_epoch = True
            self._position(arrival_s, kind, fields, out, drop)
        elif kind == "GST":
            self._errors(arrival_s, fields)
        elif kind == "ZDA":  # It may run a second ahead of the fixes, so it opens no epoch.
            if self._has_fix and (clock_s := time_of_day_s(fields[0])) is not None:
                self._calendar.set_date(fields[3], fields[2], fields[1], clock_s)
        else:
            report = reports.vtg(fields) if kind == "VTG" else reports.gsa(fields)
            if self._epoch is None or not self._burst_has_epoch:
                self._early[kind] = (arrival_s, report)
            else:
                self._add(self._epoch, kind, arrival_s, report)
        epoch = self._epoch
        if epoch and not epoch.settled and epoch.number >= _LEARNING_EPOCHS and not self._awaited(epoch):
            self._settle(epoch, out, drop)

    def flush(self, now_s: float, out: list[Measurement], drop: Callable[[str], Any]) -> None:
        epoch = self._epoch
        if epoch is None or epoch.settled:
            return
        waited_s = now_s - epoch.arrival_s
        usual_s = max((rhythm.delay_s for rhythm in self._awaited(epoch)), default=0.0)
        if epoch.number < _LEARNING_EPOCHS:
            usual_s = max(usual_s, _FIRST_WAIT_S)
        if waited_s > _LONGEST_WAIT_S or (waited_s > usual_s + _GRACE_S and now_s - self._last_byte_s > _GRACE_S):
            self._settle(epoch, out, drop)

    def _position(
        self, arrival_s: float, kind: str, fields: list[str], out: list[Measurement], drop: Callable[[str], Any]
    ) -> None:
        clock_s = time_of_day_s(fields[4 if kind == "GLL" else 0])
        report = _POSITIONS[kind](fields)
        epoch = self._epoch
        if clock_s is None:
            if kind != "GLL":  # Whose oldest form has none.
                self._has_fix = False
                drop(report.refusal or f"a {kind} sentence has no time, so its age is unknown")
            return
        if epoch is None or abs(clock_s - epoch.clock_s) > _SAME_TIME_S:
            if epoch and any(abs(clock_s - fixed_s) <= _SAME_TIME_S for fixed_s in self._fixed_at_s):
                self._repeated(epoch, arrival_s, report, out, drop)
                return
            if epoch and not epoch.settled:
                self._settle(epoch, out, drop)
            epoch = self._open(clock_s, arrival_s)
        elif kind in epoch.reports:
            self._repeated(epoch, arrival_s, report, out, drop)
            return
        if kind == "RMC" and not report.refusal:
            self._calendar.set_date(fields[8][4:], fields[8][2:4], fields[8][:2], clock_s)
        self._add(epoch, kind, arrival_s, report)

    def _repeated(
        self, epoch: Epoch, arrival_s: float, report: Report, out: list[Measurement], drop: Callable[[str], Any]
    ) -> None:
        """The same fix under a second talker is harmless. Some receivers show lost lock only by going on so."""
        if arrival_s - epoch.arrival_s > _FROZEN_AFTER_S:
            fault = "the receiver repeats an old fix, with its clock stopped; check its antenna, or restart it"
            drop(report.refusal or fault)
            if not self._frozen and not report.refusal:
                self._frozen = True
                out.append(DeviceStatus(arrival_s, "gnss", fault, affects="gnss"))

    def _open(self, clock_s: float, arrival_s: float) -> Epoch:
        last = self._epoch
        if last and (period_s := _since_s(clock_s, last.clock_s)) > 0:
            self._period_s = min(period_s, 1.0)
        self._epoch = epoch = Epoch(last.number + 1 if last else 0, clock_s, arrival_s)
        for kind, (early_s, report) in self._early.items():
            if last and arrival_s - early_s < self._period_s / 2:
                epoch.arrival_s = min(epoch.arrival_s, early_s)
                self._add(epoch, kind, early_s, report)
            elif last:  # It was only late.
                self._add(last, kind, early_s, report)
        self._early.clear()
        errors_clock_s, early_s, report = self._early_errors
        if abs(errors_clock_s - clock_s) <= _SAME_TIME_S:
            epoch.arrival_s = min(epoch.arrival_s, early_s)
            self._add(epoch, "GST", early_s, report)
        self._early_errors = (inf, inf, report)
        return epoch

    def _errors(self, arrival_s: float, fields: list[str]) -> None:
        clock_s, epoch = time_of_day_s(fields[0]), self._epoch
        if clock_s is None:
            return
        if epoch and abs(clock_s - epoch.clock_s) <= _SAME_TIME_S:
            self._add(epoch, "GST", arrival_s, reports.gst(fields))
        else:
            self._early_errors = (clock_s, arrival_s, reports.gst(fields))

    def _add(self, epoch: Epoch, kind: str, arrival_s: float, report: Report) -> None:
        if kind not in epoch.reports:
            epoch.reports[kind] = report
            if kind not in self._rhythms:
                self._rhythms[kind] = Rhythm(epoch)
            self._rhythms[kind].heard(epoch, arrival_s)
        elif kind == "GSA" and epoch.reports[kind].refusal:  # There is one for each constellation, used or not.
            epoch.reports[kind] = report

    def _awaited(self, epoch: Epoch) -> list[Rhythm]:
        heard = epoch.reports.keys()
        covered_by = {} if _lacks_satellites(epoch.reports) else _COVERED_BY
        return [
            rhythm
            for kind, rhythm in self._rhythms.items()
            if kind not in heard and heard.isdisjoint(covered_by.get(kind, ())) and rhythm.is_due(epoch)
        ]

    def _settle(self, epoch: Epoch, out: list[Measurement], drop: Callable[[str], Any]) -> None:
        epoch.settled = True
        heard = epoch.reports
        positions = [heard[kind] for kind in _POSITIONS if kind in heard]
        best, satellites = positions[0], heard.get("GSA")
        if satellites and heard.keys().isdisjoint(_COVERED_BY["GSA"]):
            positions.append(satellites)
        refusal = next((report.refusal for report in positions if report.refusal), "")
        if not refusal and _lacks_satellites(heard):
            refusal = "the receiver gives a position from no satellites; give its antenna open sky, and a minute"
        self._has_fix = not refusal
        if refusal or best.place_deg is None:
            self._calendar.forget_date()
            drop(refusal)
            return
        if self._frozen:
            self._frozen = False
            out.append(DeviceStatus(epoch.arrival_s, "gnss", ""))
        self._fixed_at_s.append(epoch.clock_s)
        motion = heard.get("RMC", best)
        if motion.speed_mps is None:
            motion = heard.get("VTG", motion)
        out.append(
            GnssFix(
                epoch.arrival_s,
                *best.place_deg,
                best.height_m,
                best.quality,
                next((report.satellites for report in positions if report.satellites), None),
                best.hdop or (satellites.hdop if satellites else None),
                *self._sigmas_m(epoch, best.quality),
                motion.speed_mps,
                motion.course_deg,
                self._calendar.running_s(epoch.clock_s),
                self._calendar.utc_s(epoch.clock_s),
            )
        )

    def _sigmas_m(self, epoch: Epoch, quality: str) -> tuple[float | None, float | None]:
        """A slower GST serves the epochs after it, for as long as the kind of solution stays the same."""
        if "GST" in epoch.reports:
            self._last_errors = (epoch.clock_s, quality, epoch.reports["GST"])
        clock_s, its_quality, errors = self._last_errors
        if quality != its_quality or not 0 <= _since_s(epoch.clock_s, clock_s) < _SIGMA_LASTS_S:
            self._last_errors = (clock_s, "", errors)
            return None, None
        return errors.sigmas_m or (None, None)
