"""Turning what a user passes into a valid problem."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh, lapack

from wesn.errors import InputError, require

_TILE = 128  # a transposed comparison is several times faster in pieces that fit the cache
_ASYMMETRY = 1e-4  # of the largest variance: passes single precision and rounded text
_NEGATIVITY = 1e-3  # of a row's variance: more is not rounding
_SINGULAR = 1e-12
_RIDGE = 1e-10


def as_array(values: Any, name: str) -> np.ndarray:
    """A real floating-point array from an array, a tensor or nested lists; not copied if it is one."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = values.float() if values.is_floating_point() and values.element_size() < 4 else values
        values = values.numpy()
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} has rows of different lengths. Pass a rectangular array.") from error
    require(array.dtype.kind in "fiub", f"{name} must hold real numbers, got {array.dtype}. Convert it.")
    return array if array.dtype in (np.float32, np.float64) else array.astype(float)


def as_count(value: Any, name: str) -> int:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    require(whole and value >= 1, f"{name} must be a whole number of at least 1, got {value!r}.")
    return int(value)


def as_covariance(values: Any, name: str) -> np.ndarray:
    """``values`` as a square, finite and symmetric array with some positive variance."""
    matrix = as_array(values, name)
    require(
        matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] > 0,
        f"{name} must be a square matrix, got shape {matrix.shape}. Pass a covariance, not the signals.",
    )
    asymmetry = _asymmetry(matrix)
    if not np.isfinite(asymmetry):
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(
            f"{name} is not finite: entry ({row}, {column}) is {matrix[row, column]}. "
            "Remove the bad samples or channels before computing the covariance."
        )
    require(
        asymmetry <= _ASYMMETRY * np.abs(matrix.diagonal()).max(),
        f"{name} is not symmetric: it differs from its transpose by up to {asymmetry:.3g}. "
        "Pass a covariance, or average the matrix with its transpose.",
    )
    require(
        matrix.diagonal().max() > 0,
        f"{name} has no positive variance on its diagonal. Check that its signals are not all flat.",
    )
    return matrix


def small_ridge(r2: np.ndarray) -> np.ndarray:
    """The diagonal that outweighs the rounding errors of ``r2``, whatever the unit of each row."""
    return max(_RIDGE, 10 * float(np.finfo(r2.dtype).eps)) * _variances(r2)


def ridge_if_singular(r2: np.ndarray) -> np.ndarray:
    """Zeros if ``r2`` is positive definite at its own precision, else a diagonal that makes it so."""
    variances = _variances(r2)
    correlation = r2 / np.sqrt(variances[:, None] * variances)
    margin = max(_SINGULAR, 2 * float(np.finfo(r2.dtype).eps))
    if lapack.dpotrf(correlation - margin * np.eye(len(r2)), lower=True, overwrite_a=True)[1] == 0:
        return np.zeros(len(r2))
    lowest = eigvalsh(correlation, subset_by_index=(0, 0), check_finite=False)[0]
    require(
        lowest > -_NEGATIVITY,
        f"r2 is not positive semidefinite: scaled to a unit diagonal, it has the eigenvalue {lowest:.3g}. "
        "Pass a covariance; if this one was rounded, save it with more digits.",
    )
    # A negative eigenvalue measures how coarsely the matrix was rounded on its way here.
    return np.maximum(small_ridge(r2), -10 * lowest * variances)


def _variances(matrix: np.ndarray) -> np.ndarray:
    """The diagonal, with a typical value standing in for that of a flat channel."""
    diagonal = matrix.diagonal().astype(float)
    return np.where(diagonal > 0, diagonal, diagonal[diagonal > 0].mean())


def _asymmetry(matrix: np.ndarray) -> float:
    """The largest difference from the transpose, which is not finite if any entry is not.

    A random vector shows in two quick passes that it is negligible, as it usually is.
    """
    probe = np.random.default_rng(0).uniform(1, 2, len(matrix)).astype(matrix.dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        if (
            np.abs(matrix @ probe - probe @ matrix).max()
            < 1e-4 * _ASYMMETRY * np.abs(matrix.diagonal()).max()
        ):
            return 0.0
    tiles = [slice(start, start + _TILE) for start in range(0, len(matrix), _TILE)]
    with np.errstate(invalid="ignore"):
        gaps = [np.abs(matrix[a, b] - matrix[b, a].T).max() for i, a in enumerate(tiles) for b in tiles[i:]]
    return float(np.max(gaps))
