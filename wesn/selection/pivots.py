"""Gaussian elimination of many small symmetric matrices, whose pivots have their eigenvalues' signs.

The batch is on the last axes, (n, n, ...), which gives NumPy long inner loops.
"""

import numpy as np


def eliminate(matrices: np.ndarray, n_pivots: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eliminate the first ``n_pivots`` rows in place.

    Returns those rows right of the pivots, the same divided by the pivots, and how many are positive.
    """
    strip = matrices[:n_pivots]
    scaled = np.empty(strip.shape)
    positive = np.zeros(matrices.shape[2:], int)
    for row in range(n_pivots):
        if row:
            strip[row, row:] -= np.einsum("p...,pi...->i...", scaled[:row, row], strip[:row, row:])
        np.divide(strip[row, row + 1 :], strip[row, row], out=scaled[row, row + 1 :])
        positive += strip[row, row] > 0
    return strip[:, n_pivots:], scaled[:, n_pivots:], positive


def count_positive(matrices: np.ndarray) -> np.ndarray:
    """The number of positive eigenvalues of each matrix. May overwrite them."""
    return eliminate(np.ascontiguousarray(matrices), len(matrices))[2]
