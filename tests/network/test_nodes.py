import numpy as np
import pytest

from wesn import InputError
from wesn.network import Layout, bipolar_nodes, montage_matrix, patch_nodes
from wesn.network.layout import fit_sphere
from wesn.recordings import Simulator

CAP = Simulator("biosemi64").layout


def test_distances_run_along_the_scalp():
    layout = Layout(("top", "ear", "other"), {"top": (0, 0, 0.1), "ear": (0.1, 0, 0), "other": (-0.1, 0, 0)})
    distances = layout.distances_m(np.array([layout.locate(name) for name in layout.channels]))
    assert distances[1] == pytest.approx([0.05 * np.pi, 0, 0.1 * np.pi])


def test_fits_a_planted_sphere():
    points = np.random.default_rng(0).standard_normal((20, 3))
    centre, radius = fit_sphere(
        0.09 * points / np.linalg.norm(points, axis=1, keepdims=True) + [0, 0.01, 0.04]
    )
    assert [*centre, radius] == pytest.approx([0, 0.01, 0.04, 0.09])


@pytest.mark.parametrize("limit_m", [0.03, 0.04, 0.06])
def test_pairs_are_all_those_within_the_limit(limit_m):
    unit = {name: np.array(point) / CAP.radius_m for name, point in CAP.positions.items()}
    close = {
        frozenset((a, b))
        for a in unit
        for b in unit
        if a < b and unit[a] @ unit[b] >= np.cos(limit_m / CAP.radius_m)
    }
    nodes = bipolar_nodes(CAP, limit_m)
    assert len(nodes) == len(close)
    assert {frozenset(node.inputs) for node in nodes} == close


@pytest.mark.parametrize("montage", ["biosemi16", "biosemi64", "GSN-HydroCel-257"])
def test_the_default_limit_suits_any_cap(montage):
    layout = Simulator(montage).layout
    assert len(layout.channels) <= len(bipolar_nodes(layout)) <= 5 * len(layout.channels)


def test_bipolar_and_unplaced_channels_are_nodes_as_they_stand():
    for channels in (("C3-CP3", "C4-CP4"), ("one", "two")):
        assert tuple(node.name for node in bipolar_nodes(Layout(channels))) == channels


def test_patches_share_no_electrode():
    nodes = patch_nodes(CAP, ["C3", "C1"], 4)
    assert [len(node.channels) for node in nodes] == [4, 4]
    assert len({name for node in nodes for name in node.inputs}) == 10
    assert sum(len(node.inputs) for node in patch_nodes(CAP, ["C3", "C4", "Oz"])) == 64
    with pytest.raises(InputError, match="do not fit"):
        patch_nodes(CAP, ["C3", "C4"], 40)


def test_nodes_are_blind_to_the_caps_reference():
    nodes = [*bipolar_nodes(CAP), *patch_nodes(CAP, ["C3", "C4"], 3)]
    signals = np.random.default_rng(0).standard_normal((64, 10))
    matrix = montage_matrix(nodes, CAP.channels)
    np.testing.assert_allclose(matrix @ signals, matrix @ (signals - signals[5]), atol=1e-12)
    first, second = (CAP.channels.index(name) for name in nodes[0].name.split("-"))
    np.testing.assert_allclose(matrix[0] @ signals, signals[first] - signals[second])
