"""Every method across budgets on PhysioNet: ``python -m benchmarks.frontier DATA OUT [CASE...]``.

It prints the tables of docs/benchmarks.md, and draws OUT/frontier.png. Finished runs in OUT are kept and
broken ones resumed, so several processes can share the cases.
"""

import json
import sys
from itertools import product
from pathlib import Path
from statistics import mean

import numpy as np
from matplotlib.figure import Figure
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from wesn.datamodules import PhysioNet
from wesn.experiments import draw_frontier, train

SEEDS = (0, 1, 2)
PROTOCOLS = {
    "physionet": "physionet: with the response to the cue",
    "physionet_sensorimotor": "physionet_sensorimotor: without it",
}
HELD_OUT = {"runs": {}, "subjects": {"data.test_subjects": [f"S{number:03}" for number in range(13, 19)]}}
ON_TWO_NODES = {"nodes.references": ["C3", "C4"], "nodes.n_channels": 14}

# name: (recipes, options)
CASES = {
    "full_cap": ("full_cap", {}),
    "frugal": ("frugal", {}),
    "frugal_2_mixtures": ("frugal", {"model.encoder.n_mixtures": 2}),
    "fusion": ("fusion", {}),
    "static_16": ("static", {"budget.nodes": 16}),
    "static_8": ("static", {"budget.nodes": 8}),
    "static_4": ("static", {"budget.nodes": 4}),
    "dynamic_0.5": ("dynamic", {"budget.nodes": 8, "budget.rate": 0.5}),
    "dynamic_0.25": ("dynamic", {"budget.nodes": 8, "budget.rate": 0.25}),
    "conditional": ("conditional", {}),
    "gevd_net": ("gevd_net", {}),
    "csp": ("csp", {}),
    "dacgee": ("dacgee", {}),
    "dacgee_2": ("dacgee", ON_TWO_NODES),
    "tangent": ("tangent", {}),
    "tangent_2": ("tangent", ON_TWO_NODES),
}
# Questions about the gate, asked on the held-out runs of the first protocol alone.
GATE_CASES = {
    "random_gate": ("dynamic", {"budget.nodes": 8, "budget.rate": 0.5, "model.gate": "RandomGate"}),
    "robust": ("dynamic robust", {"budget.nodes": 8, "budget.rate": 0.5}),
    "60_days": ("dynamic", {"budget.nodes": 8, "budget.battery_days": 60}),
}
GATE_COLUMNS = ("accuracy", "accuracy_noisy_25", "rate_max", "rate_mean", "words_per_second", "battery_days")


def runs_of(case: str, protocol: str, held_out: str, data: Path, out: Path) -> list[Path]:
    recipes, options = (CASES | GATE_CASES)[case]
    options = options | HELD_OUT[held_out] | {"data.path": data, "stage_cache": out / "stages"}
    folders = [out / protocol / held_out / f"{case}-{seed}" for seed in SEEDS]
    for seed, folder in zip(SEEDS, folders, strict=True):
        if not (folder / "metrics.json").exists():
            settings = options | {"seed": seed, "export": False}
            train(protocol, *recipes.split(), options=settings, out=folder, resume=True)
    return folders


def values(folders: list[Path], metric: str) -> list[float]:
    return [json.loads((folder / "metrics.json").read_text())[f"test/{metric}"] for folder in folders]


def tangent_space_on_the_full_cap(path: Path) -> float:
    """The reference of the sensorimotor protocol: pyRiemann, fitted on each subject's earlier runs."""
    data = PhysioNet(str(path), start_s=0.5, highpass_hz=8.0, lowpass_hz=32.0)
    train, val, test = (x[range(len(x))] for x in map(data.dataset, ("train", "val", "test")))
    windows, labels, subjects = map(np.concatenate, zip(train, val, strict=True))
    hits = []
    for subject in np.unique(subjects):
        model = make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression())
        model.fit(windows[subjects == subject].astype(float), labels[subjects == subject])
        own = test.subjects == subject
        hits.extend(model.predict(test.windows[own].double().numpy()) == test.labels[own].numpy())
    return float(np.mean(hits))


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def draw(out: Path) -> None:
    figure = Figure(figsize=(10, 6.4), layout="constrained")
    grid = figure.subplots(2, 2, sharey=True)
    for row, protocol in zip(grid, PROTOCOLS, strict=True):
        families: dict[str, list[Path]] = {}
        for case, (recipe, _) in CASES.items():
            families.setdefault(recipe, []).extend((out / protocol / "runs").glob(f"{case}-*"))
        for axes, cost in zip(row, ("bits_per_second", "battery_days"), strict=True):
            draw_frontier(axes, families, cost)
        row[0].set_title(PROTOCOLS[protocol], loc="left", fontsize=11)
        row[1].set_ylabel("")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(out / "frontier.png", dpi=110)


def main(data: Path, out: Path, cases: list[str]) -> None:
    print_row("Case", "Words/s", "Days", *map(", ".join, product(PROTOCOLS, HELD_OUT)))
    for case in (case for case in cases or CASES if case in CASES):
        runs = [runs_of(case, *setting, data, out) for setting in product(PROTOCOLS, HELD_OUT)]
        accuracies = [values(folders, "accuracy") for folders in runs]
        print_row(
            case,
            f"{mean(values(runs[0], 'words_per_second')):,.0f}",
            f"{mean(values(runs[0], 'battery_days')):.1f}",
            *(f"{mean(x):.3f} ({min(x):.2f} to {max(x):.2f})" for x in accuracies),
        )
    print_row("Case", *GATE_COLUMNS)
    for case in cases or ("static_8", "static_4", "dynamic_0.5", *GATE_CASES):
        if case in GATE_CASES or not cases:
            folders = runs_of(case, "physionet", "runs", data, out)
            print_row(case, *(f"{mean(values(folders, column)):.3f}" for column in GATE_COLUMNS))
    if not cases:
        print(f"Tangent space per subject on the full cap: {tangent_space_on_the_full_cap(data):.3f}")
        draw(out)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
