"""A study's charts and its page. One kind of chart serves all: estimates with intervals, in panels."""

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from wesn.reports.drawing import SERIES_COLOURS, open_frame, save_figure
from wesn.reports.pages import PAGE_DPI, embed_png, write_page

_MARKERS = "os^Dv"


class Axis(NamedTuple):
    """A column of the rows, and how to show it. ``bounds`` are what it cannot pass; ``mark`` draws a line."""

    key: str
    label: str
    scale: Literal["linear", "log", "symlog"] = "linear"
    bounds: tuple[float, float] = (-math.inf, math.inf)
    mark: float | None = None


class Statistic(NamedTuple):
    """``of`` maps one value per independent unit to an estimate and its interval, NaN where there is none."""

    description: str
    of: Callable[[np.ndarray], tuple[float, float, float]]
    fewest: int = 1  # units that an interval needs


@dataclass(frozen=True)
class Chart:
    """Each of ``ys`` against ``x``, with a line per value of the column ``series``; ``panels`` likewise.

    With ``against``, a column and one of its values, each unit's result under that value is subtracted from
    its others. ``origin`` replaces the study's word on where the numbers come from.
    """

    name: str
    title: str
    x: Axis
    ys: Sequence[Axis]
    statistic: Statistic
    series: str | None = None
    panels: str | None = None
    against: tuple[str, Any] | None = None
    origin: str | None = None


class ChartPoint(NamedTuple):
    measure: str
    panel: Any
    series: Any
    x: Any
    estimate: float
    low: float
    high: float
    n: int


def chart_figure(chart: Chart, points: Sequence[ChartPoint], caption: str, palette: Sequence[Any]) -> Figure:
    """The caption is part of the image, so that it stays labelled wherever it is pasted.

    A series takes its colour from its place in ``palette``.
    """
    panels, series = _distinct(p.panel for p in points), _distinct(p.series for p in points)
    n_columns = len(panels) if len(panels) > 1 else min(len(chart.ys), 2 if len(chart.ys) == 4 else 3)
    n_rows = math.ceil(len(panels) * len(chart.ys) / n_columns)
    width = max(3.3 * n_columns + 0.6, 7)
    figure = Figure((width, 2.6 * n_rows + 1.5), layout="constrained")
    body, footer = figure.subfigures(2, squeeze=False, height_ratios=(2.6 * n_rows + 0.6, 0.6)).flat
    grid = body.subplots(n_rows, n_columns, squeeze=False, sharey="row" if len(panels) > 1 else False)
    cells = [(y, panel) for y in chart.ys for panel in panels]
    for axes, (y, panel) in zip(grid.flat, cells, strict=False):
        own = [p for p in points if (p.measure, p.panel) == (y.key, panel)]
        _draw(axes, chart.x, y, own, {name: palette.index(name) for name in series})
        axes.set_ylabel(y.label if panel == panels[0] else "")
        axes.set_title(str(panel) if y == chart.ys[0] or len(panels) == 1 else "", fontsize=10)
    for axes in grid.flat[len(cells) :]:
        axes.set_visible(False)
    if chart.series:
        lines = {line.get_label(): line for axes in grid.flat for line in axes.lines}
        shown = [str(name) for name in series]
        handles = [lines[name] for name in shown]
        body.legend(handles, shown, loc="outside lower center", ncols=int(width / 1.4), frameon=False)
    figure.suptitle(chart.title, fontweight="bold", fontsize=11)
    footer.text(0.01, 0.5, textwrap.fill(caption, int(16.5 * width)), va="center", fontsize=8, color="0.3")
    return figure


def write_study(
    folder: Path, charts: Sequence[tuple[Chart, list[ChartPoint]]], origin: str, **values: Any
) -> list[Path]:
    """Write each chart as a PNG file, and ``report.html`` with all of them and their numbers."""
    sections, paths = [], []
    for chart, points in charts:
        fewest, most = min(p.n for p in points), max(p.n for p in points)
        count = "" if most == 1 else f" n={most}." if fewest == most else f" n={fewest} to {most}."
        if fewest < chart.statistic.fewest:
            count += f" An interval needs n={chart.statistic.fewest}."
        caption = f"{chart.origin or origin} {chart.statistic.description}{count}"
        palette = _distinct(p.series for other, own in charts if other.series == chart.series for p in own)
        figure = chart_figure(chart, points, caption, palette)
        paths.append(folder / f"{chart.name}.png")
        save_figure(figure, paths[-1], PAGE_DPI)
        image, labels = embed_png(paths[-1].read_bytes()), {y.key: y.label for y in chart.ys}
        sections.append(
            {"chart": chart, "image": image, "caption": caption, "points": points, "labels": labels}
        )
    write_page(folder / "report.html", "study.html", sections=sections, origin=origin, **values)
    return [*paths, folder / "report.html"]


def _draw(axes: Axes, x: Axis, y: Axis, points: Sequence[ChartPoint], series: dict[Any, int]) -> None:
    xs = _distinct(p.x for p in points)
    named = any(isinstance(value, str) for value in xs)
    logarithmic = x.scale == "log" and not named
    places = np.arange(len(xs)) if named else np.log(xs) if logarithmic else np.array(xs, float)
    step = np.diff(np.sort(places)).min() if len(xs) > 1 else 1.0
    # The series are drawn a little apart, so that their intervals do not hide each other.
    has_intervals = any(p.low < p.high for p in points)
    spread = 0.6 / len(series) if named else has_intervals * min(step / 2 / len(series), np.ptp(places) / 70)
    for index, (name, look) in enumerate(series.items()):
        own = [p for p in points if p.series == name]
        own.sort(key=lambda p: places[xs.index(p.x)])
        at = places[[xs.index(p.x) for p in own]] + spread * (index - (len(series) - 1) / 2)
        at, colour = np.exp(at) if logarithmic else at, SERIES_COLOURS[look % len(SERIES_COLOURS)]
        style = _MARKERS[look % len(_MARKERS)] + ("" if named else "-")
        axes.vlines(at, [p.low for p in own], [p.high for p in own], colors=colour, linewidth=1, alpha=0.7)
        axes.plot(at, [p.estimate for p in own], style, color=colour, markersize=4, label=str(name))
    if y.mark is not None:
        axes.axhline(y.mark, color="0.55", linestyle="--", linewidth=1, zorder=0)
    if y.scale != "linear":
        axes.set_yscale(y.scale, **({"linthresh": 1, "linscale": 0.5} if y.scale == "symlog" else {}))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}" if value >= 0 else ""))
        axes.yaxis.set_minor_formatter(NullFormatter())
    if y.scale == "symlog":  # for counts, which may all be zero
        axes.set_ylim(-0.2, max(axes.get_ylim()[1], 1))
    if y.scale == "log" and axes.get_ylim()[1] < 100 * axes.get_ylim()[0]:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    if named:
        crowded = sum(map(len, xs)) > 30
        axes.set_xticks(places, xs, rotation=40 * crowded, ha="right" if crowded else "center")
        axes.set_xlim(-0.6, len(xs) - 0.4)
    else:
        axes.set_xscale("log" if logarithmic else "linear")
        axes.set_xticks(xs, [f"{value:.4g}" for value in xs])
        axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel(x.label)
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)
    open_frame(axes)


def _distinct(values: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(values))
