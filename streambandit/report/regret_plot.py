"""Regret against visits: a line for each policy, in a band of two standard errors."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from streambandit.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMATS = ("png", "svg", "pdf")
# Okabe and Ito's palette, which colour-blind readers can tell apart, with grey for its yellow.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#666666", "#000000")
DASHES = ("-", "--", ":", "-.")
STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # A name with dollar signs is not a formula.
    "svg.hashsalt": "streambandit",  # The same plot gives the same file.
    "axes.spines.top": False,
    "axes.spines.right": False,
}


@dataclass(frozen=True, slots=True)
class Curve:
    """Mean regret after each number of visits."""

    label: str
    visits: NDArray[np.int64]
    regret: NDArray[np.float64]
    stderr: NDArray[np.float64]


@dataclass(frozen=True, slots=True)
class Panel:
    title: str
    curves: Sequence[Curve]
    log_visits: bool = False


def plot_format(path: Path) -> str:
    """The image format that a file's name asks for."""
    suffix = path.suffix.lower().removeprefix(".")
    if suffix not in FORMATS:
        raise InputError(f"Cannot draw a plot as {path}.", "End its name with .png, .svg or .pdf.")
    return suffix


def regret_plot(panels: Sequence[Panel], image_format: str) -> bytes:
    """An image of the panels side by side. A label keeps its colour from panel to panel."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    labels = list(dict.fromkeys(curve.label for panel in panels for curve in panel.curves))
    image = io.BytesIO()
    with rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(2.5 + 5 * len(panels), 4.6), layout="constrained")
        for axes, panel in zip(
            figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
        ):
            _draw_panel(axes, panel, labels)
        figure.savefig(image, format=image_format, dpi=120)
    return image.getvalue()


def _draw_panel(axes: "Axes", panel: Panel, labels: list[str]) -> None:
    from matplotlib.ticker import EngFormatter

    # The legend lists the lines as they end, from the top down.
    curves = sorted(panel.curves, key=lambda curve: -curve.regret[-1])
    lines = []
    for curve in curves:
        lap, place = divmod(labels.index(curve.label), len(COLOURS))
        colour, margin = COLOURS[place], 2 * curve.stderr
        lines += axes.plot(curve.visits, curve.regret, DASHES[lap % len(DASHES)], color=colour)
        low, high = curve.regret - margin, curve.regret + margin
        axes.fill_between(curve.visits, low, high, color=colour, alpha=0.18, linewidth=0)
    entries = [f"{curve.label}: {curve.regret[-1]:,.0f}" for curve in curves]
    axes.legend(lines, entries, loc="upper left", frameon=False, fontsize=9)
    axes.set_title(panel.title, loc="left", fontsize=11)
    axes.set(xlabel="Visits", ylabel="Regret (reward lost; lower is better)")
    if panel.log_visits:
        axes.set_xscale("log")
    axes.margins(x=0)
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.yaxis.set_major_formatter("{x:,.10g}")
    axes.grid(axis="y", alpha=0.25)
