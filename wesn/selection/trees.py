"""Placing the vertices of a tree on candidates, under limits on which may be linked or coexist."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

_BEAM_WIDTH = 256
_TIME_LIMIT_S = 60


def place_tree(
    scores: np.ndarray, parents: Sequence[int], linkable: np.ndarray, clashing: np.ndarray
) -> np.ndarray | None:
    """A candidate for each vertex with a high total of ``scores`` (vertices, candidates), or None.

    ``parents[k]`` is the earlier vertex that vertex ``k + 1`` hangs from. ``linkable`` and ``clashing`` are
    symmetric boolean (candidates, candidates), and every candidate clashes with itself.
    """
    placed, totals, taken = np.arange(len(clashing))[:, None], scores[0], clashing
    for own, parent in zip(scores[1:], parents, strict=True):
        beams, places = np.nonzero(linkable[placed[:, parent]] & ~taken)
        if not len(beams):  # a tight fit, which only an exact search can settle
            return _solve_exactly(scores, parents, linkable, clashing)
        best = np.argsort(-(totals[beams] + own[places]), kind="stable")[:_BEAM_WIDTH]
        beams, places = beams[best], places[best]
        placed, totals = np.column_stack([placed[beams], places]), totals[beams] + own[places]
        taken = taken[beams] | clashing[places]
    return placed[totals.argmax()]


def _solve_exactly(
    scores: np.ndarray, parents: Sequence[int], linkable: np.ndarray, clashing: np.ndarray
) -> np.ndarray | None:
    n_vertices, n_candidates = scores.shape
    vertex, each = np.eye(n_vertices), sparse.eye(n_candidates, format="csr")
    first, second = np.nonzero(np.triu(clashing, 1))
    occupancy = sparse.kron(np.ones((1, n_vertices)), sparse.vstack([each, each[first] + each[second]]))
    links = sparse.kron(vertex[1:], each) - sparse.kron(
        vertex[list(parents)], sparse.csr_matrix(linkable * 1)
    )
    constraints = [
        LinearConstraint(sparse.kron(vertex, np.ones((1, n_candidates))), 1, 1),
        LinearConstraint(occupancy, ub=1),
        LinearConstraint(links, ub=0),
    ]
    costs = (scores.max(axis=1, keepdims=True) - scores).ravel()
    options = {"time_limit": _TIME_LIMIT_S, "mip_rel_gap": 0.5}
    result = milp(costs, constraints=constraints, integrality=1, bounds=(0, 1), options=options)
    return None if result.x is None else result.x.reshape(scores.shape).argmax(axis=1)
