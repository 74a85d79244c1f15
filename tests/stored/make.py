"""Trains tiny runs with the wesn on the path, and notes what they predict: ``make.py FOLDER RUN...``."""

import gc
import json
import sys
from contextlib import suppress
from pathlib import Path
from runpy import run_path
from unittest.mock import patch

import numpy as np

from tests.planted import node_names, plant, write_raw
from wesn.experiments import predict, train

ELECTRODES = ["FC3", "C3", "CP3", "C5", "FC4", "C4", "CP4", "C6"]
PATCHES = {"nodes.references": ["C3", "C4"], "nodes.n_channels": 3}
QUICK = {"trainer.max_epochs": 2}
RUNS = {
    "dynamic": ("pairs", {"budget.nodes": 3, "trainer.max_epochs": 15}),
    "fusion": ("cap", PATCHES | {"model.encoder.decimation": 2, "trainer.max_epochs": 15}),
    "dacgee": ("cap", PATCHES),
    "seizure": ("seizures", {}),
    "full_cap": ("cap", QUICK),
    "static": ("cap", QUICK | {"budget.nodes": 2}),
    "conditional": ("cap", QUICK | {"budget.nodes": 2}),
    "frugal": ("cap", PATCHES | QUICK | {"model.encoder.decimation": 2, "model.encoder.n_mixtures": 2}),
    "robust": ("pairs", QUICK | {"budget.nodes": 2}),
    "gevd_net": ("pairs", QUICK | {"budget.nodes": 3}),
    "csp": ("cap", {}),
    "tangent": ("cap", PATCHES),
    "spikes": ("spikes", {}),
}


def write_recordings(folder):
    """The planted recordings that the runs are trained on."""
    plant(folder / "pairs", node_names(4), lambda _: [1, 2], n_trials=20, amplitude=2)
    plant(folder / "cap", ELECTRODES, lambda _: [0, 6], n_trials=20, amplitude=2)
    rng, times = np.random.default_rng(0), np.arange(6000) / 50
    for index in range(2):
        signals = 10 * rng.standard_normal((3, len(times)))
        signals[1] += 25 * np.sin(2 * np.pi * 3 * times) * (times % 60 >= 20) * (times % 60 < 30)
        events = [(20, 10, "sz"), (80, 10, "sz")]
        write_raw(folder / f"seizures/run{index}_raw.fif", signals, node_names(3), events, 50)
        signals, onsets = 10 * rng.standard_normal((3, 6000)), np.arange(2, 58, 4)
        signals[1, 100 * onsets[:, None] + np.arange(-3, 4)] += 90 * np.hanning(7)
        events = [(onset, 0, "spike") for onset in onsets]
        write_raw(folder / f"spikes/run{index}_raw.fif", signals, node_names(3), events, 100)


def answers(run, recording):
    """Each row's onset, duration, label and confidence."""
    return [list(row[1:] if hasattr(row, "label") else row[:4]) for row in predict(run, [recording])]


def leave_unfinished(folder):
    """A run that was stopped after its first stage."""
    from wesn.experiments.stage_store import StageStore

    def stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    save = StageStore.save
    with patch.object(StageStore, "save", stop), suppress(KeyboardInterrupt):
        train("dynamic", options=unfinished_options(folder), out=folder / "unfinished")


def unfinished_options(folder):
    return QUICK | {"data.path": folder / "recordings/pairs", "budget.nodes": 2}


def main(folder, recipes):
    write_recordings(folder / "recordings")
    for recipe in recipes:
        data, options = RUNS[recipe]
        path = folder / "recordings" / data
        run = train(recipe, options=options | {"data.path": path}, out=folder / "runs" / recipe).folder
        (run / "predicted.json").write_text(json.dumps(answers(run, path / "run0_raw.fif")))
    if len(recipes) == len(RUNS):
        leave_unfinished(folder)
        surface = run_path(str(Path(__file__).with_name("surface.py")))["surface"]
        (folder / "surface.json").write_text(json.dumps(surface()))


if __name__ == "__main__":
    gc.freeze()
    with patch("matplotlib.figure.Figure.savefig"):  # no test looks at these reports' pictures
        main(Path(sys.argv[1]), sys.argv[2:])
