"""From run folders to points: one per config, with its seeds pooled, and one section per test set."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from wesn.errors import require
from wesn.experiments.comparing.names import data_recipe, name_configs, shown
from wesn.experiments.comparing.records import PREPROCESSING, Record, identity, is_number, read_runs
from wesn.experiments.intervals import mean_interval
from wesn.reports.comparison import Comparison, Section
from wesn.reports.frontier import Estimate, Point, draw_points

log = logging.getLogger(__name__)

Paths = str | Path | Iterable[str | Path]

_SHARES = ("accuracy", "auc", "sensitivity")


def compare(*runs: str | Path) -> Comparison:
    """The runs in or below these folders, side by side. ``compare(...).write("page.html")`` stores it."""
    require(runs, "Give at least one run folder to compare.")
    records, left_out = read_runs(runs)
    for reason in left_out:
        log.warning("Left out: %s", reason)
    by_test_set: dict[str, list[Record]] = defaultdict(list)
    for record in records:
        by_test_set[identity(record.test_set)].append(record)
    parts = sorted(by_test_set.values(), key=len, reverse=True)
    if len(parts) > 1:
        log.warning("These runs have %d different test sets, which are compared apart.", len(parts))
    apart = _differing([part[0].test_set for part in parts])
    sections = [_section(part, apart) for part in parts]
    for caution in (caution for section in sections for caution in section.cautions):
        log.warning("%s", caution)
    return Comparison(sections, left_out)


def draw_frontier(
    axes: Axes, groups: Mapping[str, Paths], cost: str = "bits_per_second", mixed_test_sets: bool = False
) -> list[Point]:
    """Draw test accuracy against ``cost``, bits_per_second or battery_days, and return the points.

    Each of ``groups`` is a label for ``axes.legend()`` and its runs, which may hold several configs.
    """
    found = {
        label: read_runs([paths] if isinstance(paths, str | Path) else paths)
        for label, paths in groups.items()
    }
    for reason in (reason for _, left_out in found.values() for reason in left_out):
        log.warning("Left out: %s", reason)
    everything = [record for records, _ in found.values() for record in records]
    require(everything, "Give at least one group of runs to draw.")
    require(
        not any("detects" in record.metrics for record in everything),
        "Detectors have no accuracy to draw. Leave their runs out.",
    )
    apart = _differing([record.test_set for record in everything])
    require(
        mixed_test_sets or not apart,
        f"These runs were not tested on the same trials: they differ in {', '.join(apart)}. "
        "Draw them apart, or pass mixed_test_sets=True.",
    )
    for caution in _cautions(everything):
        log.warning("%s", caution)
    points = [point for label, (records, _) in found.items() for point in _points(records, label)]
    draw_points(axes, points, cost, None if apart else everything[0].metrics.get("test/chance"))
    return points


def _section(records: Sequence[Record], apart: Sequence[str]) -> Section:
    first = records[0]
    own = {name: first.test_set.get(name) for name in apart if name.startswith("data.")}
    sources = dict.fromkeys(data_recipe(record.options)[0] for record in records)
    return Section(
        data=" and ".join(sources),
        details=", ".join(f"{name}={shown(value)}" for name, value in own.items() if value is not None),
        simulated=bool(first.metrics.get("simulated")),
        detects=first.metrics.get("detects"),
        n_trials=first.metrics.get("test/n_trials"),
        chance=first.metrics.get("test/chance"),
        points=sorted(_points(records), key=lambda point: point["test/bits_per_second"].mean),
        cautions=_cautions(records),
    )


def _cautions(records: Sequence[Record]) -> list[str]:
    differing = _differing([record.options for record in records])
    cautions = []
    if names := [name for name in differing if name in PREPROCESSING]:
        cautions.append(
            f"Runs on one front differ in {', '.join(names)}. They are tested on the same trials, but not on "
            "the same signals, so a gap between them need not come from the method."
        )
    if names := [name for name in differing if name.startswith("hardware.")]:
        cautions.append(f"Runs on one front are priced on different hardware: {', '.join(names)}.")
    return cautions


def _differing(configs: Sequence[dict[str, Any]]) -> list[str]:
    names = dict.fromkeys(name for config in configs for name in config)
    return [name for name in names if len({repr(config.get(name)) for config in configs}) > 1]


def _points(records: Sequence[Record], family: str | None = None) -> list[Point]:
    by_config: dict[tuple[str, int], list[Record]] = defaultdict(list)
    repeats: Counter[tuple[str, str]] = Counter()
    for record in records:  # a repeat of one seed stays apart, or it would narrow the interval for nothing
        config = identity(record.options | record.test_set)
        repeats[config, repr(record.seed)] += 1
        by_config[config, repeats[config, repr(record.seed)]].append(record)
    groups = list(by_config.values())
    names = name_configs([group[0].options for group in groups])
    uses = Counter(name for _, name in names)
    return [
        Point(
            name=name if uses[name] == 1 else f"{name} [{group[0].folder}]",
            family=family or recipe,
            runs=[record.folder for record in group],
            seeds=[record.seed for record in group],
            simulated=bool(group[0].metrics.get("simulated")),
            over_seeds=len({x.metrics.get("test/accuracy", x.seed) for x in group}) > 1,
            metrics={
                metric: _estimate(metric, group)
                for metric in group[0].metrics
                if "/" in metric and all(is_number(record.metrics.get(metric)) for record in group)
            },
        )
        for (recipe, name), group in zip(names, groups, strict=True)
    ]


def _estimate(metric: str, group: Sequence[Record]) -> Estimate:
    """The mean with Student's 95% interval over the seeds, or a run's own if they do not differ."""
    values = [record.metrics[metric] for record in group]
    centre = mean(values)
    if len(set(values)) == 1:
        low, high = (group[0].metrics.get(f"{metric}_{end}", centre) for end in ("low", "high"))
        return Estimate(centre, min(low, centre), max(high, centre))
    _, low, high = map(float, mean_interval(np.array(values)))
    ceiling = 1 if metric.endswith(_SHARES) else float("inf")
    return Estimate(centre, min(max(low, 0), centre), max(min(high, ceiling), centre))
