"""Who talks to whom: a fully connected network, or a tree."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from wesn.errors import InputError, require, unknown
from wesn.network.hardware import Hardware

Links = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Topology:
    """The links of ``n_nodes`` nodes. Build one with :meth:`full`, :meth:`line`, :meth:`tree` or
    :meth:`pruned`.

    ``trees`` holds no tree for a fully connected network, one static tree, or one for each root.
    """

    n_nodes: int
    trees: tuple[Links, ...] = ()
    root: int = 0

    @staticmethod
    def full(n_nodes: int) -> "Topology":
        """Every node hears every other node's broadcast."""
        return Topology(n_nodes)

    @staticmethod
    def line(n_nodes: int) -> "Topology":
        """Each node is linked to the next."""
        links = tuple((node, node + 1) for node in range(n_nodes - 1))
        return Topology(n_nodes, (links,), root=(n_nodes - 1) // 2)

    @staticmethod
    def tree(
        distances_m: np.ndarray,
        hardware: Hardware | None = None,
        max_link_m: float = np.inf,
        root: int | None = None,
        per_root: bool = False,
    ) -> "Topology":
        """:meth:`pruned` on the part of a link's energy that grows with its length along the scalp."""
        distances_m = np.asarray(distances_m, dtype=float)
        require((distances_m >= 0).all(), "Distances must be zero or more, and not NaN.")
        costs = distances_m ** (hardware or Hardware()).path_loss
        return Topology.pruned(np.where(distances_m <= max_link_m, costs, np.inf), root, per_root)

    @staticmethod
    def pruned(link_costs: np.ndarray, root: int | None = None, per_root: bool = False) -> "Topology":
        """The tree of cheapest paths (Dijkstra) in (n_nodes, n_nodes) costs; infinity means no link.

        ``root`` defaults to the node whose paths cost least in all. With ``per_root``, the tree is pruned
        anew around each node when that node's turn to update comes.
        """
        costs = np.asarray(link_costs, dtype=float)
        require(
            costs.ndim == 2 and costs.size and costs.shape == costs.T.shape and (costs >= 0).all(),
            f"Link costs must be a square matrix without negative numbers or NaN, got shape {costs.shape}.",
        )
        require(np.allclose(costs, costs.T, atol=0), "Link costs must be the same in both directions.")
        trees, totals = zip(*(_cheapest_paths(costs, node) for node in range(len(costs))), strict=True)
        root = int(np.argmin(totals)) if root is None else root
        require(0 <= root < len(costs), f"root must be a node from 0 to {len(costs) - 1}, got {root}.")
        return Topology(len(costs), trees if per_root else (trees[root],), root)

    @property
    def is_full(self) -> bool:
        return not self.trees

    @property
    def is_static(self) -> bool:
        return len(self.trees) <= 1

    def fusion_root(self, updating_node: int) -> int:
        """Where a window's signals meet before they spread back, while ``updating_node`` has its turn."""
        return self.root if self.is_static else updating_node

    def neighbours(self, node: int, root: int = 0) -> list[int]:
        """The nodes linked to ``node``, in order. ``root`` matters only if the tree changes with it."""
        if self.is_full:
            return [other for other in range(self.n_nodes) if other != node]
        links = self.trees[0 if self.is_static else root]
        return sorted(a + b - node for a, b in links if node in (a, b))

    def routes(self, root: int) -> list[tuple[int, int]]:
        """The (parent, child) hops that reach every node from ``root``, nearest first."""
        hops = [(root, child) for child in self.neighbours(root, root)]
        if not self.is_full:
            for parent, node in hops:  # grows as it is read: a breadth-first walk
                hops.extend((node, child) for child in self.neighbours(node, root) if child != parent)
        return hops


def topology_for(topology: "str | Topology", node_sizes: Sequence[int]) -> Topology:
    """``"full"``, ``"tree"`` (a line, for lack of positions) or a topology, checked against the nodes."""
    require_node_sizes(node_sizes)
    if isinstance(topology, str):
        named = {"full": Topology.full, "tree": Topology.line}
        if topology not in named:
            raise unknown("topology", topology, named)
        return named[topology](len(node_sizes))
    require(
        topology.n_nodes == len(node_sizes),
        f"The topology has {topology.n_nodes} nodes, but channel counts were given for {len(node_sizes)}.",
    )
    return topology


def require_node_sizes(node_sizes: Sequence[int]) -> None:
    """Reject anything but a positive number of channels for each of one or more nodes."""
    require(
        len(node_sizes) > 0 and all(isinstance(size, Integral) and size > 0 for size in node_sizes),
        f"Every node needs a whole number of channels, at least 1; got {list(node_sizes)}.",
    )


def _cheapest_paths(costs: np.ndarray, root: int) -> tuple[Links, float]:
    path_costs, parents = costs[root].copy(), np.full(len(costs), root)
    path_costs[root] = 0
    waiting = np.arange(len(costs)) != root
    links = []
    while waiting.any():
        node = int(np.flatnonzero(waiting)[path_costs[waiting].argmin()])
        if np.isinf(path_costs[node]):
            raise InputError(
                f"The network is disconnected: node {root} has no path to nodes "
                f"{np.flatnonzero(waiting).tolist()}. Allow longer links, or add a node in between."
            )
        waiting[node] = False
        links.append((int(parents[node]), node))
        cheaper = waiting & (path_costs[node] + costs[node] < path_costs)
        path_costs[cheaper], parents[cheaper] = path_costs[node] + costs[node, cheaper], node
    return tuple(links), float(path_costs.sum())
