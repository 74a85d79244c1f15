"""Dividing trials into training, validation and test sets, before any window is cut."""

import logging
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from wesn.errors import require

log = logging.getLogger(__name__)

Unit = Literal["trial", "run", "subject"]
_FINER: dict[Unit, Unit] = {"subject": "run", "run": "trial"}
_MIN_UNITS_FOR_VALIDATION = 4  # with fewer, holding out a whole one costs too much training data


class Trial(NamedTuple):
    subject: str
    run: int  # index of its recording
    cue: int  # index among that recording's cues
    label: str

    def group(self, unit: Unit) -> tuple[str | int, ...]:
        return self[: {"subject": 1, "run": 2, "trial": 3}[unit]]


def divide(
    trials: list[Trial], test: set[Trial], unit: Unit, test_fraction: float, val_fraction: float, seed: int
) -> dict[str, list[Trial]]:
    """The splits. The test set is drawn only if ``test`` is empty, and left out if its fraction is 0 too."""
    rng = np.random.default_rng(seed)
    if not test and test_fraction:
        if unit == "run" and usable_unit(trials, unit, 2) == "trial":
            log.warning("Too few recordings to hold one out, so training and test trials share recordings.")
            unit = "trial"
        test = hold_out(trials, unit, test_fraction, rng)
    rest = [trial for trial in trials if trial not in test]
    require(rest, "Every recording is in the test set. Add recordings to train on.")
    val = hold_out(rest, usable_unit(rest, unit, _MIN_UNITS_FOR_VALIDATION), val_fraction, rng)
    splits = {"train": [trial for trial in rest if trial not in val], "val": sorted(val)}
    return splits | ({"test": sorted(test)} if test else {})


def deal(trials: Sequence[Trial], unit: Unit, n_folds: int, seed: int) -> list[set[Trial]]:
    """The trials in ``n_folds`` test sets of whole units, each spread evenly over classes and subjects."""
    if unit == "run" and usable_unit(trials, unit, 2) == "trial":
        unit = "trial"  # as in divide, which has logged a note on it
    rng = np.random.default_rng(seed)
    groups = [group for pool in _pools(trials, unit) for group in _by_subject(pool, rng)]
    require(
        n_folds <= len(groups),
        f"--folds {n_folds} takes at least {n_folds} {unit}s, and the data has {len(groups)}. "
        "Ask for fewer folds, or change data.split_by.",
    )
    return [{trial for group in groups[first::n_folds] for trial in group} for first in range(n_folds)]


def hold_out(trials: Sequence[Trial], unit: Unit, fraction: float, rng: np.random.Generator) -> set[Trial]:
    """About ``fraction`` of the trials, in whole units, spread evenly over classes and subjects."""
    pools = _pools(trials, unit)
    require(
        sum(map(len, pools)) > 1, f"Splitting by {unit} takes at least two {unit}s. Change data.split_by."
    )
    held: set[Trial] = set()
    for pool in pools:
        count, by_subject = min(max(round(fraction * len(pool)), 1), len(pool) - 1), _by_subject(pool, rng)
        if count:
            for index in (np.arange(count) + rng.random()) * len(pool) / count:
                held.update(by_subject[int(index)])
    return held


def _pools(trials: Sequence[Trial], unit: Unit) -> list[list[list[Trial]]]:
    """The trials by unit. Where each unit holds one class, each class is a pool; mixed units are one pool."""
    groups: dict[tuple[str | int, ...], list[Trial]] = {}
    for trial in trials:
        groups.setdefault(trial.group(unit), []).append(trial)
    strata: dict[tuple[str, ...], list[list[Trial]]] = {}
    for members in groups.values():
        strata.setdefault(tuple(sorted({trial.label for trial in members})), []).append(members)
    return list(strata.values()) if all(len(labels) == 1 for labels in strata) else [list(groups.values())]


def _by_subject(pool: list[list[Trial]], rng: np.random.Generator) -> list[list[Trial]]:
    """Subject by subject, and at random within each."""
    return sorted((pool[i] for i in rng.permutation(len(pool))), key=lambda group: group[0].subject)


def usable_unit(trials: Sequence[Trial], unit: Unit, min_per_class: int) -> Unit:
    """``unit``, or the next finer one if some class occurs in fewer than ``min_per_class`` units."""
    labels = {trial.label for trial in trials}
    fewest = min(len({trial.group(unit) for trial in trials if trial.label == label}) for label in labels)
    if unit == "trial" or fewest >= min_per_class:
        return unit
    return usable_unit(trials, _FINER[unit], min_per_class)
