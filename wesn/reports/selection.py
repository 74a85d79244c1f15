"""The figure of a selection: its score against the number of nodes, and where the nodes sit."""

import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from wesn.errors import require
from wesn.files import atomic
from wesn.network import Layout, Node
from wesn.reports.scalp import draw_scalp
from wesn.selection import Selection


def check_figure_path(path: Path) -> None:
    require(
        path.suffix[1:].lower() in FigureCanvasBase.get_supported_filetypes() and not path.is_dir(),
        f"Cannot write a figure to {path}. Give a file name that ends in .png, .svg or .pdf.",
    )


def selection_figure(selections: Sequence[Selection], nodes: Sequence[Node], layout: Layout) -> Figure:
    """The scores of ``selections`` among ``nodes``, beside a map of the last if it has positions."""
    chosen = [nodes[group] for group in selections[-1].groups]
    figure = Figure(figsize=(9.5 if layout.positions else 5, 4.2), dpi=150, layout="constrained")
    panels = figure.subplots(1, 2 if layout.positions else 1, squeeze=False)[0]
    _draw_scores(panels[0], selections)
    panels[0].set_title(f"Selected from {len(nodes)} candidates")
    if layout.positions:
        draw_scalp(panels[1], layout, chosen)
        panels[1].set_title(f"{len(chosen)} node{'s' * (len(chosen) > 1)}: {selections[-1].score_db:.2f} dB")
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    with atomic(path) as scratch:
        figure.savefig(scratch)


def _draw_scores(axes: Axes, selections: Sequence[Selection]) -> None:
    def points(some: Sequence[Selection]) -> tuple[list[int], list[float]]:
        return [len(s.groups) for s in some], [round(s.score_db, 3) for s in some]

    axes.plot(*points(selections), color="C0")
    for proved, face, label in ((True, "C0", "proved optimal"), (False, "white", "best found")):
        if some := [s for s in selections if s.optimal == proved]:
            axes.plot(*points(some), "o", color="C0", markerfacecolor=face, label=label)
    if bounded := [s for s in selections if 0 < s.gap_db < math.inf]:
        ceilings = [s.score_db + s.gap_db for s in bounded]
        axes.vlines(*points(bounded), ceilings, color="0.6", zorder=1, label="range of the optimum")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="Number of nodes", ylabel="Mean leading eigenvalue (dB)")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left")
