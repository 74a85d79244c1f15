"""Discarding nearly all sets of a branch for a few operations each.

A set has as many eigenvalues above ``t`` as ``r1 - t r2`` has positive pivots on its rows. Sets that
start with the same groups share those steps of the elimination, so only the last group is new work.
"""

from typing import NamedTuple

import numpy as np

from wesn.selection.pencil import Pencil
from wesn.selection.pivots import count_positive, eliminate


class _Starts(NamedTuple):
    """Unfinished sets that may each go on with the last few undecided groups of their branch."""

    rest: np.ndarray  # (n_rows, n_rows, n_bars, n): the Schur complement on those groups
    counts: np.ndarray  # (n_bars, n): positive pivots so far
    sets: np.ndarray  # (n_groups, n)
    ahead: np.ndarray  # (n_ahead, n): those groups


def sieve(pencil: Pencil, kept: np.ndarray, pools: np.ndarray, size: int, bars: np.ndarray) -> np.ndarray:
    """The sets of ``size`` groups between ``kept`` and ``pools`` that may score above a bar.

    Each row of ``bars`` (n_splits, n_filters) sums to that bar, so a better set has, in every row, some
    eigenvalue k above entry k. At least two groups must be missing from ``kept``.
    """
    width, undecided = pencil.group_size, pools & ~kept
    n_kept, ahead = int(kept[0].sum()), np.nonzero(undecided)[1].reshape(len(kept), -1).T
    signal, noise = pencil.blocks(np.hstack([pencil.rows(kept), pencil.rows(undecided)]))
    shifted = np.ascontiguousarray((signal[:, None] - bars.reshape(-1, 1, 1) * noise[:, None]).T)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        strip, scaled, counts = eliminate(shifted, n_kept * width)
        level = [_Starts(_complement(shifted, strip, scaled), counts, kept.T, ahead)]
        for missing in range(size - n_kept, 2, -1):
            level = [_take(level, n_ahead, width) for n_ahead in range(missing, len(level[-1].ahead) + 1)]
        found = [
            _finish(_gather(level, n, width), width, pencil.n_filters)
            for n in range(2, len(level[-1].ahead) + 1)
        ]
    return np.concatenate(found)


def _gather(level: list[_Starts], n_ahead: int, width: int) -> _Starts:
    """Every start that can go on with its ``n_ahead``-th group from the end, and with that group taken."""
    tail = slice(-n_ahead * width, None)
    able = [
        (s.rest[tail, tail], s.counts, s.sets, s.ahead[-n_ahead:]) for s in level if len(s.ahead) >= n_ahead
    ]
    rest, counts, sets, ahead = (np.concatenate(parts, axis=-1) for parts in zip(*able, strict=True))
    sets[ahead[0], np.arange(sets.shape[1])] = True
    return _Starts(rest, counts, sets, ahead[1:])


def _take(level: list[_Starts], n_ahead: int, width: int) -> _Starts:
    rest, counts, sets, ahead = _gather(level, n_ahead, width)
    strip, scaled, positive = eliminate(rest, width)
    return _Starts(_complement(rest, strip, scaled), counts + positive, sets, ahead)


def _finish(starts: _Starts, width: int, n_filters: int) -> np.ndarray:
    """Eliminate the group just taken and then each possible last one, which needs only its own block."""
    rest, counts, sets, ahead = starts
    strip, scaled, positive = eliminate(rest, width)
    by_group = (width, len(ahead), width, *counts.shape)
    own = np.einsum("gigj...->ijg...", rest.reshape(len(ahead) + 1, width, -1, width, *counts.shape))[
        :, :, 1:
    ]
    own = own - np.einsum(
        "pgi...,pgj...->ijg...", strip.reshape(by_group), scaled.reshape(by_group), order="C"
    )
    counts = (counts + positive + count_positive(own)).reshape(len(ahead), -1, n_filters, sets.shape[1])
    last, start = np.nonzero((counts > np.arange(n_filters)[:, None]).any(axis=2).all(axis=1))
    found = sets.T[start]
    found[np.arange(len(found)), ahead[last, start]] = True
    return found


def _complement(matrices: np.ndarray, strip: np.ndarray, scaled: np.ndarray) -> np.ndarray:
    return matrices[len(strip) :, len(strip) :] - np.einsum("pi...,pj...->ij...", strip, scaled)
