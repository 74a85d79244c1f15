"""Trains tiny runs with whichever wesn is on the path, and notes what they predict: ``make.py FOLDER``."""

import json
import sys
from pathlib import Path

import numpy as np

from tests.planted import node_names, plant, write_raw
from wesn.experiments import predict, train

ELECTRODES = ["FC3", "C3", "CP3", "C5", "FC4", "C4", "CP4", "C6"]
PATCHES = {"nodes.references": ["C3", "C4"], "nodes.n_channels": 3}
RUNS = {
    "dynamic": ("pairs", {"budget.nodes": 3, "trainer.max_epochs": 15}),
    "fusion": ("cap", PATCHES | {"model.encoder.decimation": 2, "trainer.max_epochs": 15}),
    "dacgee": ("cap", PATCHES),
    "seizure": ("seizures", {}),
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


def answers(run, recording):
    """Each row's onset, duration, label and confidence."""
    return [list(row[1:] if hasattr(row, "label") else row[:4]) for row in predict(run, [recording])]


def main(folder):
    write_recordings(folder / "recordings")
    for recipe, (data, options) in RUNS.items():
        path = folder / "recordings" / data
        run = train(recipe, options=options | {"data.path": path}, out=folder / "runs" / recipe).folder
        (run / "predicted.json").write_text(json.dumps(answers(run, path / "run0_raw.fif")))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
