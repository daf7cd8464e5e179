"""A run as a picture: the track, and each error within its two-sigma band."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from headland.files.output import replacing
from headland_hil.faults import Fault
from headland_hil.scoring.trace import row_of
from headland_hil.truth import Frame

_MOST_POINTS = 6000
_ESTIMATE, _TRUTH, _FIXES = "#1565c0", "#222222", "#e07b00"
_PANELS = (
    ("east, m", "x_error_m", "sigma_x_m"),
    ("north, m", "y_error_m", "sigma_y_m"),
    ("yaw, °", "yaw_error_deg", "sigma_yaw_deg"),
    ("speed, m/s", "vx_error_mps", "sigma_vx_mps"),
)
_MODES = ("invalid", "initialising", "dead_reckoning", "aided")


class Plot:
    def __init__(self, title: str, duration_s: float, faults: Sequence[Fault] = ()) -> None:
        self.fixes: list[tuple[float, float, float]] = []  # Time, and the raw receiver's error east and north.
        self._title, self._duration_s, self._faults = title, duration_s, faults
        self._rows: list[dict[str, Any]] = []
        self._due_s = 0.0

    def __call__(self, frame: Frame) -> None:
        if frame.time_s >= self._due_s:
            self._due_s = frame.time_s + self._duration_s / _MOST_POINTS
            self._rows.append(row_of(frame) | {"mode": _MODES.index(frame.estimate.mode)})

    def save(self, path: Path) -> None:
        from matplotlib.figure import Figure  # Slow to import.

        figure = Figure(figsize=(13, 7), layout="constrained")
        figure.suptitle(self._title, parse_math=False)
        grid = figure.add_gridspec(len(_PANELS) + 1, 2, width_ratios=(2, 3), height_ratios=(3, 3, 3, 3, 2))
        self._track(figure.add_subplot(grid[:, 0]))
        panels = [figure.add_subplot(grid[row, 1]) for row in range(len(_PANELS) + 1)]
        for index, (axes, panel) in enumerate(zip(panels, _PANELS, strict=False)):
            self._error(axes, index, *panel)
        panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
        panels[0].set_title("Error" + (" (faults are shaded)" if self._faults else ""), loc="left")
        panels[-1].step(self._column("t"), self._column("mode"), where="post", color=_ESTIMATE)
        panels[-1].set_yticks(range(len(_MODES)), [mode.replace("_", " ") for mode in _MODES])
        panels[-1].set(xlabel="time, s", ylim=(-0.4, len(_MODES) - 0.6))
        for axes in panels:
            axes.set_xlim(0, self._duration_s)
            axes.tick_params(labelbottom=axes is panels[-1])
            for fault in self._faults:
                axes.axvspan(fault.at_s, min(fault.at_s + fault.for_s, self._duration_s), color="#c62828", alpha=0.1)
        with replacing(path) as file:
            figure.savefig(file, format="png", dpi=100)

    def _column(self, name: str) -> Any:
        values = np.array([row[name] for row in self._rows], dtype=float)
        return np.where(np.isfinite(values), values, np.nan)

    def _track(self, axes: Any) -> None:
        x_m, y_m = self._column("true_x_m"), self._column("true_y_m")
        axes.plot(x_m, y_m, color=_TRUTH, linewidth=4, alpha=0.3, label="truth")
        axes.plot(x_m + self._column("x_error_m"), y_m + self._column("y_error_m"), color=_ESTIMATE, label="estimate")
        axes.plot(x_m[:1], y_m[:1], "o", color=_TRUTH, label="start")
        axes.set(xlabel="east, m", ylabel="north, m")
        axes.set_title("Track", loc="left")
        axes.set_aspect("equal", adjustable="datalim")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
        axes.grid(alpha=0.3)

    def _error(self, axes: Any, index: int, label: str, error_name: str, sigma_name: str) -> None:
        times_s, errors, band = self._column("t"), self._column(error_name), 2 * self._column(sigma_name)
        known = ~np.isnan(errors)
        axes.fill_between(times_s, -band, band, where=known, color=_ESTIMATE, alpha=0.15, linewidth=0, label="±2σ")
        if self.fixes and index < 2:
            fixes = np.array(self.fixes)
            axes.plot(fixes[:, 0], fixes[:, 1 + index], ".", markersize=3, color=_FIXES, label="raw GPS")
        axes.plot(times_s, errors, color=_ESTIMATE, linewidth=1, label="estimate")
        if known.any():  # The first, wide moments must not flatten the rest.
            reach = max(1.15 * np.percentile(np.abs(errors[known]), 99), 1.8 * np.nanmedian(band[known]), 1e-4)
            axes.set_ylim(-reach, reach)
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
