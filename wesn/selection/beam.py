"""Searches that add or remove one group at a time: with one set at hand or a beam of them."""

from functools import cache

import numpy as np

from wesn.selection.constraints import Constraints
from wesn.selection.moves import Moves
from wesn.selection.pencil import Pencil

_DIRECT_ELEMENTS = 10_000  # scoring so few matrix entries costs less than setting up brackets


def best_moves(
    pencil: Pencil, sets: np.ndarray, movable: np.ndarray, n_best: int, floor: float = 0.0
) -> np.ndarray:
    """The ``n_best`` distinct sets that adding or removing one ``movable`` group gives.

    ``movable`` has the shape of ``sets`` and marks only members, or only others. Sets that cannot
    score above ``floor`` may be left out. A single best is exact; the last few places of a beam
    go by estimate.
    """
    parents, groups = np.nonzero(movable)
    if not len(parents):
        return sets[:0]
    if len(sets) > 1:
        keys = _keys(pencil.n_groups)
        distinct = np.unique(_hashes(sets)[parents] ^ keys[groups], return_index=True)[1]
        parents, groups = parents[distinct], groups[distinct]
    n_rows = int(sets[0].sum()) * pencil.group_size
    if n_rows and len(parents) > n_best and len(parents) * (n_rows + 8) ** 2 > _DIRECT_ELEMENTS:
        build = Moves.removing if sets[parents[0], groups[0]] else Moves.adding
        moves = build(pencil, sets, parents, groups)
        alive = moves.contenders(n_best, floor)
        if n_best > 1:
            alive = alive[np.argsort(-moves.estimates(alive), kind="stable")[:n_best]]
        parents, groups = parents[alive], groups[alive]
    children = sets[parents]
    children[np.arange(len(children)), groups] ^= True
    return pencil.best(children, n_best) if len(children) > n_best else children


def forward(pencil: Pencil, constraints: Constraints) -> np.ndarray:
    """Add the group that raises the score most, among those that leave a way to finish."""
    chosen, pool = constraints.kept, constraints.usable.copy()
    while chosen.sum() < constraints.size:
        child = best_moves(pencil, chosen[None], (pool & constraints.addable(chosen))[None], 1)[0]
        if constraints.can_complete(child, pool):
            chosen = child
        else:
            pool &= child == chosen
    return chosen


def backward(pencil: Pencil, constraints: Constraints) -> np.ndarray:
    """Remove the group that lowers the score least, among those that leave a way to finish."""
    chosen, removable = constraints.usable, constraints.free
    while chosen.sum() > constraints.size:
        child = best_moves(pencil, chosen[None], removable[None], 1)[0]
        removable &= child == chosen
        if constraints.can_complete(constraints.kept, child):
            chosen = child
    return chosen


def sweep(pencil: Pencil, constraints: Constraints, sets: np.ndarray, size: int, width: int) -> np.ndarray:
    """Grow or shrink ``sets`` to ``size`` groups, keeping the best ``width`` at each step.

    None are left if all of them run into conflicts.
    """
    while len(sets) and sets[0].sum() != size:
        movable = constraints.addable(sets) if sets[0].sum() < size else sets & constraints.free
        sets = best_moves(pencil, sets, movable, width)
    return sets


def _hashes(sets: np.ndarray) -> np.ndarray:
    return np.bitwise_xor.reduce(sets * _keys(sets.shape[1]), axis=1)


@cache
def _keys(n_groups: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**63, size=n_groups)
