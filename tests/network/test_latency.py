"""The cost model against the thesis: appendix A for the counts, and section 4.3 for the delays."""

from dataclasses import replace

import numpy as np
import pytest

from wesn.network import Hardware, Schedule, Topology, pipeline_cost

# The thesis's letters, and its typical values (table 4.1).
SIZES = np.array([3, 4, 4, 3, 3, 3])
K, M, N, Q, L = 6, 20, 2000, 4, 2
GRAM = Q * (Q + 1) / 2
TREE = Topology(6, (((0, 1), (0, 2), (1, 3), (1, 4), (2, 5)),))
DEGREES = np.array([2, 3, 2, 1, 1, 1])
WORD_S = 32 / 1e6


def cost(topology, n_iterations=1, hardware=None, **changes):
    schedule = Schedule(Q, history=L, update_every=1, n_iterations=n_iterations, old_windows="stale")
    return pipeline_cost(SIZES.tolist(), N, topology, replace(schedule, **changes), hardware)


def turns(updating, other):
    """The mean over one node's turn and the K - 1 others."""
    return (updating + (K - 1) * other) / K


def test_centralised_words_and_operations():  # tables A.6 and A.1
    traffic = cost("centralized").traffic
    assert traffic.words_sent().tolist() == [0, *(N * SIZES[1:])]
    assert traffic.words_received().tolist() == [(M - 3) * N, 0, 0, 0, 0, 0]
    table = Q * M * N + Q * N + (L - 1) * M**2 * N + M**3 + M * Q
    assert traffic.operations == pytest.approx([table, 0, 0, 0, 0, 0], rel=0.01)


def test_fully_connected_words():  # table A.7
    traffic = cost("full").traffic
    assert traffic.words_sent() == pytest.approx(N * Q + turns((K - 1) * Q**2, GRAM), rel=1e-12)
    assert traffic.words_received() == pytest.approx(
        (K - 1) * (N * Q) + turns((K - 1) * GRAM, Q**2), rel=1e-12
    )


@pytest.mark.parametrize("reuses", [2, 5])
def test_fully_connected_words_with_reuse(reuses):  # table A.9
    traffic = cost("full", reuses).traffic
    sent = N * Q + reuses * turns((K - 1) * Q**2, GRAM) + (reuses - 1) * turns(N * Q, 0)
    received = (
        (K - 1) * N * Q + reuses * turns((K - 1) * GRAM, (K - 1) * Q**2) + (reuses - 1) * turns(0, N * Q)
    )
    # Means over the nodes: with 2 re-uses among 6 nodes, only every other node ever sends again.
    assert traffic.words_sent().mean() == pytest.approx(sent, rel=1e-12)
    assert traffic.words_received().mean() == pytest.approx(received, rel=1e-12)


@pytest.mark.parametrize("reuses", [1, 5])
def test_tree_words(reuses):  # tables A.8 and A.10
    traffic = cost(TREE, reuses).traffic
    sent = DEGREES * N * Q + reuses * turns(DEGREES * Q**2, GRAM)
    sent += (reuses - 1) * turns(DEGREES, DEGREES - 1) * N * Q
    relayed = reuses * turns(0, (DEGREES - 1) * Q**2)  # the tables leave out passing the transform on
    received = DEGREES * N * Q + reuses * turns(DEGREES * GRAM, (DEGREES - 1) * GRAM + Q**2)
    received += (reuses - 1) * turns(0, N * Q)
    assert traffic.words_sent() == pytest.approx(sent + relayed, rel=1e-12)
    assert traffic.words_received() == pytest.approx(received, rel=1e-12)


@pytest.mark.parametrize("reuses", [1, 5])
@pytest.mark.parametrize("tree", [False, True])
def test_distributed_operations(tree, reuses):  # tables A.2 to A.5, less what docs/latency.md lists
    degrees = DEGREES if tree else np.full(K, K - 1)
    widths = SIZES + degrees * Q
    once = Q * SIZES * N + tree * degrees * (degrees - 1) * Q * N + (degrees + 1) * Q * N
    covariances = (1 + (reuses - 1) / K) * (L - 1) * widths**2 * N
    updates = reuses * turns(2 * widths**3, 2 * SIZES * Q**2)
    refresh = degrees * Q**2 * N + turns(SIZES, 0) * Q * N
    refresh += tree * turns(degrees * (degrees - 1), (degrees - 1) ** 2) * Q * N
    expected = once + covariances + updates + (reuses - 1) * refresh
    assert cost(TREE if tree else "full", reuses).traffic.operations == pytest.approx(expected, rel=1e-3)


def test_centralised_and_fully_connected_latency():  # equations 4.4 and 4.6
    central = 2 + (Q * M * N + Q * N) / 1e9 + (M - 3) * N * WORD_S
    full = 2 + (Q * N * 4 + Q * N * K) / 1e9 + K * N * Q * WORD_S
    assert cost("centralized").latency_s(2) == pytest.approx(central, abs=1e-7)
    assert cost("full", 5).latency_s(2) == pytest.approx(full, abs=1e-7)


def test_a_tree_serves_the_child_that_is_ready_first():
    # Node 1 hears its two leaves in slots 1 and 2, while 5 -> 2 and 2 -> 0 go by; 1 -> 0 takes slot 3.
    # Serving node 1 first would take a fourth. Then 0 -> 1, and 1 -> 3 and 1 -> 4 end in slot 6.
    instant = Hardware(operations_per_second=1e30)
    assert cost(TREE, hardware=instant).output_delay_s == pytest.approx(6 * N * Q * WORD_S)


def test_the_update_delay_is_the_sum_of_its_messages():
    instant = Hardware(operations_per_second=1e30)
    words = 5 * (K - 1) * (GRAM + Q**2) + 4 * N * Q
    assert cost("full", 5, instant).update_delay_s == pytest.approx(words * WORD_S)
    assert cost("full", adapt="none").update_delay_s == 0


def test_updating_less_often_makes_a_slow_pipeline_fit():
    assert not cost("full", 5).fits(2)
    assert cost("full", 5, update_every=4).fits(2)
