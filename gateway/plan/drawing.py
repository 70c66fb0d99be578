"""Draws charts. Only this module uses matplotlib, which the `lab` extra brings."""

import importlib.util
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from gateway.errors import GatewayError
from gateway.plan.exhibits import Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes

IMAGE_FORMATS = ("png", "svg", "pdf")

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_PANEL_INCHES = (5.4, 3.7)
_AXES_IN_PANEL = (0.18, 0.14, 0.77, 0.76)  # fixed, because automatic layout doubles the time to draw


def require_lab_extra(module: str, purpose: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise GatewayError(
            f"{purpose} needs {module}, which comes with the lab extra: "
            "run pip install '.[lab]' in the source folder, or make demo."
        )


def draw(charts: Sequence[Chart], image_format: str, inches: tuple[float, float] = _PANEL_INCHES) -> bytes:
    """One image, two charts to a row."""
    from matplotlib.figure import Figure

    columns = min(len(charts), 2)
    rows = -(-len(charts) // columns)
    figure = Figure(figsize=(inches[0] * columns, inches[1] * rows))
    left, bottom, width, height = _AXES_IN_PANEL
    for place, chart in enumerate(charts):
        row, column = divmod(place, columns)
        corner = (column + left) / columns, (rows - 1 - row + bottom) / rows
        axes = figure.add_axes((*corner, width / columns, height / rows))
        _draw_curves(axes, chart)
        _draw_frame(axes, chart)
    image = io.BytesIO()
    figure.savefig(image, format=image_format, dpi=90)
    return image.getvalue()


def _draw_curves(axes: "Axes", chart: Chart) -> None:
    lines = 0
    widths = np.linspace(5, 1, len(chart.curves)) if chart.may_coincide else [1.5] * len(chart.curves)
    for curve, width in zip(chart.curves, widths, strict=True):
        lines += curve.style == "line"
        y = np.asarray(curve.y, float)
        axes.plot(
            curve.x,
            np.where(y > 0, y, np.nan) if chart.y_scale == "log" else y,
            {"line": "-" if y.size > 12 else ".-", "dashes": "--", "dots": "o"}[curve.style],
            label=curve.label,
            color=_COLOURS[(lines - 1) % len(_COLOURS)],
            linewidth=width,
            fillstyle="none" if curve.style == "dots" else "full",
        )


def _draw_frame(axes: "Axes", chart: Chart) -> None:
    axes.set_title(chart.title, loc="left", fontsize=11)
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    if chart.x_scale != "linear":
        axes.set_xscale("log", base=2 if chart.x_scale == "log2" else 10)
        axes.xaxis.set_major_formatter("{x:g}")
        low, high = axes.get_xlim()
        if chart.x_scale == "log" and high < 300 * low:
            axes.locator_params(axis="x", subs=(1, 2, 5))
    if chart.x_scale == "nines":
        axes.xaxis.set_major_formatter(lambda short, _: f"{100 - short:.8g}")
        axes.invert_xaxis()
    if chart.y_scale == "linear":
        axes.set_ylim(bottom=0)
    elif any(np.any(np.asarray(curve.y, float) > 0) for curve in chart.curves):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        low, high = axes.get_ylim()
        if high < 30 * low:
            axes.locator_params(axis="y", subs=(1, 2, 5))
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    handles, labels = axes.get_legend_handles_labels()
    once = dict(zip(reversed(labels), reversed(handles), strict=True))
    shown = list(dict.fromkeys(labels))
    axes.legend([once[label] for label in shown], shown, fontsize=8, framealpha=0.85, edgecolor="none")
