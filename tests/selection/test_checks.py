import sys

import numpy as np
import pytest

from wesn.errors import InputError
from wesn.selection import select_groups


def identity_with(row, column, value, size=6):
    matrix = np.eye(size)
    matrix[row, column] = value
    return matrix


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"r1": np.ones((6, 5))}, r"r1 must be a square matrix, got shape \(6, 5\)"),
        ({"r2": np.ones(6)}, "r2 must be a square"),
        ({"r1": [[1, 2], [3]]}, "different lengths"),
        ({"r1": np.eye(6) * 1j}, "real numbers"),
        ({"r2": np.eye(4)}, "same channels"),
        ({"r1": identity_with(0, 1, 0.5)}, "r1 is not symmetric"),
        ({"r1": 1e-12 * identity_with(299, 1, 0.5, size=300)}, "r1 is not symmetric"),
        ({"r2": identity_with(4, 2, np.nan)}, r"r2 is not finite: entry \(4, 2\)"),
        ({"r1": identity_with(3, 3, np.inf)}, "r1 is not finite"),
        ({"r2": np.zeros((6, 6))}, "no positive variance"),
        ({"r2": identity_with(2, 2, -1)}, "not positive semidefinite"),
        ({"group_size": 4}, "do not divide into groups of 4"),
        ({"group_size": 0}, "group_size must be a whole number"),
        ({"n_select": 2.5}, "n_select must be a whole number"),
        ({"n_select": 7}, "Cannot select 7 of 6"),
        ({"n_filters": 3}, "3 filters need as many rows"),
        ({"method": "foward"}, "Did you mean 'forward'"),
        ({"method": "backward_lw"}, "takes a shrinkage"),
        ({"method": "backward_lw", "shrinkage": 2.0}, "from 0 to 1"),
        ({"shrinkage": 0.1}, "and no other"),
        ({"time_limit_s": -1}, "time limit"),
        ({"keep": [6]}, "from 0 to 5"),
        ({"keep": 3}, "list of group numbers"),
        ({"leave_out": [-1]}, "from 0 to 5"),
        ({"keep": [0, 1, 2]}, "3 groups must be kept"),
        ({"keep": [1], "leave_out": [1]}, "both kept and left out"),
        ({"leave_out": range(5)}, "not left out"),
        ({"exclusive": [(1, 1)]}, "pairs of two groups"),
        ({"exclusive": (1, 2)}, "list of group numbers"),
        ({"keep": [0, 1], "exclusive": [(1, 0)]}, "both kept but exclude"),
        ({"n_select": 4, "exclusive": [(0, 1), (2, 3), (4, 5)]}, "No 4 groups meet"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        select_groups(**{"r1": np.eye(6), "r2": np.eye(6), "n_select": 2} | change)


def test_an_endless_exhaustive_search_is_refused_with_its_count():
    with pytest.raises(InputError, match="151,473,214,816 sets"):
        select_groups(np.eye(64), np.eye(64), 10, method="exhaustive")


def test_a_missing_solver_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(InputError, match=r"wesn\[sdp\]"):
        select_groups(np.eye(4), np.eye(4), 2, method="sdp")
