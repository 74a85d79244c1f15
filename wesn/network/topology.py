"""Who talks to whom: a fully connected network, or a tree."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from wesn.errors import InputError, require, require_known
from wesn.network.hardware import Hardware

Links = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Topology:
    """Which nodes are linked. Build one with :meth:`full`, :meth:`line`, :meth:`tree` or :meth:`pruned`.

    Args:
        n_nodes: The number of nodes.
        trees: Lists of links: none for a fully connected network, one for a fixed tree, or one for each root.
        root: The node at which a fixed tree's signals meet.
    """

    n_nodes: int
    trees: tuple[Links, ...] = ()
    root: int = 0

    @staticmethod
    def full(n_nodes: int) -> "Topology":
        """A network in which every node hears every other node's broadcast.

        Args:
            n_nodes: The number of nodes.

        Returns:
            The topology.
        """
        return Topology(n_nodes)

    @staticmethod
    def line(n_nodes: int) -> "Topology":
        """A network in which each node is linked to the next.

        Args:
            n_nodes: The number of nodes.

        Returns:
            The topology, with its root in the middle.
        """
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
        """The tree whose paths cost the least energy, counting the part that grows with a link's length.

        Args:
            distances_m: Distances along the scalp, in metres, shape (n_nodes, n_nodes).
            hardware: It gives the path loss. Default: the ``thesis`` preset.
            max_link_m: The longest link allowed, in metres.
            root: The root. Default: the node whose paths cost least in all.
            per_root: Prune the tree anew around each node when its turn to update comes.

        Returns:
            The topology.
        """
        distances_m = np.asarray(distances_m, dtype=float)
        require((distances_m >= 0).all(), "Distances must be zero or more, and not NaN.")
        costs = distances_m ** (hardware or Hardware()).path_loss
        return Topology.pruned(np.where(distances_m <= max_link_m, costs, np.inf), root, per_root)

    @staticmethod
    def pruned(link_costs: np.ndarray, root: int | None = None, per_root: bool = False) -> "Topology":
        """The tree of cheapest paths from a root, by Dijkstra's algorithm.

        Args:
            link_costs: Symmetric costs in any unit, shape (n_nodes, n_nodes). Infinity means no link.
            root: The root. Default: the node whose paths cost least in all.
            per_root: Prune the tree anew around each node when its turn to update comes.

        Returns:
            The topology.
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
        """Whether every node is linked to every other."""
        return not self.trees

    @property
    def is_static(self) -> bool:
        """Whether the links stay the same, whichever node is updating."""
        return len(self.trees) <= 1

    def fusion_root(self, updating_node: int) -> int:
        """Find where a window's signals meet, before their sum spreads back.

        Args:
            updating_node: The node whose turn it is.

        Returns:
            That root's number.
        """
        return self.root if self.is_static else updating_node

    def neighbours(self, node: int, root: int = 0) -> list[int]:
        """Find the nodes that are linked to one node.

        Args:
            node: Its number.
            root: The current root, which matters only if the tree changes with it.

        Returns:
            Their numbers, in ascending order.
        """
        if self.is_full:
            return [other for other in range(self.n_nodes) if other != node]
        links = self.trees[0 if self.is_static else root]
        return sorted(a + b - node for a, b in links if node in (a, b))

    def routes(self, root: int) -> list[tuple[int, int]]:
        """Find the hops by which a message reaches every node.

        Args:
            root: The node that it starts from.

        Returns:
            (parent, child) pairs, nearest first.
        """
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
        require_known("topology", topology, named)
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
