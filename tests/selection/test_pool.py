from itertools import combinations

import numpy as np
import pytest

from wesn.errors import InputError
from wesn.network import Layout, Node
from wesn.selection import candidate_pool, clashing_pairs

RADIUS_M = 0.09


def cap(directions):
    points = RADIUS_M * np.array(directions) / np.linalg.norm(directions, axis=1, keepdims=True)
    positions = {f"E{index}": tuple(point) for index, point in enumerate(points)}
    return Layout(tuple(positions), positions)


def random_cap(n_electrodes, seed=0):
    x, y, z = np.random.default_rng(seed).standard_normal((3, n_electrodes))
    return cap(np.column_stack([x, y, np.abs(z)]))


def arc_m(a, b):
    return RADIUS_M * np.arccos(np.clip(np.dot(a, b) / np.linalg.norm(a) / np.linalg.norm(b), -1, 1))


def test_the_pool_is_that_of_a_literal_reading_of_the_method():
    layout = random_cap(50)
    at = {name: np.array(point) for name, point in layout.positions.items()}
    pairs = [(a, b) for a, b in combinations(at, 2) if abs(arc_m(at[a], at[b]) - 0.05) <= 0.0025]
    assert [node.inputs for node in candidate_pool(layout, 0.05)] == pairs

    def proximity(one, other):
        (a, b), (c, d) = (at[name] for name in one), (at[name] for name in other)
        cosine = np.dot(a - b, c - d) / np.linalg.norm(a - b) / np.linalg.norm(c - d)
        return np.exp(-2 / 3 * 100 * arc_m(a + b, c + d)) * abs(cosine)

    assert len(pairs) > 18
    while len(pairs) > 15:
        pairs.remove(
            max(pairs, key=lambda one: sum(proximity(one, other) for other in pairs if other != one))
        )
    assert [node.inputs for node in candidate_pool(layout, 0.05, 15)] == pairs


def test_an_impossible_pool_says_what_would_work():
    with pytest.raises(InputError, match="nearest distance on this cap is 14.1 cm"):
        candidate_pool(cap(np.eye(3)), 0.02)
    with pytest.raises(InputError, match="positions"):
        candidate_pool(Layout(("A", "B")), 0.02)


@pytest.mark.parametrize("clearance_m", [0, 0.02])
def test_clashes_are_those_of_densely_sampled_arcs(clearance_m):
    layout = cap(np.random.default_rng(1).standard_normal((60, 3)))
    nodes = [Node((f"E{2 * index}",), f"E{2 * index + 1}") for index in range(30)]
    lines = [np.linspace(*(layout.positions[name] for name in node.inputs), 300) for node in nodes]
    lines = [line / np.linalg.norm(line, axis=1, keepdims=True) for line in lines]
    found = set(clashing_pairs(nodes, layout, clearance_m))
    assert 0 < len(found) < 200
    for i, j in combinations(range(30), 2):
        apart_m = RADIUS_M * np.arccos((lines[i] @ lines[j].T).max().clip(max=1))
        assert apart_m < clearance_m + 0.002 if (i, j) in found else apart_m > clearance_m + 1e-5


def test_arcs_on_one_great_circle_clash_only_where_they_overlap():
    layout = cap([(np.sin(angle), 0, np.cos(angle)) for angle in np.arange(6) / 5])
    nodes = [Node(("E0",), "E2"), Node(("E1",), "E3"), Node(("E4",), "E5")]
    assert clashing_pairs(nodes, layout) == [(0, 1)]


def test_shared_electrodes_clash_without_positions():
    nodes = [Node(("C3-CP3",)), Node(("CP3-P3",)), Node(("A", "B"), "C"), Node(("C",)), Node(("D",))]
    assert clashing_pairs(nodes, Layout(("C3-CP3", "CP3-P3", *"ABCD"))) == [(0, 1), (2, 3)]
