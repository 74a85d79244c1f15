"""Every search against SciPy and brute force."""

import subprocess
import sys
from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.linalg import eigh
from sklearn.covariance import ledoit_wolf

from wesn.errors import InputError
from wesn.linalg import ledoit_wolf_amount
from wesn.selection import METHODS, exact, search, select_groups
from wesn.selection.constraints import Constraints
from wesn.selection.grid_problems import KINDS, grid_problem
from wesn.selection.moves import Moves
from wesn.selection.pencil import Pencil


def random_pair(rng, n_rows):
    """Two covariances with a few strong sources each, which is where greedy searches go wrong."""
    mixing = [rng.standard_normal((n_rows, rng.integers(1, n_rows + 1))) for _ in range(2)]
    return tuple(m @ m.T + np.diag(rng.uniform(0.001, 0.1, n_rows)) for m in mixing)


def score_db(r1, r2, groups, group_size=1, n_filters=1):
    rows = [group * group_size + lag for group in groups for lag in range(group_size)]
    block = np.ix_(rows, rows)
    return 10 * np.log10(eigh(r1[block], r2[block], eigvals_only=True)[-n_filters:].sum() / n_filters)


def permitted(groups, keep=(), leave_out=(), exclusive=()):
    chosen = set(groups)
    return (
        set(keep) <= chosen and not chosen & set(leave_out) and not any(set(p) <= chosen for p in exclusive)
    )


def random_case(seed, constrained=False):
    rng = np.random.default_rng(seed)
    n_groups, group_size = int(rng.integers(6, 11)), int(rng.integers(1, 4))
    size = int(rng.integers(1, n_groups - 2 * constrained))
    n_filters = int(rng.integers(1, min(3, size * group_size) + 1))
    order = rng.permutation(n_groups).tolist()
    rules = {
        "keep": order[: rng.integers(2)],
        "leave_out": order[1 : 1 + rng.integers(2)],
        "exclusive": [tuple(rng.choice(n_groups, 2, replace=False)) for _ in range(rng.integers(8))],
    }
    return (
        *random_pair(rng, n_groups * group_size),
        size,
        group_size,
        n_filters,
    ), rules if constrained else {}


def brute_force_db(r1, r2, size, group_size, n_filters, **rules):
    sets = [s for s in combinations(range(len(r1) // group_size), size) if permitted(s, **rules)]
    return max((score_db(r1, r2, s, group_size, n_filters) for s in sets), default=None)


def extras(method):
    if method.startswith("sdp"):
        pytest.importorskip("cvxpy")
    return {"shrinkage": 0.01} if method == "backward_lw" else {}


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("seed", range(30))
def test_searches_keep_their_promises(seed, constrained):
    problem, rules = random_case(seed, constrained)
    r1, r2, size, group_size, n_filters = problem
    best_db = brute_force_db(*problem, **rules)
    if best_db is None:
        with pytest.raises(InputError, match="meet the constraints"):
            select_groups(*problem, **rules)
        return
    for method in "exhaustive", "exact", "auto", "forward", "backward", "random":
        found = select_groups(*problem, method, **rules)
        assert len(found.groups) == size
        assert permitted(found.groups, **rules)
        assert found.score_db == pytest.approx(
            score_db(r1, r2, found.groups, group_size, n_filters), abs=1e-7
        )
        assert found.optimal or method not in ("exhaustive", "exact")
        assert not found.optimal or found.score_db == pytest.approx(best_db, abs=1e-7)


@pytest.mark.parametrize("sieve_sets", [0, 20, 10**6])
@pytest.mark.parametrize("seed", range(30))
def test_branch_and_bound_reaches_the_optimum_from_a_random_start(seed, sieve_sets, monkeypatch):
    monkeypatch.setattr(exact, "_SIEVE_SETS", sieve_sets)
    problem, rules = random_case(100 + seed, constrained=seed % 2)
    r1, r2, size, group_size, n_filters = problem
    try:
        expected = select_groups(*problem, "exhaustive", **rules)
    except InputError:
        assert brute_force_db(*problem, **rules) is None
        return
    pencil = Pencil(r1, r2, np.zeros(len(r1)), group_size, n_filters)
    rules = {"keep": (), "leave_out": (), "exclusive": ()} | rules
    constraints = Constraints.checked(pencil.n_groups, size, **rules)
    start = constraints.first_permitted(np.arange(pencil.n_groups))
    chosen, headroom = exact.branch_and_bound(pencil, constraints, start, np.inf)
    assert (np.flatnonzero(chosen).tolist(), headroom) == (expected.groups, 1)


@pytest.mark.parametrize(("group_size", "n_filters"), [(1, 1), (1, 3), (3, 2), (2, 5)])
@pytest.mark.parametrize("adding", [True, False])
def test_brackets_close_on_the_eigenvalues_of_each_child(group_size, n_filters, adding):
    r1, r2 = random_pair(np.random.default_rng(0), 9 * group_size)
    parent = np.arange(9) % 2 == 0
    groups = np.flatnonzero(parent != adding)
    pencil = Pencil(r1, r2, np.zeros(len(r1)), group_size, n_filters)
    moves = (Moves.adding if adding else Moves.removing)(pencil, parent[None], 0 * groups, groups)
    for _ in range(45):
        moves.bisect(np.arange(len(groups)))
    for group, low, high in zip(groups, moves.low, moves.high, strict=True):
        block = np.ix_(*[np.repeat(parent ^ (np.arange(9) == group), group_size)] * 2)
        expected = eigh(r1[block], r2[block], eigvals_only=True)[::-1][:n_filters]
        np.testing.assert_allclose([low, high], [expected, expected], rtol=1e-6)


@pytest.mark.parametrize(("n_lags", "n_filters"), [(1, 1), (3, 1), (2, 2), (1, 3)])
@pytest.mark.parametrize("seed", range(2))
def test_greedy_searches_pick_what_a_scipy_loop_picks(seed, n_lags, n_filters):
    r1, r2 = grid_problem(500 + seed, n_lags)
    grown, shrunk = set(), set(range(25))

    def score(groups):
        return score_db(r1, r2, groups, n_lags, n_filters)

    while len(grown) < 12:
        grown = max((grown | {group} for group in range(25) if group not in grown), key=score)
    while len(shrunk) > 12:
        shrunk = max((shrunk - {group} for group in shrunk), key=score)
    assert select_groups(r1, r2, 12, n_lags, n_filters, "forward").groups == sorted(grown)
    assert select_groups(r1, r2, 12, n_lags, n_filters, "backward").groups == sorted(shrunk)


def test_ledoit_wolf_backward_searches_the_shrunk_matrix_and_scores_the_real_one():
    rng = np.random.default_rng(0)
    r1, noise = random_pair(rng, 12)[0], rng.standard_normal((12, 12)) @ rng.standard_normal((12, 20))
    r2 = noise @ noise.T / 20
    found = select_groups(r1, r2, 5, method="backward_lw", shrinkage=float(ledoit_wolf_amount(noise)))
    shrunk = ledoit_wolf(noise.T, assume_centered=True)[0]
    assert found.groups == select_groups(r1, shrunk, 5, method="backward").groups
    assert found.score_db == pytest.approx(score_db(r1, r2, found.groups))


@pytest.mark.parametrize("kind", KINDS)
def test_auto_stays_near_the_optimum_where_it_cannot_prove_it(kind):
    problem = (*grid_problem(600, 2, kind), 7, 2, 2)
    found, best = select_groups(*problem), select_groups(*problem, "exact")
    assert best.optimal
    assert not found.optimal
    assert max(select_groups(*problem, "forward").score_db, best.score_db - 5) <= found.score_db
    assert found.score_db <= best.score_db + 1e-9


def test_auto_meets_constraints_on_a_large_problem():
    r1, r2 = grid_problem(601, 1, side=8)
    free = select_groups(r1, r2, 7).groups
    rules = {"keep": [0], "leave_out": free[-1:], "exclusive": [(g, g + 1) for g in range(63)]}
    found = select_groups(r1, r2, 7, **rules)
    assert permitted(found.groups, **rules)
    assert found.score_db >= select_groups(r1, r2, 7, method="forward", **rules).score_db


def test_a_time_limit_gives_a_bound_that_holds():
    problem = (*grid_problem(602, 1, "ill-conditioned"), 10)
    hurried, best = (
        select_groups(*problem, method="exact", time_limit_s=0),
        select_groups(*problem, method="exact"),
    )
    assert not hurried.optimal
    assert hurried.score_db - 1e-9 <= best.score_db <= hurried.score_db + hurried.gap_db
    assert hurried.score_db + hurried.gap_db <= score_db(*problem[:2], range(25)) + 1e-6


@pytest.mark.parametrize("n_filters", [1, 2])
@pytest.mark.parametrize("method", [method for method in METHODS if method != "random"])
def test_planted_sensors_are_found(method, n_filters):
    rng = np.random.default_rng(0)
    patterns = 0.02 * rng.standard_normal((6, 2, 2))
    patterns[[1, 4]] += [[[2, 0], [0, 1]], [[2, 0], [0, -1]]]
    r1 = patterns.reshape(12, 2) @ patterns.reshape(12, 2).T + 0.01 * np.eye(12)
    problem = (r1, np.eye(12), 2, 2, n_filters, method)
    assert select_groups(*problem, **extras(method)).groups == [1, 4]
    constrained = select_groups(*problem, keep=[0], leave_out=[2], exclusive=[(0, 1)], **extras(method))
    assert constrained.groups == [0, 4]


@pytest.mark.parametrize("method", ["sdp", "stecs"])
def test_penalised_methods_find_a_pair_that_only_works_together(method):
    interference = np.array([10.0, 10, 0, 0, 0])
    r2 = np.outer(interference, interference) + 0.1 * np.eye(5)
    target = np.array([1, -1, 0.3, 0.2, 0.1])
    r1 = np.outer(target, target) + 0.001 * np.eye(5)
    assert select_groups(r1, r2, 2, method="forward").groups != [0, 1]
    assert select_groups(r1, r2, 2, method=method, **extras(method)).groups == [0, 1]


@pytest.mark.parametrize("method", ["sdp", "stecs"])
def test_penalised_methods_return_a_set_at_their_time_limit(method, caplog):
    found = select_groups(*grid_problem(0, 1), 4, method=method, time_limit_s=0, **extras(method))
    assert len(found.groups) == 4
    assert not found.optimal
    assert "time limit" in caplog.text


@pytest.mark.parametrize("method", ["auto", "exact", "forward", "backward", "stecs", "random"])
def test_a_greedy_pick_never_blocks_the_only_permitted_set(method):
    r1 = np.diag([1.0, 9, 1, 9, 1, 9, 1])
    chain = [(group, group + 1) for group in range(6)]
    assert select_groups(r1, np.eye(7), 4, method=method, exclusive=chain).groups == [0, 2, 4, 6]


def test_a_permitted_set_is_found_where_the_least_connected_group_is_a_trap():
    # Group 0 has the fewest conflicts, but taking it leaves only a clique.
    pairs = [(0, 1), (0, 2), (0, 3), *combinations(range(4, 8), 2)]
    pairs += [(a, b) for a in (1, 2, 3) for b in range(4, 8)]
    assert select_groups(np.eye(8), np.eye(8), 3, exclusive=pairs).groups == [1, 2, 3]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("method", ["auto", "exact", "exhaustive", "forward", "backward", "stecs"])
def test_copies_and_flat_channels_add_nothing(method, dtype):
    r1, r2 = (r + np.eye(5) for r in random_pair(np.random.default_rng(1), 5))
    mix = np.vstack([np.eye(5), np.eye(5)[0], np.zeros(5), np.ones(5) / 3])
    found = select_groups(
        (mix @ r1 @ mix.T).astype(dtype), (mix @ r2 @ mix.T).astype(dtype), 7, method=method
    )
    assert found.score_db == pytest.approx(score_db(r1, r2, range(5)), abs=0.01)


def test_a_large_singular_matrix_that_was_rounded_still_gets_enough_ridge(monkeypatch):
    monkeypatch.setattr(search, "_MAX_TESTED_ROWS", 0)
    rng = np.random.default_rng(0)
    mix, (r1, r2) = rng.standard_normal((12, 4)), (r + np.eye(4) for r in random_pair(rng, 4))
    rounded = [(mix @ r @ mix.T).astype(np.float32).astype(float) for r in (r1, r2)]
    found = select_groups(*rounded, 8, method="backward")
    assert found.score_db == pytest.approx(score_db(r1, r2, range(4)), abs=0.01)


@pytest.mark.parametrize("method", ["auto", "exact", "forward", "backward"])
def test_ties_and_diagonal_matrices(method):
    assert select_groups(np.eye(60), np.eye(60), 6, 2, 2, method).score_db == pytest.approx(0)
    powers = np.diag(2.0 ** (np.arange(60) % 30))
    assert select_groups(powers, np.eye(60), 6, 1, 6, method).groups == [27, 28, 29, 57, 58, 59]


def test_units_and_tensors_change_nothing():
    r1, r2 = grid_problem(603, 2)
    expected = select_groups(r1, r2, 8, 2)
    units = np.repeat(10.0 ** np.random.default_rng(0).integers(-12, 3, 25), 2)
    found = select_groups(
        *(torch.tensor(r * np.outer(units, units), requires_grad=True) for r in (r1, r2)), 8, 2
    )
    assert found.groups == expected.groups
    assert found.score_db == pytest.approx(expected.score_db)


def test_random_follows_its_seed():
    draws = [
        select_groups(np.eye(30), np.eye(30), 5, method="random", seed=seed).groups for seed in (0, 0, 1)
    ]
    assert draws[0] == draws[1] != draws[2]


def test_selection_needs_neither_torch_nor_cvxpy():
    script = "import sys, wesn.selection; assert not {'torch', 'cvxpy'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
