"""``report.html``: one self-contained page about a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wesn.network import Hardware, Layout, Node
from wesn.recordings.protocol import Protocol
from wesn.reports import figures
from wesn.reports.pages import embed, write_page

# Electrodes this far forward and this low (Fp, AF7, F7 and their mirrors) pick up the eyes strongly.
_EYE_DIRECTIONS = np.array([[-0.34, 0.9, -0.27], [0.34, 0.9, -0.27]])
_EYE_ANGLE = np.radians(45)


@dataclass(frozen=True)
class Results:
    """All that the page shows. ``outcomes`` and ``per_node`` are of the test set."""

    metrics: dict[str, float]
    outcomes: dict[str, np.ndarray]
    per_node: dict[str, np.ndarray]
    robustness: dict[str, dict[int, float]]
    history: list[dict[str, float]]
    stages: list[str]
    layout: Layout
    nodes: list[Node]
    parents: Sequence[int] | None
    protocol: Protocol
    hardware: Hardware
    n_trials: dict[str, int]
    held_out: str
    simulated: bool


def write_report(path: Path, title: str, results: Results) -> None:
    outcomes, layout, nodes = results.outcomes, results.layout, results.nodes
    names = [node.name for node in nodes]
    drawn = {
        "accuracy": figures.accuracy(results.metrics),
        "confusion": figures.confusion(
            outcomes["labels"], outcomes["logits"].argmax(1), results.protocol.classes
        ),
        "battery": figures.battery(names, results.per_node),
    }
    if not outcomes["sent"].all():
        drawn["transmissions"] = figures.transmissions(names, outcomes["sent"], outcomes["subjects"])
    if layout.positions:
        drawn["scalp"] = figures.scalp(layout, nodes, results.parents or ())
    if results.robustness:
        drawn["robustness"] = figures.robustness(results.robustness, results.metrics)
    if results.history:
        drawn["learning"] = figures.learning_curves(results.history, results.stages)
    write_page(
        path,
        "run.html",
        title=title,
        results=results,
        test={key.removeprefix("test/"): x for key, x in results.metrics.items() if key.startswith("test/")},
        figures={name: embed(figure) for name, figure in drawn.items()},
        at_the_eyes=[node.name for node in nodes if is_at_the_eyes(node, layout)],
        unplaced=[node.name for node in nodes if np.isnan(node.position(layout)).any()],
    )


def is_at_the_eyes(node: Node, layout: Layout) -> bool:
    sites = [site for channel in node.inputs for site in layout.sites(channel) if site in layout.positions]
    directions = np.reshape([layout.positions[site] for site in sites], (-1, 3)) / layout.radius_m
    return bool((directions @ _EYE_DIRECTIONS.T > np.cos(_EYE_ANGLE)).any())
