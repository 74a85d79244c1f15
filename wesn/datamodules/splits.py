"""Dividing trials into training, validation and test sets, before any window is cut."""

import logging
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from wesn.errors import require

log = logging.getLogger(__name__)

Unit = Literal["trial", "run", "subject"]
_FINER: dict[Unit, Unit] = {"subject": "run", "run": "trial"}
_MIN_UNITS_FOR_VALIDATION = 4  # with fewer, a whole unit is too much of the training data to give up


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
    """The three splits. The test set is drawn only if ``test`` is empty."""
    rng = np.random.default_rng(seed)
    if not test:
        if unit == "run" and usable_unit(trials, unit, 2) == "trial":
            log.warning("Too few recordings to hold one out, so the test trials share theirs with training.")
            unit = "trial"
        test = hold_out(trials, unit, test_fraction, rng)
    rest = [trial for trial in trials if trial not in test]
    require(rest, "Every recording is in the test set. Add recordings to train on.")
    val = hold_out(rest, usable_unit(rest, unit, _MIN_UNITS_FOR_VALIDATION), val_fraction, rng)
    return {"train": [trial for trial in rest if trial not in val], "val": sorted(val), "test": sorted(test)}


def hold_out(trials: Sequence[Trial], unit: Unit, fraction: float, rng: np.random.Generator) -> set[Trial]:
    """About ``fraction`` of the trials, in whole units, spread evenly over classes and subjects."""
    groups: dict[tuple[str | int, ...], list[Trial]] = {}
    for trial in trials:
        groups.setdefault(trial.group(unit), []).append(trial)
    require(len(groups) > 1, f"Splitting by {unit} takes at least two {unit}s. Change data.split_by.")
    strata: dict[tuple[str, ...], list[list[Trial]]] = {}
    for members in groups.values():
        strata.setdefault(tuple(sorted({trial.label for trial in members})), []).append(members)
    # Where each unit holds one class, every class gives its share. Mixed units are one pool.
    pools = list(strata.values()) if all(len(labels) == 1 for labels in strata) else [list(groups.values())]
    held: set[Trial] = set()
    for pool in pools:
        count = min(max(round(fraction * len(pool)), 1), len(pool) - 1)
        by_subject = sorted((pool[i] for i in rng.permutation(len(pool))), key=lambda group: group[0].subject)
        if count:
            for index in (np.arange(count) + rng.random()) * len(pool) / count:
                held.update(by_subject[int(index)])
    return held


def usable_unit(trials: Sequence[Trial], unit: Unit, min_per_class: int) -> Unit:
    """``unit``, or the next finer one if some class occurs in fewer than ``min_per_class`` units."""
    labels = {trial.label for trial in trials}
    fewest = min(len({trial.group(unit) for trial in trials if trial.label == label}) for label in labels)
    if unit == "trial" or fewest >= min_per_class:
        return unit
    return usable_unit(trials, _FINER[unit], min_per_class)
