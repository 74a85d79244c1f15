"""The recipes on PhysioNet: ``python -m benchmarks.physionet DATA OUT [CASE...]``.

Runs already in OUT are not trained again, so several processes can share the cases.
"""

import json
import sys
from pathlib import Path
from statistics import mean

from wesn.experiments import predict, train
from wesn.recordings import read_recording

SEEDS = (0, 1, 2)
N_KNOWN_SUBJECTS = 12

# name: (recipes, options, seeds)
CASES = {
    "full_cap": ("physionet full_cap", {}, SEEDS),
    "strangers": ("physionet full_cap", {"data.subjects": list(range(1, N_KNOWN_SUBJECTS + 1))}, SEEDS),
    "static": ("physionet static", {}, SEEDS),
    "dynamic": ("physionet dynamic", {"budget.rate": 0.5}, SEEDS),
    "fusion": ("physionet fusion", {}, SEEDS),
    "robust": ("physionet dynamic robust", {"budget.rate": 0.5}, SEEDS),
    "random": ("physionet dynamic", {"budget.rate": 0.5, "model.gate": "wesn.models.RandomGate"}, SEEDS),
    "same_traffic": ("physionet static", {"budget.rate": 0.5, "method.match_traffic": True}, SEEDS),
    "quarter": ("physionet dynamic", {"budget.rate": 0.25}, SEEDS),
    "days": ("physionet dynamic", {}, SEEDS),  # asked for the battery life that "quarter" gave
    "conditional": ("physionet conditional", {}, (0,)),
    "gevd_net": ("physionet_sensorimotor gevd_net", {}, (0,)),
    "csp": ("physionet_sensorimotor csp", {}, (0,)),
    "dacgee": ("physionet_sensorimotor dacgee", {}, (0,)),
    "dacgee_centralized": ("physionet_sensorimotor dacgee", {"method.topology": "centralized"}, (0,)),
}
COLUMNS = {
    "accuracy_noisy_25": ".3f",
    "rate_max": ".2f",
    "rate_mean": ".2f",
    "words_per_second": ",.0f",
    "battery_days": ".1f",
}


def metrics_of(case: str, seed: int, data: Path, out: Path) -> dict:
    recipes, options, _ = CASES[case]
    folder = out / f"{case}-{seed}"
    if not (folder / "metrics.json").exists():
        if case == "days":
            options = {"budget.battery_days": metrics_of("quarter", seed, data, out)["test/battery_days"]}
        train(*recipes.split(), options=options | {"data.path": data, "seed": seed}, out=folder)
    metrics = json.loads((folder / "metrics.json").read_text())
    return (
        metrics | {"test/accuracy": accuracy_on_strangers(folder, data)} if case == "strangers" else metrics
    )


def accuracy_on_strangers(run: Path, data: Path) -> float:
    files = sorted(data.glob("S*/S*R*.edf"))
    files = [
        f for f in files if int(f.name[1:4]) > N_KNOWN_SUBJECTS and int(f.stem[-2:]) in (3, 4, 7, 8, 11, 12)
    ]
    classes = {"T1": "left", "T2": "right"}
    truth = [classes[e.label] for file in files for e in read_recording(file).events if e.label in classes]
    return mean(row.label == label for row, label in zip(predict(run, files), truth, strict=True))


def main() -> None:
    data, out, *cases = sys.argv[1:]
    print(f"| Case | Accuracy | By seed | {' | '.join(COLUMNS)} |\n{'| --- ' * (3 + len(COLUMNS))}|")
    for case in cases or CASES:
        runs = [metrics_of(case, seed, Path(data), Path(out)) for seed in CASES[case][2]]
        accuracies = [run["test/accuracy"] for run in runs]
        cells = [case, f"{mean(accuracies):.3f}", ", ".join(f"{value:.3f}" for value in accuracies)]
        for name, style in COLUMNS.items():
            known = f"test/{name}" in runs[0]
            cells.append(format(mean(run[f"test/{name}"] for run in runs), style) if known else "")
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
