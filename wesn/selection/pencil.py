"""A pair of covariance matrices, and the score of any set of their groups.

Throughout this package a batch of sets is a Boolean array (n_sets, n_groups) whose rows have equal sums.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

_BATCH_ELEMENTS = 2**16  # matrices of one batch stay in the processor's cache


@dataclass(frozen=True)
class Pencil:
    """The GEVD problem ``r1 w = value (r2 + diag(ridge)) w``, with contiguous groups of rows.

    The matrices may be large, so they are never copied: ``ridge`` is added to the pieces that are read.
    """

    r1: np.ndarray
    r2: np.ndarray
    ridge: np.ndarray
    group_size: int
    n_filters: int

    @property
    def n_groups(self) -> int:
        return len(self.r1) // self.group_size

    @cached_property
    def own_blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal blocks of both matrices; shape (n_groups, group_size, group_size)."""
        return self.blocks(self.group_rows(np.arange(self.n_groups)))

    @cached_property
    def negligible(self) -> float:
        """An eigenvalue that counts as zero, but has a logarithm."""
        return 1e-14 * float(self.r1.diagonal().max()) / float(self.r2.diagonal().max())

    def rows(self, sets: np.ndarray) -> np.ndarray:
        """The matrix rows of each set; shape (n_sets, n_rows)."""
        return self.group_rows(np.nonzero(sets)[1]).reshape(len(sets), -1)

    def group_rows(self, groups: np.ndarray) -> np.ndarray:
        """The matrix rows of each group; shape (n, group_size)."""
        return groups[:, None] * self.group_size + np.arange(self.group_size)

    def blocks(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The square blocks of both matrices on ``rows`` (n, n_rows), in double precision."""
        index = rows[:, :, None], rows[:, None, :]
        signal, noise = (matrix[index].astype(float, copy=False) for matrix in (self.r1, self.r2))
        diagonal = np.arange(rows.shape[1])
        noise[:, diagonal, diagonal] += self.ridge[rows]
        return signal, noise

    def scores(self, sets: np.ndarray) -> np.ndarray:
        """The sum of each set's ``n_filters`` leading eigenvalues; shape (n_sets,)."""
        if not len(sets):
            return np.zeros(0)
        leading = [values[-self.n_filters :] for values, _ in self._solve(sets, vectors=False)]
        return np.array(leading).clip(min=0).sum(axis=1)

    def score(self, chosen: np.ndarray) -> float:
        return float(self.scores(chosen[None])[0])

    def best(self, sets: np.ndarray, n_best: int) -> np.ndarray:
        """The ``n_best`` highest scoring of ``sets``, best first."""
        return sets[np.argsort(-self.scores(sets), kind="stable")[:n_best]]

    def decompose(self, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Descending eigenvalues (n_sets, n_rows), and their vectors as columns of unit ``r2`` power."""
        values, vectors = zip(*self._solve(sets, vectors=True), strict=True)
        return np.array([v[::-1] for v in values]), np.array([v[:, ::-1] for v in vectors])

    def _solve(self, sets: np.ndarray, vectors: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        # On matrices this small, LAPACK's own call is several times faster than scipy.linalg.eigh.
        rows = self.rows(sets)
        batch = max(1, _BATCH_ELEMENTS // rows.shape[1] ** 2)
        for start in range(0, len(rows), batch):
            for signal, noise in zip(*self.blocks(rows[start : start + batch]), strict=True):
                values, basis, failed = lapack.dsygvd(signal.T, noise.T, 1, "V" if vectors else "N")
                if failed:
                    raise np.linalg.LinAlgError("r2 is not positive definite on these groups.")
                yield values, basis
