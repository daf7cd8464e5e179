"""What the papers' plots share: one colour for each kind of method."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

TRUTH: dict[str, Any] = {"color": "black", "linewidth": 1.0, "linestyle": "--", "label": "truth", "zorder": 5}
SAMPLES: dict[str, Any] = {"color": "0.7", "linestyle": "", "marker": ".", "markersize": 2}
OURS = "#0072b2"
THEIRS = "#d55e00"
OTHERS = ("#e69f00", "#009e73", "#cc79a7")


@contextmanager
def figure(path: Path, title: str, rows: int, columns: int, height_in: float = 3.2) -> Iterator[list[Any]]:
    """Gives the axes row by row, then saves them with one legend for all."""
    page = Figure(figsize=(max(9.0, 4.2 * columns), height_in * rows + 0.8), layout="constrained")
    axes = list(page.subplots(rows, columns, squeeze=False).flat)
    yield axes
    lines: dict[str, Any] = {}
    for plot in axes:
        plot.grid(alpha=0.25)
        plot.set_visible(plot.has_data())
        handles, labels = plot.get_legend_handles_labels()
        lines |= dict(zip(labels, handles, strict=True))
    page.suptitle(title)
    page.legend(
        lines.values(),
        lines.keys(),
        loc="outside lower center",
        ncols=max(3, 2 * columns),
        frameon=False,
        markerscale=3,
    )
    page.savefig(path, dpi=100)


def shade(plot: Any, spans_s: list[tuple[float, float]], label: str, color: str = "0.9") -> None:
    for from_s, until_s in spans_s:
        plot.axvspan(from_s, until_s, color=color, label=label, linewidth=0, zorder=0)
