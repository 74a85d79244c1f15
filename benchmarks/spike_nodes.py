"""Spike detection by eight mini-nodes of each size, simulated: ``python -m benchmarks.spike_nodes``."""

import tempfile
from pathlib import Path

from wesn.experiments import train

DATA = {"data.simulator.montage": "GSN-HydroCel-257", "data.simulator.seizures_per_hour": 0, "data.n_runs": 1}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for distance_cm in (2, 5, 8):
            options = DATA | {"nodes.distance_m": distance_cm / 100, "data.cache_dir": folder}
            metrics = train("spikes", options=options, out=Path(folder, f"run{distance_cm}")).metrics
            names = ("kappa", "kappa_to_reference", "waveform_correlation", "rms_kappa")
            scores = ", ".join(f"{name} {metrics[f'test/{name}']:.3f}" for name in names)
            print(f"{distance_cm} cm, {metrics['n_events']} spikes: {scores}", flush=True)


if __name__ == "__main__":
    main()
