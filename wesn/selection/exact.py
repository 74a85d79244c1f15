"""Searches that prove their answer: every set in turn, and branch and bound."""

import math
import time
from itertools import combinations, islice

import numpy as np

from wesn.errors import require
from wesn.selection.beam import best_moves
from wesn.selection.constraints import Constraints
from wesn.selection.moves import Moves
from wesn.selection.pencil import Pencil
from wesn.selection.sieve import sieve

_TIE = 1e-9  # a bound this close to the best score is a tie
_MAX_EXHAUSTIVE_S = 3600
_BATCH_ELEMENTS = 2**19
_MAX_OPEN = 200_000
_SIEVE_SETS = 20_000  # a branch with no more sets is cheaper to sieve than to split
_ROUNDS = 10  # of bisection: enough to rank the groups of a branch


def count_sets(constraints: Constraints) -> int:
    """The sets that an exhaustive search goes through, those with conflicts included."""
    return math.comb(int(constraints.free.sum()), constraints.size - int(constraints.kept.sum()))


def exhaustive(pencil: Pencil, constraints: Constraints) -> np.ndarray:
    """Score every permitted set."""
    count, n_rows = count_sets(constraints), constraints.size * pencil.group_size
    seconds_per_set = 2e-6 + 1e-7 * n_rows**2 + 3e-10 * n_rows**3  # roughly, on one core
    require(
        count <= _MAX_EXHAUSTIVE_S / seconds_per_set,
        f"An exhaustive search would score {count:,} sets, which takes over an hour. "
        "Use the method 'exact', which proves the same optimum and takes a time limit, or 'auto'.",
    )
    picks = combinations(np.flatnonzero(constraints.free).tolist(), constraints.size - constraints.kept.sum())
    best, best_score = constraints.kept, -np.inf
    while batch := list(islice(picks, 4096)):
        sets = np.tile(constraints.kept, (len(batch), 1))
        np.put_along_axis(sets, np.array(batch, dtype=int), True, axis=1)
        sets = sets[constraints.without_conflict(sets)]
        scores = pencil.scores(sets)
        if len(sets) and scores.max() > best_score:
            best, best_score = sets[scores.argmax()], scores.max()
    return best


def branch_and_bound(
    pencil: Pencil, constraints: Constraints, start: np.ndarray, deadline: float
) -> tuple[np.ndarray, float]:
    """The best set found by ``deadline``, from the permitted set ``start``, and a bound on the gap.

    The bound is the factor by which another set can at most score higher: 1 once the search is complete.
    A branch holds the sets between its ``kept`` groups and its ``pool``. Removing a group never raises
    the score, so the pool's score bounds them all.
    """
    tree = _Tree(pencil, constraints, start)
    tree.push(constraints.kept[None], constraints.usable[None], np.array([np.inf]))
    while len(tree.bounds):
        tree.advance()
        if time.monotonic() >= deadline:
            break
    return tree.best, float(tree.bounds.max() / tree.bar * (1 + _TIE)) if len(tree.bounds) else 1.0


class _Tree:
    """The open branches, and the best set so far."""

    def __init__(self, pencil: Pencil, constraints: Constraints, start: np.ndarray) -> None:
        self.pencil, self.constraints = pencil, constraints
        self.best, self.best_score = start, pencil.score(start)
        self.kept = self.pools = np.zeros((0, pencil.n_groups), bool)
        self.bounds = np.zeros(0)

    @property
    def bar(self) -> float:
        return max(self.best_score, self.pencil.n_filters * self.pencil.negligible) * (1 + _TIE)

    def push(self, kept: np.ndarray, pools: np.ndarray, bounds: np.ndarray) -> None:
        """Open the branches that can beat the best set, and settle those with little left to choose."""
        size = self.constraints.size
        pools = pools & ~self.constraints.blocked(kept)
        n_pool, n_kept = pools.sum(axis=1), kept.sum(axis=1)
        live = (bounds > self.bar) & (n_pool >= size) & (kept <= pools).all(axis=1)
        whole, full = live & (n_pool == size), live & (n_kept == size)
        last = live & ~whole & (n_kept == size - 1)
        self._offer(np.concatenate([pools[whole], kept[full]]))
        self._offer(best_moves(self.pencil, kept[last], (pools & ~kept)[last], 1, self.bar))
        live &= ~(whole | full | last)
        self.kept = np.concatenate([self.kept, kept[live]])
        self.pools = np.concatenate([self.pools, pools[live]])
        self.bounds = np.concatenate([self.bounds, bounds[live]])
        self.prune()

    def prune(self) -> None:
        self._retain(self.bounds > self.bar)

    def advance(self) -> None:
        """Settle or split a batch of branches that have one shape."""
        pencil, size = self.pencil, self.constraints.size
        n_pool, n_kept = self.pools.sum(axis=1), self.kept.sum(axis=1)
        # The highest bound first narrows the gap; the smallest pool first keeps the memory in check.
        first = self.bounds.argmax() if len(n_pool) < _MAX_OPEN else n_pool.argmin()
        alike = np.flatnonzero((n_pool == n_pool[first]) & (n_kept == n_kept[first]))
        n_sets = math.comb(n_pool[first] - n_kept[first], size - n_kept[first])
        small = n_sets <= _SIEVE_SETS
        elements = (int(n_pool[first]) * pencil.group_size + 8) ** 2
        if small:
            elements += n_sets * pencil.group_size**2 * pencil.n_filters
        taken = np.zeros(len(n_pool), bool)
        taken[alike[np.argsort(-self.bounds[alike])[: max(1, _BATCH_ELEMENTS // elements)]]] = True
        kept, pools, bounds = self.kept[taken], self.pools[taken], self.bounds[taken]
        self._retain(~taken)
        if small:
            self._offer(sieve(pencil, kept, pools, size, self._eigenvalue_bars()))
            self.prune()
        else:
            self.split(kept, pools, bounds)

    def _eigenvalue_bars(self) -> np.ndarray:
        """Splits of the score to beat over the filters. Any are valid, and these let few sets by.

        The best set's own split stops the many that are much like it; a more even one stops poor sets
        that beat it on a minor eigenvalue.
        """
        n_filters = self.pencil.n_filters
        own = self.pencil.decompose(self.best[None])[0][0, :n_filters].clip(min=self.pencil.negligible)
        harmonic = 1 / np.arange(1, n_filters + 1)
        shares = np.array([own / own.sum(), (own / own.sum() + harmonic / harmonic.sum()) / 2])
        return self.bar * shares[:n_filters]

    def split(self, kept: np.ndarray, pools: np.ndarray, bounds: np.ndarray) -> None:
        """Rank the undecided groups; child i keeps the i most needed of them and drops the next."""
        parents, groups = np.nonzero(pools & ~kept)
        moves = Moves.removing(self.pencil, pools, parents, groups)
        for _ in range(_ROUNDS):
            moves.bisect(np.arange(len(parents)))
        without = np.full(pools.shape, np.inf)
        without[parents, groups] = moves.high.sum(axis=1)
        ranks = without.argsort(axis=1).argsort(axis=1)
        missing = self.constraints.size - kept.sum(axis=1)
        # The last child drops nothing: with one group missing it is settled in a single pass.
        parents, groups = np.nonzero(ranks < missing[:, None])
        rank = ranks[parents, groups]
        drops = rank < missing[parents] - 1
        children = pools[parents]
        children[np.flatnonzero(drops), groups[drops]] = False
        child_bounds = np.minimum(bounds[parents], np.where(drops, without[parents, groups], np.inf))
        self.push(kept[parents] | (ranks[parents] < rank[:, None]), children, child_bounds)

    def _offer(self, sets: np.ndarray) -> None:
        sets = sets[self.constraints.without_conflict(sets)]
        scores = self.pencil.scores(sets)
        if len(sets) and scores.max() > self.best_score:
            self.best, self.best_score = sets[scores.argmax()], float(scores.max())

    def _retain(self, branches: np.ndarray) -> None:
        self.kept, self.pools, self.bounds = self.kept[branches], self.pools[branches], self.bounds[branches]
