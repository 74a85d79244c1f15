"""Successive halving: every design gets one fold, and only the better ones get more."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import NormalDist

from wesn.experiments.designing.entries import Entry
from wesn.experiments.designing.space import Design, Space
from wesn.experiments.designing.validation import FoldResult, validate
from wesn.experiments.sweeps.local_engine import Engine
from wesn.experiments.sweeps.starter import Job
from wesn.progress import progress_bar

log = logging.getLogger(__name__)

TRIALS, STAGES = "designs", "stages"
MAX_SACRIFICE = 0.01  # of accuracy, for a simpler design

_N_FINALISTS = 2
_ENOUGH_TRIALS = 250  # for a rank to mean something: a paired difference then has an error of about 0.03


class Race:
    """Trains designs on validation folds. A result that is already in ``folder`` is read from there."""

    def __init__(self, space: Space, folder: Path, engine: Engine, report: Callable[[Entry], None]) -> None:
        self.space, self.folder, self.engine, self.report = space, folder.absolute(), engine, report
        self.entries: dict[str, Entry] = {}
        self.n_folds = len(space.brief.folds)

    def finalists(self, designs: Sequence[Design], title: str) -> list[Entry]:
        """Those that get all the folds, best first. Each round doubles the folds."""
        for count in sorted({min(2**power, self.n_folds) for power in range(self.n_folds)}):
            entries = ranked(self.run(designs, count, title), count)
            designs = [entry.design for entry in survivors(entries, count)]
        return entries

    def run(self, designs: Sequence[Design], n_folds: int, title: str) -> list[Entry]:
        """Those of ``designs`` that are still sound after their first ``n_folds`` folds."""
        is_balanced = self.space.brief.is_balanced
        entries = [*{x.key: self.entries.setdefault(x.key, Entry(x, is_balanced)) for x in designs}.values()]
        # The slow ones go first, so that no core is left with a long training at the end.
        order = sorted(entries, key=lambda entry: not self.space.is_slow(entry.design.kind))
        due = [(entry, fold) for entry in order for fold in range(n_folds) if not self._is_done(entry, fold)]
        jobs = (((entry, fold), self._job(entry.design, fold)) for entry, fold in due)
        with progress_bar(shown=bool(due)) as bar:
            status = f"{len(entries)} design{'s' * (len(entries) > 1)} on {n_folds} of {self.n_folds} folds"
            task = bar.add_task(title, total=len(due), status=status)
            for (entry, fold), error in self.engine.run(jobs):
                self._conclude(entry, fold, error)
                bar.advance(task)
        return [entry for entry in entries if not entry.fault]

    def _conclude(self, entry: Entry, fold: int, error: str | None) -> None:
        if error or not self._is_done(entry, fold):
            entry.error = error or "Its result cannot be read."
            log_path = self._path(entry.design, fold).with_suffix(".log")
            log.warning("%s failed: %s Its output is in %s.", entry.design.name, entry.error, log_path)
        self.report(entry)

    def _is_done(self, entry: Entry, fold: int) -> bool:
        if fold not in entry.results and (result := FoldResult.read(self._path(entry.design, fold))):
            entry.results[fold] = result
        return fold in entry.results or bool(entry.error)

    def _path(self, design: Design, fold: int) -> Path:
        return self.folder / TRIALS / design.key / f"fold_{fold + 1}.json"

    def _job(self, design: Design, fold: int) -> Job:
        path = self._path(design, fold)
        path.parent.mkdir(parents=True, exist_ok=True)
        work = partial(validate, design.training(self.space.brief), fold, path, self.folder / STAGES)
        return Job([], {}, Path.cwd(), path.with_suffix(".log"), work)


def ranked(entries: Sequence[Entry], n_folds: int) -> list[Entry]:
    """Best first, by their first ``n_folds`` folds."""
    return sorted(entries, key=lambda entry: (-entry.score(n_folds), entry.design.complexity))


def survivors(entries: list[Entry], n_folds: int) -> list[Entry]:
    """The better half of ranked ``entries``. On few trials, the others stay too unless they clearly trail."""
    n_kept = max(math.ceil(len(entries) / 2), _N_FINALISTS)
    if not entries or len(entries[0].hits(n_folds)) >= _ENOUGH_TRIALS:
        return entries[:n_kept]
    return entries[:n_kept] + [x for x in entries[n_kept:] if not x.clearly_trails(entries[0], n_folds)]


def is_close(entry: Entry, best: Entry, slack: float = 0.0) -> bool:
    """Whether it trails ``best`` by at most a standard error and ``MAX_SACRIFICE``, plus ``slack``."""
    gap = best.beside(entry)
    return gap is None or gap.mean <= min((gap.high - gap.low) / 4, MAX_SACRIFICE) + slack


def simplest_of_the_best(entries: Sequence[Entry]) -> Entry:
    best = max(entries, key=Entry.score)
    return min((x for x in entries if is_close(x, best)), key=lambda x: (x.design.complexity, -x.score()))


def chance_of(entry: Entry) -> tuple[float, float]:
    """The score of the best guess without EEG, and the standard error of a guesser's score."""
    counts = Counter(trial[-1] for trial in entry.hits())
    chance = 1 / len(counts) if entry.is_balanced else max(counts.values()) / counts.total()
    n_trials = len(counts) ** 2 / sum(1 / n for n in counts.values()) if entry.is_balanced else counts.total()
    return chance, math.sqrt(chance * (1 - chance) / n_trials)


def beats_chance(entry: Entry, n_tried: int) -> bool:
    """Whether its score is more than the luckiest of ``n_tried`` guessers would have, at the 5% level."""
    chance, error = chance_of(entry)
    return entry.score() > chance + NormalDist().inv_cdf(1 - 0.05 / n_tried) * error
