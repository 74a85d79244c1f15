"""The figure of a selection: its score against the number of nodes, and where the nodes sit."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from wesn.network import Layout, Node
from wesn.reports.drawing import BLUE, new_figure
from wesn.reports.scalp import draw_scalp
from wesn.selection import Selection


def selection_figure(selections: Sequence[Selection], nodes: Sequence[Node], layout: Layout) -> Figure:
    """The scores of ``selections`` among ``nodes``, beside a map of the last if it has positions."""
    chosen = [nodes[group] for group in selections[-1].groups]
    figure, panels = new_figure(9.5, 4.2, n_columns=2) if layout.positions else new_figure(5, 4.2)
    _draw_scores(panels[0], selections)
    panels[0].set_title(f"Selected from {len(nodes)} candidates")
    if layout.positions:
        draw_scalp(panels[1], layout, chosen)
        panels[1].set_title(f"{len(chosen)} node{'s' * (len(chosen) > 1)}: {selections[-1].score_db:.2f} dB")
    return figure


def _draw_scores(axes: Axes, selections: Sequence[Selection]) -> None:
    def points(some: Sequence[Selection]) -> tuple[list[int], list[float]]:
        return [len(s.groups) for s in some], [round(s.score_db, 3) for s in some]

    axes.plot(*points(selections), color=BLUE)
    for proved, face, label in ((True, BLUE, "proved optimal"), (False, "white", "best found")):
        if some := [s for s in selections if s.optimal == proved]:
            axes.plot(*points(some), "o", color=BLUE, markerfacecolor=face, label=label)
    if bounded := [s for s in selections if 0 < s.gap_db < math.inf]:
        ceilings = [s.score_db + s.gap_db for s in bounded]
        axes.vlines(*points(bounded), ceilings, color="0.6", zorder=1, label="range of the optimum")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="Number of nodes", ylabel="Mean leading eigenvalue (dB)")
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left")
