"""The recipes on four real tasks, beside textbook baselines: ``python -m benchmarks.real_tasks DATA OUT``.

It prints the tables of docs/benchmarks.md, and draws OUT/accuracy_against_days.png. Finished runs in OUT are
kept and broken ones resumed, so several processes can share the work.
"""

import argparse
import json
from contextlib import suppress
from pathlib import Path
from statistics import mean
from typing import Any

from filelock import FileLock, Timeout

from benchmarks.tasks import TASKS
from benchmarks.textbook import baselines
from wesn.experiments import train
from wesn.experiments.comparing.pairing import paired_difference, read_hits
from wesn.host import tune_for_training
from wesn.reports.drawing import GREY, SERIES_COLOURS, new_figure

ALL, MAIN, FIRST = tuple(TASKS), ("physionet", "ssvep"), ("physionet",)
THREE = (*MAIN, "hands_feet")
RANDOM_GATE, ALONE = {"model.gate": "wesn.models.RandomGate"}, {"model.selector": None}

# name: (recipe, options, tasks)
CASES: dict[str, tuple[str, dict[str, Any], tuple[str, ...]]] = {
    "full_cap": ("full_cap", {"budget.nodes": None}, ALL),
    "static": ("static", {}, ALL),
    "evidence": ("evidence", {}, ALL),
    "thin": ("thin", {}, MAIN),
    "early_exit": ("early_exit", {}, MAIN),
    "dynamic 0.5": ("dynamic", {"budget.rate": 0.5}, MAIN),
    "dynamic 0.25": ("dynamic", {"budget.rate": 0.25}, MAIN),
    "random gate 0.5": ("dynamic", {"budget.rate": 0.5} | RANDOM_GATE, MAIN),
    "random gate 0.25": ("dynamic", {"budget.rate": 0.25} | RANDOM_GATE, MAIN),
    "gevd_net": ("gevd_net", {}, THREE),
    "static 16": ("static", {"budget.nodes": 16}, FIRST),
    "forward selection": ("static", {"method.search": "forward"} | ALONE, FIRST),
    "random nodes": ("static", {"method.search": "random"} | ALONE, FIRST),
    "spread nodes": ("static", {"method.search": "spread"} | ALONE, FIRST),
    "tangent": ("tangent", {"budget.nodes": None}, ("physionet", "hands_feet")),
    "dacgee": ("dacgee", {"budget.nodes": None}, ("hands_feet",)),
    "frugal": ("frugal", {"budget.nodes": 4}, FIRST),
}
SEEDLESS = ("evidence", "tangent", "dacgee")
DIFFERENCES = [
    *((name, "static") for name in ("thin", "evidence", "early_exit", "dynamic 0.5", "gevd_net")),
    *((f"dynamic {rate}", f"random gate {rate}") for rate in (0.5, 0.25)),
    *(("static", name) for name in ("forward selection", "random nodes", "spread nodes")),
]
DRAWN = ("static", "dynamic 0.5", "dynamic 0.25", "early_exit", "thin", "evidence")


def folder_of(out: Path, task: str, case: str, seed: int) -> Path:
    return out / task / f"{case.replace(' ', '_')}-{seed}"


def train_missing(data: Path, out: Path, cases: list[str], tasks: list[str], n_seeds: int) -> None:
    for seed in range(n_seeds):
        for case in cases:
            recipe, own, case_tasks = CASES[case]
            for name in (x for x in tasks if x in case_tasks and not (seed and case in SEEDLESS)):
                task, folder = TASKS[name], folder_of(out, name, case, seed)
                options = task.options(data) | {"budget.nodes": task.n_nodes, "seed": seed} | own
                options |= {"stage_cache": out / "stages", "export": False}
                folder.parent.mkdir(parents=True, exist_ok=True)
                with suppress(Timeout), FileLock(f"{folder}.lock", timeout=0):
                    if not (folder / "metrics.json").exists():
                        train(*task.recipes, recipe, options=options, out=folder, resume=True)


def runs(out: Path, task: str, case: str) -> list[Path]:
    return [x.parent for x in sorted(out.glob(f"{task}/{case.replace(' ', '_')}-*/metrics.json"))]


def values(folders: list[Path], metric: str) -> list[float]:
    found = (json.loads((x / "metrics.json").read_text()).get(f"test/{metric}") for x in folders)
    return [x for x in found if x is not None]


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def print_tables(out: Path) -> None:
    print_row("Task", "Case", "Score", "95%", "Seeds", "Steady", "AUC", "Bits/s", "Days")
    for name, task in TASKS.items():
        for case in (case for case in CASES if runs(out, name, case)):
            own = runs(out, name, case)
            score, low, high = (mean(values(own, task.score + end)) for end in ("", "_low", "_high"))
            steady = values(own, f"{task.score}_steady")
            print_row(
                *(name, case, f"{score:.3f}", f"{low:.2f} to {high:.2f}"),
                " ".join(f"{x:.3f}" for x in values(own, task.score)),
                f"{mean(steady):.3f}" if steady else "",
                f"{mean(values(own, 'auc')):.3f}",
                f"{mean(values(own, 'bits_per_second')):,.0f}",
                f"{mean(values(own, 'battery_days')):.1f}",
            )
    print_row("Task", "Difference", "Mean", "95%")
    for name, task in TASKS.items():
        for pair in DIFFERENCES:
            first, second = ([read_hits(x) or {} for x in runs(out, name, case)] for case in pair)
            if first and second and (gap := paired_difference(first, second, task.score != "accuracy")):
                print_row(name, " less ".join(pair), f"{gap.mean:+.3f}", f"{gap.low:+.3f} to {gap.high:+.3f}")


def draw(out: Path) -> None:
    figure, row = new_figure(10, 3.9, n_columns=2)
    titles = {"physionet": "Left or right fist, 8 pairs", "ssvep": "Flicker (SSVEP) in new subjects, 4 pairs"}
    for axes, (name, title) in zip(row, titles.items(), strict=True):
        axes.axhline(mean(values(runs(out, name, "full_cap"), "accuracy")), color="k", label="wired cap")
        axes.axhline(mean(values(runs(out, name, "full_cap"), "chance")), color=GREY, ls="--", label="chance")
        for case, colour, marker in zip(DRAWN, SERIES_COLOURS, "osvD^P", strict=True):
            names = ("battery_days", "accuracy", "accuracy_low", "accuracy_high")
            days, score, low, high = (mean(values(runs(out, name, case), x)) for x in names)
            axes.errorbar(days, score, [[score - low], [high - score]], fmt=marker, color=colour, label=case)
        axes.set(title=title, xlabel="battery life (days)", ylabel="test accuracy", xlim=(0, 170))
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(out / "accuracy_against_days.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--cases", nargs="*", default=list(CASES), choices=CASES)
    parser.add_argument("--tasks", nargs="*", default=list(TASKS), choices=TASKS)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    tune_for_training()
    train_missing(options.data, options.out, options.cases, options.tasks, options.seeds)
    print_tables(options.out)
    if all(runs(options.out, name, case) for name in MAIN for case in ("full_cap", *DRAWN)):
        draw(options.out)
    if not (path := options.out / "baselines.json").exists():
        path.write_text(json.dumps({name: baselines(task, options.data) for name, task in TASKS.items()}))
    for name, results in json.loads(path.read_text()).items():
        for baseline, scores in results.items():
            print_row(name, baseline, f"{scores[TASKS[name].score]:.3f}", f"AUC {scores['auc']:.3f}")


if __name__ == "__main__":
    main()
