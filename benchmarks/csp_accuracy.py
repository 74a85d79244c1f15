"""Cross-validated accuracy of the CSP pipelines: ``python -m benchmarks.csp_accuracy EEGMMIDB_FOLDER``.

Left against right fist, 8 to 32 Hz, 0.5 to 3.5 s after the cue. Each subject is fitted on three of the
runs 3, 4, 7 and 8, and decodes the fourth. Runs 11 and 12 are the test set, and are never read here.
"""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from wesn.filters import CentralizedCsp, CspPipeline, DistributedCsp
from wesn.network import Layout, Schedule, Topology, montage_matrix, patch_nodes
from wesn.recordings import Preprocessing, read_recording

RUNS = (3, 4, 7, 8)
REFERENCES, NODE_SIZE = ("FC3", "FC4", "CP5", "CP6", "CP1", "CP2"), 8
# A run has 15 windows, too few for the default of an update in 20 to show.
FIXED, ADAPTING = Schedule(adapt="none"), Schedule(update_every=1)


def trials(path: Path) -> tuple[np.ndarray, np.ndarray, Layout]:
    recording = Preprocessing(8, 32, 160)(read_recording(path))
    cues = [(round((cue.onset_s + 0.5) * 160), cue.label) for cue in recording.events if cue.label != "T0"]
    cues = [(start, label) for start, label in cues if start + 480 <= recording.signals.shape[1]]
    windows = np.stack([recording.signals[:, start : start + 480] for start, _ in cues])
    return windows, np.array([int(label == "T2") for _, label in cues]), recording.layout


def pipelines(layout: Layout) -> dict[str, tuple[np.ndarray, CspPipeline]]:
    """By name: the map from the cap to a pipeline's channels, and that pipeline."""
    nodes, sizes = patch_nodes(layout, REFERENCES, NODE_SIZE), [NODE_SIZE] * len(REFERENCES)
    tree = Topology.tree(layout.distances_m(np.array([node.position(layout) for node in nodes])))
    on_nodes = {
        "centralised, fixed": CentralizedCsp(sizes, FIXED),
        "centralised, adapting": CentralizedCsp(sizes, ADAPTING),
        "full, fixed": DistributedCsp(sizes, "full", FIXED),
        "full, adapting": DistributedCsp(sizes, "full", ADAPTING),
        "full, adapting undamped": DistributedCsp(
            sizes, "full", Schedule(update_every=1, old_windows="stale")
        ),
        "tree, adapting": DistributedCsp(sizes, tree, ADAPTING),
    }
    montage, n_channels = montage_matrix(nodes, layout.channels), len(layout.channels)
    return {
        "whole cap, fixed": (np.eye(n_channels), CentralizedCsp([n_channels], FIXED)),
        **{name: (montage, pipeline) for name, pipeline in on_nodes.items()},
    }


def main(folder: str) -> None:
    correct = defaultdict(list)
    for subject in sorted(Path(folder).glob("S???")):
        runs = [trials(subject / f"{subject.name}R{run:02d}.edf") for run in RUNS]
        for held_out, (windows, labels, layout) in enumerate(runs):
            others = runs[:held_out] + runs[held_out + 1 :]
            known, known_labels = (np.concatenate([run[part] for run in others]) for part in (0, 1))
            for name, (montage, pipeline) in pipelines(layout).items():
                pipeline.fit(montage @ known, known_labels)
                decisions = [pipeline.step(window).log_probabilities.argmax() for window in montage @ windows]
                correct[name].extend(decisions == labels)
    for name, hits in correct.items():
        print(f"{name:<24} {np.mean(hits):.3f} of {len(hits)} trials")


if __name__ == "__main__":
    main(sys.argv[1])
