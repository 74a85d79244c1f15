import numpy as np
import pytest
from scipy.sparse.csgraph import dijkstra

from wesn.errors import InputError
from wesn.network import Hardware, Topology


def distances(seed, n_nodes=9):
    points = np.random.default_rng(seed).uniform(0, 0.2, size=(n_nodes, 2))
    return np.linalg.norm(points[:, None] - points, axis=-1)


def path_costs(topology, costs, root):
    totals = np.zeros(topology.n_nodes)
    for parent, child in topology.routes(root):
        totals[child] = totals[parent] + costs[parent, child]
    return totals


@pytest.mark.parametrize("seed", range(5))
def test_pruning_keeps_the_cheapest_paths(seed):
    costs = (100 * distances(seed)) ** Hardware().path_loss
    expected = dijkstra(costs)
    static, per_root = Topology.tree(distances(seed)), Topology.tree(distances(seed), per_root=True)
    assert static.root == expected.sum(1).argmin()
    assert path_costs(static, costs, static.root) == pytest.approx(expected[static.root])
    for root in range(9):
        assert path_costs(per_root, costs, root) == pytest.approx(expected[root])
        assert sorted(child for _, child in static.routes(root)) == sorted(set(range(9)) - {root})


def test_neighbours():
    assert [Topology.line(3).neighbours(node) for node in range(3)] == [[1], [0, 2], [1]]
    assert Topology.full(4).neighbours(2) == [0, 1, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Topology.tree([[0, 1, 9], [1, 0, 9], [9, 9, 0]], max_link_m=2), r"disconnected.*\[2\]"),
        (lambda: Topology.pruned([[0, 1], [2, 0]]), "both directions"),
        (lambda: Topology.pruned([[0, 1, 2]]), "square"),
        (lambda: Topology.tree(np.full((2, 2), np.nan)), "NaN"),
        (lambda: Topology.tree(distances(0), root=9), "0 to 8"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()
