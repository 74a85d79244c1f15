"""The one entry to every search."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from numbers import Integral, Real
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from wesn.errors import require, require_known
from wesn.selection import auto, beam, exact, sparse
from wesn.selection.checks import as_count, as_covariance, ridge_if_singular, small_ridge
from wesn.selection.constraints import Constraints
from wesn.selection.pencil import Pencil

METHODS = (
    "auto",
    "exact",
    "exhaustive",
    "forward",
    "backward",
    "backward_lw",
    "stecs",
    "sdp",
    "sdp_diagonal",
    "random",
)
# The searches that need only the two covariances. backward_lw also needs the signal behind r2.
PENCIL_SEARCHES = tuple(method for method in METHODS if method != "backward_lw")

_MAX_TESTED_ROWS = 2000  # beyond this, factorising r2 can take longer than the whole search


@dataclass(frozen=True)
class Selection:
    """What a search found.

    Args:
        groups: The indices of the chosen groups, in ascending order.
        score_db: 10 log10 of the mean of their leading generalised eigenvalues.
        gap_db: No permitted set scores more than this much higher. It is infinite if the method gives no
            bound.
    """

    groups: list[int]
    score_db: float
    gap_db: float

    @property
    def optimal(self) -> bool:
        """Whether the search proved that no permitted set is better."""
        return self.gap_db == 0


def select_groups(
    r1: Any,
    r2: Any,
    n_select: int,
    group_size: int = 1,
    n_filters: int = 1,
    method: str = "auto",
    *,
    keep: Iterable[int] = (),
    leave_out: Iterable[int] = (),
    exclusive: Iterable[tuple[int, int]] = (),
    time_limit_s: float | None = None,
    shrinkage: float | None = None,
    seed: int = 0,
) -> Selection:
    """Choose the sensors whose best filters give the most power under ``r1`` relative to ``r2``.

    Args:
        r1: The covariance of what is wanted, as an array or a tensor, shape (n, n).
        r2: The covariance of the rest, shape (n, n).
        n_select: How many groups to choose.
        group_size: Consecutive rows that belong to one sensor, such as its time lags.
        n_filters: The number of filters whose eigenvalues are averaged into the score.
        method: The search: one of ``METHODS``.
        keep: Indices of groups that must be chosen.
        leave_out: Indices of groups that must not be.
        exclusive: Pairs of groups that may not both be selected.
        time_limit_s: Seconds after which ``auto``, ``exact``, ``stecs`` and the semidefinite methods return
            what they have.
        shrinkage: For ``backward_lw``: :func:`wesn.linalg.ledoit_wolf_amount` of the signal behind ``r2``. It
            steers the search, and the score is still that of the matrices as given.
        seed: The seed of the method ``random``.

    Returns:
        The chosen groups, their score, and how far that can be from the best.
    """
    require_known("selection method", method, METHODS)
    require(
        time_limit_s is None or (isinstance(time_limit_s, Real) and time_limit_s >= 0),
        f"The time limit must be zero or more seconds, got {time_limit_s!r}.",
    )
    require(
        (shrinkage is not None) == (method == "backward_lw"),
        "The method 'backward_lw', and no other, takes a shrinkage from 0 to 1: "
        "wesn.linalg.ledoit_wolf_amount of the signal behind r2.",
    )
    require(
        isinstance(seed, Integral) and seed >= 0, f"The seed must be a whole number from 0, got {seed!r}."
    )
    deadline = time.monotonic() + (math.inf if time_limit_s is None else time_limit_s)
    pencil = _checked_pencil(r1, r2, as_count(group_size, "group_size"), as_count(n_filters, "n_filters"))
    constraints = Constraints.checked(
        pencil.n_groups, as_count(n_select, "n_select"), keep, leave_out, exclusive
    )
    require(
        n_filters <= n_select * group_size,
        f"{n_filters} filters need as many rows, but {n_select} groups of {group_size} have "
        f"{n_select * group_size}. Select more groups or ask for fewer filters.",
    )
    try:
        chosen, headroom = _search(pencil, constraints, method, deadline, shrinkage, seed)
        score = _reported_score(pencil, chosen)
    except np.linalg.LinAlgError:  # an untested r2 needed more than the smallest ridge
        pencil = replace(pencil, ridge=np.maximum(pencil.ridge, ridge_if_singular(pencil.r2)))
        chosen, headroom = _search(pencil, constraints, method, deadline, shrinkage, seed)
        score = _reported_score(pencil, chosen)
    return Selection(np.flatnonzero(chosen).tolist(), _decibels(score / n_filters), _decibels(headroom))


def _checked_pencil(r1: Any, r2: Any, group_size: int, n_filters: int) -> Pencil:
    r1, r2 = as_covariance(r1, "r1"), as_covariance(r2, "r2")
    require(
        r1.shape == r2.shape,
        f"r1 has shape {r1.shape} and r2 {r2.shape}. Compute both from the same channels and lags.",
    )
    require(
        len(r1) % group_size == 0,
        f"The matrices' {len(r1)} rows do not divide into groups of {group_size}. "
        "Set the group size to the number of rows per sensor, such as its lags.",
    )
    ridge = ridge_if_singular(r2) if len(r2) <= _MAX_TESTED_ROWS else small_ridge(r2)
    return Pencil(r1, r2, ridge, group_size, n_filters)


def _search(
    pencil: Pencil, constraints: Constraints, method: str, deadline: float, shrinkage: float | None, seed: int
) -> tuple[np.ndarray, float]:
    """The chosen set, and the factor by which another can at most score higher."""
    with _thread_pools().limit(limits=None if method.startswith("sdp") else 1, user_api="blas"):
        return _dispatch(pencil, constraints, method, deadline, shrinkage, seed)


@cache
def _thread_pools() -> ThreadpoolController:
    # NumPy and SciPy each bring a pool of threads, and on small matrices the two only hinder each other.
    return ThreadpoolController()


def _dispatch(
    pencil: Pencil, constraints: Constraints, method: str, deadline: float, shrinkage: float | None, seed: int
) -> tuple[np.ndarray, float]:
    if method == "exhaustive" or exact.count_sets(constraints) == 1:
        return exact.exhaustive(pencil, constraints), 1.0
    if method in ("auto", "exact"):
        chosen, proved = auto.search(pencil, constraints, deadline)
        if proved:
            return chosen, 1.0
        if method == "exact":
            return exact.branch_and_bound(pencil, constraints, chosen, deadline)
    elif method == "forward":
        chosen = beam.forward(pencil, constraints)
    elif method in ("backward", "backward_lw"):
        chosen = beam.backward(pencil if shrinkage is None else _shrunk(pencil, shrinkage), constraints)
    elif method == "stecs":
        chosen = sparse.stecs(pencil, constraints, deadline)
    elif method == "random":
        chosen = constraints.first_permitted(np.random.default_rng(seed).permutation(pencil.n_groups))
    else:
        chosen = sparse.semidefinite(pencil, constraints, deadline, diagonal=method == "sdp_diagonal")
    return chosen, math.inf


def _shrunk(pencil: Pencil, amount: float) -> Pencil:
    from wesn.linalg import shrink  # no other method needs torch

    return replace(pencil, r2=np.asarray(shrink(pencil.r2.astype(float), amount)))


def _reported_score(pencil: Pencil, chosen: np.ndarray) -> float:
    """The score without the ridge, unless the chosen rows are singular themselves."""
    rows = pencil.rows(chosen[None])[0]
    r2 = pencil.r2[np.ix_(rows, rows)]
    if r2.diagonal().min() > 0 and not ridge_if_singular(r2).any():
        pencil = replace(pencil, ridge=np.zeros(len(pencil.r2)))
    return pencil.score(chosen)


def _decibels(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio > 0 else -math.inf
