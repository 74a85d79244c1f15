"""Which sets of groups are permitted."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from wesn.errors import InputError, require


@dataclass(frozen=True)
class Constraints:
    """A set is permitted if it has ``size`` groups, all ``kept`` ones, only ``usable`` ones and no conflict.

    ``kept`` and ``usable`` are Boolean (n_groups,). ``conflicts`` is a symmetric (n_groups, n_groups)
    array of zeros and ones, in floating point because its products are then fast.
    """

    size: int
    kept: np.ndarray
    usable: np.ndarray
    conflicts: np.ndarray

    @staticmethod
    def checked(
        n_groups: int, size: int, keep: Iterable[int], leave_out: Iterable[int], exclusive: Iterable[Any]
    ) -> "Constraints":
        """Constraints that at least one set meets."""
        kept, usable = np.zeros(n_groups, bool), np.ones(n_groups, bool)
        kept[_groups(keep, n_groups, "keep")] = True
        usable[_groups(leave_out, n_groups, "leave_out")] = False
        conflicts = np.zeros((n_groups, n_groups), np.float32)
        for entry in exclusive:
            pair = _groups(entry, n_groups, "Each pair in exclusive")
            require(len(pair) == len(set(pair)) == 2, f"exclusive takes pairs of two groups, got {pair}.")
            require(
                not kept[pair].all(),
                f"Groups {pair[0]} and {pair[1]} are both kept but exclude each other. Keep only one.",
            )
            conflicts[pair, pair[::-1]] = 1
        both = np.flatnonzero(kept & ~usable).tolist()
        require(not both, f"Groups {both} are both kept and left out. Name each in one list only.")
        require(
            kept.sum() <= size,
            f"{kept.sum()} groups must be kept, but only {size} are selected. Keep fewer or select more.",
        )
        require(
            size <= usable.sum(),
            f"Cannot select {size} of {usable.sum()} groups"
            + (". Select fewer." if usable.all() else " that are not left out. Select or leave out fewer."),
        )
        constraints = Constraints(size, kept, usable & (kept @ conflicts == 0), conflicts)
        require(
            constraints.can_complete(kept, constraints.usable),
            f"No {size} groups meet the constraints: too many exclude each other. "
            "Select fewer, or relax the constraints.",
        )
        return constraints

    @property
    def free(self) -> np.ndarray:
        """The groups that a search decides on."""
        return self.usable & ~self.kept

    def blocked(self, sets: np.ndarray) -> np.ndarray:
        """For each set, the groups that conflict with one of its members."""
        return sets.astype(np.float32) @ self.conflicts > 0

    def addable(self, sets: np.ndarray) -> np.ndarray:
        return self.usable & ~sets & ~self.blocked(sets)

    def without_conflict(self, sets: np.ndarray) -> np.ndarray:
        return ~(sets & self.blocked(sets)).any(axis=-1)

    def can_complete(self, chosen: np.ndarray, pool: np.ndarray) -> bool:
        """Whether groups from ``pool`` can make the conflict-free set ``chosen`` a permitted one."""
        missing = self.size - int(chosen.sum())
        others = np.flatnonzero(pool & self.addable(chosen))
        return missing <= len(others) and _has_independent(self.conflicts[np.ix_(others, others)], missing)

    def first_permitted(self, order: np.ndarray) -> np.ndarray:
        """The permitted set that takes groups from as early in ``order`` as it can."""
        chosen, pool = self.kept.copy(), self.usable.copy()
        for group in order:
            if chosen.sum() < self.size and self.addable(chosen)[group]:
                chosen[group] = True
                chosen[group] = pool[group] = self.can_complete(chosen, pool)
        return chosen


def _has_independent(conflicts: np.ndarray, size: int) -> bool:
    """Whether some ``size`` vertices of a graph share no edge."""
    degrees = conflicts.sum(axis=1)
    if (degrees == 0).sum() >= size:
        return True
    left, found = np.ones(len(conflicts), bool), 0
    while left.any() and found < size:  # taking the least connected vertex nearly always settles it
        vertex = np.where(left, conflicts @ left, np.inf).argmin()
        left &= conflicts[vertex] == 0
        left[vertex] = False
        found += 1
    return found >= size or _solve_independent(conflicts, size)


def _solve_independent(conflicts: np.ndarray, size: int) -> bool:
    from scipy.optimize import milp
    from scipy.sparse import eye_array

    n = len(conflicts)
    first, second = np.nonzero(np.triu(conflicts))
    vertices = eye_array(n, format="csr")
    rules = [(vertices[first] + vertices[second], 0, 1), (np.ones((1, n)), size, n)]
    return bool(milp(np.zeros(n), constraints=rules, integrality=np.ones(n), bounds=(0, 1)).success)


def _groups(values: Any, n_groups: int, name: str) -> list[int]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list of group numbers, got {values!r}.")
    groups = list(values)
    for group in groups:
        require(
            isinstance(group, Integral) and not isinstance(group, bool) and 0 <= int(group) < n_groups,
            f"{name} must hold group numbers from 0 to {n_groups - 1}, got {group!r}.",
        )
    return groups
