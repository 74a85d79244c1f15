"""The messages of the in-network solver. All that passes from one node to another passes through here."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from wesn.filters.radio import Radio
from wesn.filters.view import View
from wesn.network import Topology

LocalSolver = Callable[[View], Tensor]
_Messages = dict[tuple[int, int | None], Tensor]  # by sender and receiver; a broadcast has no one receiver


def with_sides(joined: Tensor, n_sides: int) -> Tensor:
    """Each column as ``n_sides`` columns, of which the first keeps rows 0, ``n_sides``, ..., and so on."""
    sides = torch.eye(n_sides).to(joined).repeat(len(joined) // n_sides, 1)
    return (joined[:, :, None] * sides[:, None]).flatten(1)


class Peers:
    """Nodes that each hold their block of a filter matrix, and take turns to improve the whole.

    A node sends its channels through its block. On a tree it adds what its other neighbours sent, so a
    message speaks for a whole branch. The updating node chooses its own block freely, and a square
    transform for each neighbour's branch (Bertrand and Moonen's DACGEE, for any problem of its form).
    With two ``n_sides``, rows and filters alternate between two signals that are never mixed, as in CCA.
    The zeros that keep them apart are neither sent nor multiplied.
    """

    def __init__(self, blocks: Sequence[Tensor], topology: Topology, turn: int = 0, n_sides: int = 1) -> None:
        self.blocks = list(blocks)  # each (node's channels, n_filters)
        self.topology = topology
        self.turn, self.n_sides = turn, n_sides
        self.radio = Radio(topology.n_nodes)
        self.traffic = self.radio.traffic
        self.nodes = range(topology.n_nodes)
        self.n_filters = blocks[0].shape[1]

    @property
    def updating_node(self) -> int:
        return self.turn % self.topology.n_nodes

    def exchange(self, signals: Sequence[Tensor]) -> None:
        """Give each node its rows of some (channels, time) signals, to compress and pass on."""
        self._lengths = [signal.shape[1] for signal in signals]
        self._channels = torch.cat(list(signals), dim=1).split([len(block) for block in self.blocks])
        self._send_compressed()

    def output(self, node: int) -> Tensor:
        """The whole network's filter output, as ``node`` adds it up; shape (n_filters, time)."""
        return self._add(node, [self._compressed[node], *self._received(node, self._messages)])

    def view(self, node: int) -> View:
        """What ``node`` knows of the signals."""
        rows = torch.cat([self._channels[node], *self._received(node, self._messages)])
        return View(node, rows.split(self._lengths, dim=1))

    def mean_powers(self) -> Tensor:
        """Agree on each signal's mean channel power, at one word a signal; shape (n_signals,)."""
        parts = []
        for node, channels in enumerate(self._channels):
            self.traffic.compute(node, channels.numel())
            parts.append(torch.stack([x.square().mean(1).sum() for x in channels.split(self._lengths, 1)]))
        return self.total(parts, "power") / sum(map(len, self.blocks))

    def total(self, parts: Sequence[Tensor], kind: str) -> Tensor:
        """Let every node know the sum of all nodes' ``parts``."""
        messages = self._flood(parts, kind)
        # The total is the sum of all broadcasts or, on a tree, of the two messages on any one link.
        other = min(self._neighbours(0), default=0)
        if self.topology.is_full or not other:
            return self._add(0, list(messages.values()) or list(parts))
        return self._add(0, [messages[0, other], messages[other, 0]])

    def iterate(
        self,
        solve: LocalSolver,
        n_iterations: int,
        reuse: str,
        needs_gram: bool,
        align_signs: bool = True,
        step_size: float = 1.0,
    ) -> None:
        """Let the next ``n_iterations`` nodes update, all on the signals last exchanged."""
        efficient = reuse == "efficient" and n_iterations > 1
        for step in range(n_iterations):
            root = self.updating_node
            if step > 0 and not efficient:
                self._send_compressed()
            view = self.view(root)
            view.gram = self._collect_gram(root) if needs_gram else None
            solution = solve(view)
            if align_signs:
                solution = self._align_signs(solution, view)
            if step_size < 1:
                solution = torch.lerp(self._unchanged(root), solution, step_size)
                view.operations += solution.numel()
            self.traffic.compute(root, view.operations)
            transforms = self._distribute(root, solution, broadcast=efficient and self.topology.is_full)
            if efficient and step + 1 < n_iterations:
                self._refresh(root, transforms)
            self.turn += 1

    def _send_compressed(self) -> None:
        self._compressed = [self._compress(node) for node in self.nodes]
        self._messages = self._flood(self._compressed, "signal")

    def _compress(self, node: int) -> Tensor:
        self.traffic.compute(node, self.n_filters * self._channels[node].numel() / self.n_sides)
        return self.blocks[node].T @ self._channels[node]

    def _flood(self, parts: Sequence[Tensor], kind: str) -> _Messages:
        """Bring every node a message from each neighbour's side of the network."""
        messages: _Messages = {}
        if self.topology.is_full:
            for node in self.nodes:
                self._broadcast(node, parts[node], messages, kind)
        else:
            hops = self.topology.routes(self.topology.fusion_root(self.updating_node))
            for sender, receiver in [(child, parent) for parent, child in reversed(hops)] + hops:
                self._relay(sender, receiver, parts[sender], messages, kind)
        return messages

    def _broadcast(self, sender: int, part: Tensor, messages: _Messages, kind: str) -> None:
        messages[sender, None] = self.radio.send(sender, self.topology.neighbours(sender), part, kind)

    def _relay(self, sender: int, receiver: int, part: Tensor, messages: _Messages, kind: str) -> None:
        behind = [messages[other, sender] for other in self._neighbours(sender) if other != receiver]
        messages[sender, receiver] = self.radio.send(
            sender, receiver, self._add(sender, [part, *behind]), kind
        )

    def _collect_gram(self, root: int) -> Tensor:
        """The regularisation exchange: each branch reports the Gram matrix of its blocks."""
        inbox: dict[int, dict[int, Tensor]] = {node: {} for node in self.nodes}
        for parent, node in reversed(self.topology.routes(root)):
            block = self.blocks[node]
            self.traffic.compute(node, block.numel() * self.n_filters)
            gram = self._add(node, [block.T @ block, *inbox[node].values()])
            rows, columns = torch.triu_indices(*gram.shape)  # it is symmetric
            arrived = inbox[parent][node] = torch.empty_like(gram)
            arrived[rows, columns] = arrived[columns, rows] = self.radio.send(
                node, parent, gram[rows, columns], "gram"
            )
        own = torch.eye(len(self.blocks[root])).to(self.blocks[root])
        return torch.block_diag(own, *(inbox[root][node] for node in self._neighbours(root)))

    def _unchanged(self, root: int) -> Tensor:
        """The solution that would leave every block as it is."""
        identity = torch.eye(self.n_filters).to(self.blocks[root])
        return torch.cat([self.blocks[root]] + [identity] * len(self._neighbours(root)))

    def _align_signs(self, solution: Tensor, view: View) -> Tensor:
        """Keep each filter on the side of its predecessor, so that older windows still agree with it."""
        # Rows count by their power (the covariance's diagonal), or the choice would depend on the unit.
        overlap = view.signals[0].square().sum(1) @ (solution * self._unchanged(view.node))
        view.operations += solution.numel()
        return torch.where(overlap < 0, -solution, solution)

    def _distribute(self, root: int, solution: Tensor, broadcast: bool) -> dict[int, Tensor]:
        """Send each branch its transform, and apply it. Returns the transform of each other node."""
        neighbours = self._neighbours(root)
        self.blocks[root], *branches = solution.split(
            [len(self.blocks[root])] + [self.n_filters] * len(neighbours)
        )
        if broadcast and neighbours:  # every node will need all of them, for the signals that it holds
            branches = list(self._send_transform(root, neighbours, torch.cat(branches)).split(self.n_filters))
        transforms = dict(zip(neighbours, branches, strict=True))
        for parent, node in self.topology.routes(root):
            transform = transforms[node if parent == root else parent]
            transforms[node] = transform if broadcast else self._send_transform(parent, [node], transform)
            self.traffic.compute(node, self.blocks[node].numel() * self.n_filters / self.n_sides**2)
            self.blocks[node] = self.blocks[node] @ transforms[node]
        return transforms

    def _send_transform(self, sender: int, receivers: list[int], transform: Tensor) -> Tensor:
        packed = transform.unflatten(1, (-1, self.n_sides)).sum(2)
        return with_sides(self.radio.send(sender, receivers, packed, "update"), self.n_sides)

    def _refresh(self, root: int, transforms: dict[int, Tensor]) -> None:
        """Efficient re-use: only what contains the root's new block is sent; the rest is transformed."""
        full, hops = self.topology.is_full, self.topology.routes(root)
        self._compressed[root] = self._compress(root)
        for parent, node in hops:
            self._compressed[node] = transforms[node].T @ self._compressed[node]
            key = (node, None if full else parent)
            self._messages[key] = transforms[node].T @ self._messages[key]
        for node in self.nodes:  # each transforms as many signals as it has neighbours
            signal_size = self._compressed[node].numel()
            self.traffic.compute(
                node, len(self._neighbours(node)) * self.n_filters * signal_size / self.n_sides
            )
        if full:
            self._broadcast(root, self._compressed[root], self._messages, "signal")
        else:
            for parent, node in hops:
                self._relay(parent, node, self._compressed[parent], self._messages, "signal")

    def _neighbours(self, node: int) -> list[int]:
        return self.topology.neighbours(node, self.updating_node)

    def _received(self, node: int, messages: _Messages) -> list[Tensor]:
        receiver = None if self.topology.is_full else node
        return [messages[sender, receiver] for sender in self._neighbours(node)]

    def _add(self, node: int, terms: Sequence[Tensor]) -> Tensor:
        self.traffic.compute(node, (len(terms) - 1) * terms[0].numel())
        return sum(terms[1:], start=terms[0])
