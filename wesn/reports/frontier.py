"""Accuracy against a cost, with the Pareto front."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from wesn.errors import unknown
from wesn.reports.drawing import GREY, SERIES_COLOURS, new_figure, open_frame

# Each cost's axis label, and the sign that makes less of it better.
COSTS = {"bits_per_second": ("traffic (bit/s)", 1), "battery_days": ("battery life (days)", -1)}
_COLOURS = (*SERIES_COLOURS, "#17a2b8", "#8c510a", "#e377c2", "#a6a61c")
_MARKERS = "osD^vPX"
_MAX_NUMBERED = 40
_ENOUGH_ROOM_PT = 11  # between a number and any marker or other number


class Estimate(NamedTuple):
    """A mean and its 95% interval."""

    mean: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Point:
    """The ``runs`` of one config. ``point["test/accuracy"]`` is an :class:`Estimate` over their seeds."""

    name: str
    family: str
    runs: list[Path]
    seeds: list[Any]
    simulated: bool
    over_seeds: bool  # false for one run, and for a method that ignores its seed
    metrics: dict[str, Estimate]
    score: str = "accuracy"  # what it is judged by; balanced_accuracy where the classes are unequal

    def __getitem__(self, metric: str) -> Estimate:
        return self.metrics[metric]


def pareto_front(points: Sequence[Point], cost: str) -> list[Point]:
    """The points that no other dominates in mean accuracy and ``cost``, the cheapest first."""
    if cost not in COSTS:
        raise unknown("cost", cost, COSTS)
    losses = {x: (COSTS[cost][1] * x[f"test/{cost}"].mean, -x[f"test/{x.score}"].mean) for x in points}
    front: list[Point] = []
    for point in sorted(points, key=losses.__getitem__):
        if not front or losses[point][1] < losses[front[-1]][1] or losses[point] == losses[front[-1]]:
            front.append(point)
    return front


def draw_points(axes: Axes, points: Sequence[Point], cost: str, chance: float | None = None) -> None:
    """One colour per family. A point is filled if its interval is over seeds, and hollow if over trials."""
    front = pareto_front(points, cost)
    # With a halo on each point, so that a front of one point shows too.
    axes.plot(
        *_places(front, cost).T, "o-", ds="steps-post", color="0.8", lw=2.5, ms=12, label="Pareto front"
    )
    families = dict.fromkeys(point.family for point in points)
    for family, colour, marker in zip(families, cycle(_COLOURS), cycle(_MARKERS)):
        axes.plot([], [], marker, color=colour, label=family.replace("$", r"\$"))
        for point in (point for point in points if point.family == family):
            x, y = point[f"test/{cost}"], point[f"test/{point.score}"]
            # On a log axis, an interval that reaches zero would run off the page.
            x_bar = [[x.mean - max(x.low, x.mean / 10)], [x.high - x.mean]]
            y_bar = [[y.mean - y.low], [y.high - y.mean]]
            axes.errorbar(x.mean, y.mean, y_bar, x_bar, fmt="none", color=colour, lw=1, alpha=0.5)
            fill = colour if point.over_seeds else "w"
            axes.plot(x.mean, y.mean, marker, color=colour, markerfacecolor=fill, zorder=3)
    if chance is not None:
        axes.axhline(chance, color=GREY, linestyle="--", lw=1, label="chance")
    costs = _places(points, cost)[:, 0]
    if 0 < 8 * costs.min() < costs.max():
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if costs.max() < 1e4 * costs.min() else (1,)))
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.xaxis.set_major_formatter(EngFormatter(sep="") if costs.max() >= 1000 else "{x:g}")
    simulated = " (simulated EEG)" if any(point.simulated for point in points) else ""
    axes.set(xlabel=COSTS[cost][0], ylabel=f"test {points[0].score.replace('_', ' ')}{simulated}")
    open_frame(axes)


def frontier_figure(points: Sequence[Point], cost: str, chance: float | None) -> Figure:
    """The points, numbered from one in the order given."""
    figure, (axes,) = new_figure(9, 4.2)
    draw_points(axes, points, cost, chance)
    figure.legend(loc="outside right upper", frameon=False)
    figure.draw_without_rendering()  # fixes the layout, so that the numbers can avoid each other
    front, to_points = pareto_front(points, cost), 72 / figure.dpi
    places = _places(points, cost)
    taken = list(centres := axes.transData.transform(places) * to_points)
    offsets = np.array([(x * r, y * r) for r in (1, 1.8) for y in (7, -7) for x in (9, -9)])
    for index, point in enumerate(points):
        if len(points) <= _MAX_NUMBERED or point in front:
            room = np.linalg.norm((centres[index] + offsets)[:, None] - np.array(taken), axis=2).min(axis=1)
            offset = offsets[room.round(3).clip(max=_ENOUGH_ROOM_PT).argmax()]  # the first that is free
            taken.append(centres[index] + offset)
            style: dict[str, Any] = {"ha": "center", "va": "center", "size": 8, "textcoords": "offset points"}
            axes.annotate(str(index + 1), places[index], offset, **style)
    return figure


def _places(points: Sequence[Point], cost: str) -> np.ndarray:
    return np.array([(point[f"test/{cost}"].mean, point[f"test/{point.score}"].mean) for point in points])
