"""Which designs go on to the next round of a search."""

import pytest

from wesn.experiments.designing.entries import Entry
from wesn.experiments.designing.race import survivors
from wesn.experiments.designing.validation import FoldResult


def entry(accuracy, n_trials):
    hits = [(f"S{i % 2}", 0, i, "ab"[i // 2 % 2], float(i < accuracy * n_trials)) for i in range(n_trials)]
    return Entry(None, False, {0: FoldResult(hits, [], 0, False, 100, 1)})


@pytest.mark.parametrize(("n_trials", "n_kept"), [(50, 3), (400, 2)])
def test_a_close_design_is_dropped_only_on_enough_trials(n_trials, n_kept):
    entries = [entry(accuracy, n_trials) for accuracy in (0.8, 0.78, 0.76, 0.5)]
    assert survivors(entries, 1) == entries[:n_kept]


def test_two_designs_always_go_on():
    entries = [entry(accuracy, 400) for accuracy in (0.9, 0.5)]
    assert survivors(entries, 1) == entries
    assert survivors([], 1) == []
