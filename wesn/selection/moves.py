"""Scores of the sets that are one group away from others, without a GEVD for each.

In the eigenvectors of a parent set, ``r1 - t r2`` is the diagonal ``values - t``. Adding or removing a
group borders that diagonal, so by Sylvester's law of inertia the child's number of eigenvalues above
``t`` follows from the signs of a matrix the size of one group. Bisection on ``t`` then brackets the
leading eigenvalues of thousands of children at once, and most drop out after a few rounds.
"""

from dataclasses import dataclass

import numpy as np

from wesn.selection.pencil import Pencil
from wesn.selection.pivots import count_positive

# Neither is a round number, so that probes miss the eigenvalues of tidy matrices.
_GROWTH = 1.6180339
_SPLIT = 0.4987
_MAX_ROUNDS = 60


@dataclass
class Moves:
    """Children of some parents, with brackets ``low`` and ``high`` (n_moves, n_filters) on their eigenvalues.

    A child has ``#(values > t) + shift`` eigenvalues above ``t``, plus the positive ones of
    ``signal - t noise + coupling diag(1 / (t - values)) coupling'``.
    """

    values: np.ndarray  # (n_moves, n_rows), the parent's
    coupling: np.ndarray  # (n_moves, group_size, n_rows)
    signal: np.ndarray | None  # (n_moves, group_size, group_size); None stands for zeros
    noise: np.ndarray | None
    shift: int
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def adding(pencil: Pencil, sets: np.ndarray, parents: np.ndarray, groups: np.ndarray) -> "Moves":
        """``sets[parents]``, each with one of ``groups`` added."""
        values, vectors = pencil.decompose(sets)
        rows, values = pencil.rows(sets), values[parents]
        shape = (len(sets), pencil.n_groups, pencil.group_size, rows.shape[1])
        cross1, cross2 = (
            (matrix[rows].mT @ vectors).reshape(shape)[parents, groups] for matrix in (pencil.r1, pencil.r2)
        )
        signal, noise = (block[groups] for block in pencil.own_blocks)
        coupling = cross1 - cross2 * values[:, None]
        signal -= cross1 @ cross2.mT + cross2 @ coupling.mT
        noise -= cross2 @ cross2.mT
        return Moves(values, coupling, signal, noise, 0, *_interlaced(values, pencil, -pencil.group_size))

    @staticmethod
    def removing(pencil: Pencil, sets: np.ndarray, parents: np.ndarray, groups: np.ndarray) -> "Moves":
        """``sets[parents]``, each with one of ``groups`` removed."""
        values, vectors = pencil.decompose(sets)
        places = sets.cumsum(axis=1)[parents, groups] - 1
        coupling = vectors.reshape(len(sets), -1, pencil.group_size, values.shape[1])[parents, places]
        values = values[parents]
        return Moves(values, coupling, None, None, -pencil.group_size, *_interlaced(values, pencil, 0))

    def bisect(self, moves: np.ndarray) -> None:
        """Halve the brackets of ``moves``, or move up those that have no upper end yet."""
        low, high = self.low[moves], self.high[moves]
        reach = _GROWTH * np.maximum(low, 0.5 * low[:, :1])
        middle = np.maximum(low ** (1 - _SPLIT) * high**_SPLIT, high / _GROWTH**3)
        probes = np.where(np.isinf(high), reach, middle)
        above = self._count_above(moves, probes) > np.arange(probes.shape[1])
        self.low[moves], self.high[moves] = np.where(above, probes, low), np.where(above, high, probes)

    def contenders(self, n_best: int, floor: float = 0.0) -> np.ndarray:
        """The moves that may be among the ``n_best`` and score above ``floor``, with few to spare."""
        alive = np.arange(len(self.low))
        for _ in range(_MAX_ROUNDS):
            low, high = self.low[alive].sum(axis=1), self.high[alive].sum(axis=1)
            bar = max(floor, np.partition(low, -n_best)[-n_best]) if len(alive) > n_best else floor
            unsettled = (high >= bar) & (high > low * (1 + 1e-6))  # the rest are out, or tied
            pending, alive = alive[unsettled], alive[high >= bar * (1 - 1e-6)]
            if not len(pending) or len(alive) <= 1.5 * n_best + 2:
                break
            self.bisect(pending)
        return alive

    def estimates(self, moves: np.ndarray) -> np.ndarray:
        """A score within the brackets of each of ``moves``."""
        low = self.low[moves]
        return (low + np.minimum(self.high[moves], _GROWTH * low)).sum(axis=1) / 2

    def _count_above(self, moves: np.ndarray, probes: np.ndarray) -> np.ndarray:
        index = slice(None) if len(moves) == len(self.low) else moves  # a slice copies nothing
        gaps = probes[:, :, None] - self.values[index, None]  # (n_moves, n_filters, n_rows)
        coupling = self.coupling[index, None]
        # A probe only meets an eigenvalue of the parent once its bracket has closed.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            border = (coupling / gaps[:, :, None]) @ coupling.mT
            if self.signal is not None and self.noise is not None:
                border += self.signal[index, None] - probes[:, :, None, None] * self.noise[index, None]
            return (gaps < 0).sum(axis=2) + self.shift + count_positive(border.T).T


def _interlaced(values: np.ndarray, pencil: Pencil, offset: int) -> tuple[np.ndarray, np.ndarray]:
    """Cauchy's brackets: eigenvalue k lies between the parent's k + offset and k + offset + group_size."""
    size, n_filters = pencil.group_size, pencil.n_filters
    padded = np.zeros((len(values), n_filters + 2 * size))
    known = values[:, : n_filters + size]
    padded[:, :size], padded[:, size : size + known.shape[1]] = np.inf, known
    padded = padded.clip(min=pencil.negligible)
    start = size + offset
    return padded[:, start + size :][:, :n_filters].copy(), padded[:, start:][:, :n_filters].copy()
