"""Solve a spatial-filter problem in the network, or in one place."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from wesn.errors import require
from wesn.filters.peers import Peers
from wesn.filters.problems import Gevd, Problem
from wesn.filters.view import View
from wesn.network import Topology, Traffic
from wesn.network.schedule import require_reusable
from wesn.network.topology import topology_for


@dataclass(frozen=True)
class Solution:
    """The nodes' filter blocks, stacked to (channels, n_filters), and all the traffic that they took."""

    filters: Any
    traffic: Traffic


def solve_in_network(
    problem: Problem,
    node_sizes: Sequence[int],
    topology: str | Topology = "full",
    n_iterations: int = 100,
    reuse: str = "efficient",
    seed: int = 0,
) -> Solution:
    """Let nodes that own ``node_sizes`` consecutive channels take ``n_iterations`` turns on ``problem``.

    ``topology`` is ``"full"``, ``"tree"`` (a line) or a :class:`Topology`. ``seed`` draws the first filters.
    """
    peers = converge(problem, node_sizes, topology, n_iterations, reuse, seed)[0]
    return Solution(problem.result(torch.cat(peers.blocks)), peers.traffic)


def solve_centrally(problem: Problem) -> Any:
    """The filters that a fusion centre with every channel would find."""
    first = problem.signals[0]
    view = View(0, problem.signals, gram=torch.eye(len(first)).to(first))
    if problem.shrinkage:
        view.powers = torch.stack([signal.square().mean() for signal in problem.signals])
    return problem.result(problem.solve(view))


def distributed_gevd(
    x1: Any,
    x2: Any,
    node_sizes: Sequence[int],
    n_filters: int = 1,
    topology: str | Topology = "full",
    n_iterations: int = 100,
    *,
    shrinkage: float = 0.0,
    reuse: str = "efficient",
    seed: int = 0,
) -> Solution:
    """The filters with the most power of ``x1`` per power of ``x2``, both (channels, time), by DACGEE."""
    problem = Gevd(x1, x2, n_filters, shrinkage)
    return solve_in_network(problem, node_sizes, topology, n_iterations, reuse, seed)


def converge(
    problem: Problem,
    node_sizes: Sequence[int],
    topology: str | Topology,
    n_iterations: int,
    reuse: str,
    seed: int,
) -> tuple[Peers, Tensor | None]:
    """The nodes after their turns, and the signal powers that they agreed on, if they had to."""
    topology = topology_for(topology, node_sizes)
    require(
        sum(node_sizes) == problem.n_channels,
        f"node_sizes {list(node_sizes)} add up to {sum(node_sizes)} channels, but the signals have "
        f"{problem.n_channels}. Signals are (channels, time).",
    )
    require(n_iterations >= 1, f"n_iterations must be at least 1, got {n_iterations}.")
    require_reusable(topology, reuse, n_iterations)
    start = problem.start(seed)
    rows_per_channel = len(start) // problem.n_channels  # CCA has two
    peers = Peers(start.split([int(size) * rows_per_channel for size in node_sizes]), topology)
    peers.exchange(problem.signals)
    powers = peers.mean_powers() if problem.shrinkage else None

    def solve(view: View) -> Tensor:
        view.powers = powers
        return problem.solve(view)

    peers.iterate(solve, n_iterations, reuse, problem.needs_gram, problem.free_signs)
    return peers, powers
