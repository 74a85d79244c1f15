"""The traffic and the delays of a CSP pipeline, worked out from its sizes alone."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from wesn.errors import require
from wesn.network.hardware import Hardware
from wesn.network.schedule import Schedule
from wesn.network.topology import Topology, require_node_sizes, topology_for
from wesn.network.traffic import Traffic


@dataclass(frozen=True)
class PipelineCost:
    """What a CSP pipeline costs. Delays are the longest over all nodes' turns to update.

    Args:
        traffic: The mean traffic of one window.
        output_delay_s: Seconds from a window's last sample until every decoding node has the class.
        update_delay_s: Seconds from then until the filters are ready, spread over the windows between
            updates.
    """

    traffic: Traffic
    output_delay_s: float
    update_delay_s: float

    def latency_s(self, window_s: float) -> float:
        """The time from a window's first sample to its class.

        Args:
            window_s: The window's length, in seconds.

        Returns:
            Seconds.
        """
        return window_s + self.output_delay_s

    def fits(self, window_s: float) -> bool:
        """Check that the network keeps up.

        Args:
            window_s: The window's length, in seconds.

        Returns:
            Whether it is done with one window before the next has ended.
        """
        return self.output_delay_s + self.update_delay_s < window_s


def pipeline_cost(
    node_sizes: Sequence[int],
    n_samples: int,
    topology: str | Topology = "full",
    schedule: Schedule | None = None,
    hardware: Hardware | None = None,
    n_classes: int = 2,
) -> PipelineCost:
    """Work out a CSP pipeline's traffic and delays from its sizes, once its history of windows is full.

    Args:
        node_sizes: The channels of each node. A node owns consecutive rows of the signal.
        n_samples: Samples in a window.
        topology: ``full``, ``tree`` (a line), a :class:`Topology`, or ``centralized``, in which the first
            node is the fusion centre.
        schedule: How many filters there are, and when they are updated. Default: ``Schedule()``.
        hardware: The speeds of the processor and the radio. Default: the ``thesis`` preset.
        n_classes: The number of classes.

    Returns:
        The traffic of one window, and the delays.
    """
    schedule, hardware = schedule or Schedule(), hardware or Hardware()
    require_node_sizes(node_sizes)
    require(n_samples >= 1, f"A window needs at least 1 sample, got {n_samples}.")
    require(
        schedule.n_filters <= sum(node_sizes),
        f"Cannot find {schedule.n_filters} filters in {sum(node_sizes)} channels. Ask for fewer filters.",
    )
    network = None if topology == "centralized" else topology_for(topology, node_sizes)
    if network:
        schedule.require_possible_on(network)
    n_turns = len(node_sizes) if network else 1
    total, output_s, update_s = Traffic(len(node_sizes)), 0.0, 0.0
    for update in range(n_turns):
        turn = 0 if schedule.adapt == "none" else update * schedule.n_iterations
        busy_s = 0.0
        for updating, weight in ((True, 1), (False, schedule.update_every - 1)):
            window = _Window(node_sizes, n_samples, n_classes, schedule, hardware)
            decided_s = window.distributed(network, turn, updating) if network else window.central(updating)
            total += window.traffic * (weight / schedule.update_every / n_turns)
            output_s = max(output_s, decided_s)
            busy_s += weight * (window.clocks_s.max() - decided_s)
        update_s = max(update_s, busy_s / schedule.update_every)
    return PipelineCost(total, float(output_s), float(update_s))


class _Window:
    """One window's steps on a clock per node. A node does one thing at a time; links do not collide."""

    def __init__(
        self, sizes: Sequence[int], n_samples: int, n_classes: int, schedule: Schedule, hardware: Hardware
    ) -> None:
        self.sizes, self.n_samples, self.n_classes = sizes, n_samples, n_classes
        self.schedule, self.hardware, self.n_filters = schedule, hardware, schedule.n_filters
        self.nodes = range(len(sizes))
        self.traffic, self.clocks_s = Traffic(len(sizes)), np.zeros(len(sizes))

    def central(self, updating: bool) -> float:
        """Returns the time at which the class is known."""
        width = sum(self.sizes)
        for node in self.nodes[1:]:
            self._send(node, [0], self.sizes[node] * self.n_samples, "signal")
        self._compute(0, self.n_filters * ((width + 1) * self.n_samples + self.n_classes))
        decided_s = self.clocks_s.max()
        if self.schedule.adapt != "none":
            self._compute(0, width**2 * self.n_samples)
            self._compute(0, updating * (self.schedule.history * width**2 + self.n_classes * width**3))
        return decided_s

    def distributed(self, topology: Topology, turn: int, updating: bool) -> float:
        """Returns the time at which the last node knows the class."""
        self.topology = topology
        root = turn % len(self.nodes)
        self._exchange(root, self.n_samples)
        for node in self.nodes:
            n_terms = len(topology.neighbours(node, root)) + 1
            self._compute(node, self.n_filters * (n_terms * self.n_samples + self.n_classes))
        decided_s = self.clocks_s[:] = self.clocks_s.max()
        if self.schedule.adapt == "none":
            return decided_s
        last = self._update(turn) if updating else None
        if not self.schedule.resends:
            for node in self.nodes:
                self._compute(node, (node != last) * self._width(node, root) ** 2 * self.n_samples)
        return decided_s

    def _update(self, turn: int) -> int:
        schedule, n_filters = self.schedule, self.n_filters
        stale = not schedule.resends
        n_samples = self.n_samples * (1 if stale else schedule.history)
        efficient = schedule.reuse == "efficient" and schedule.n_iterations > 1
        for step in range(schedule.n_iterations):
            root = (turn + step) % len(self.nodes)
            if (step == 0 and not stale) or (step > 0 and not efficient):
                self._exchange(root, n_samples)
            others = [node for node in self.nodes if node != root]
            for node in others:
                self._compute(node, self.sizes[node] * n_filters**2)
            self._fuse(root, n_filters * (n_filters + 1) // 2, n_filters**2, "gram")
            width = self._width(root, root)
            self._compute(root, width**2 * (n_samples + stale * schedule.history))
            self._compute(
                root, self.n_classes * width**3 + (1 + (schedule.step_size < 1)) * width * n_filters
            )
            if efficient and self.topology.is_full:
                self._send(root, others, len(others) * n_filters**2, "update")
            else:
                for parent, child in self.topology.routes(root):
                    self._send(parent, [child], n_filters**2, "update")
            for node in others:
                self._compute(node, self.sizes[node] * n_filters**2)
            if efficient and step + 1 < schedule.n_iterations:
                self._refresh(root, n_samples)
        return root

    def _exchange(self, updating_node: int, n_samples: int) -> None:
        words = self.n_filters * n_samples
        for node in self.nodes:
            self._compute(node, self.sizes[node] * words)
        if self.topology.is_full:
            for node in self.nodes:
                self._send(node, self.topology.neighbours(node), words, "signal")
        else:
            root = self.topology.fusion_root(updating_node)
            self._fuse(root, words, words, "signal")
            self._diffuse(root, words)

    def _refresh(self, root: int, n_samples: int) -> None:
        words = self.n_filters * n_samples
        self._compute(root, self.sizes[root] * words)
        for node in self.nodes:
            self._compute(node, len(self.topology.neighbours(node)) * self.n_filters * words)
        if self.topology.is_full:
            self._send(root, self.topology.neighbours(root), words, "signal")
        else:
            self._diffuse(root, words)

    def _fuse(self, root: int, words: int, additions: int, kind: str) -> None:
        hops = self.topology.routes(root)
        for node in reversed([root] + [child for _, child in hops]):
            children = [child for parent, child in hops if parent == node]
            # First in, first out: whichever child is ready first may send first.
            for child in sorted(children, key=lambda child: self.clocks_s[child]):
                self._send(child, [node], words, kind)
            self._compute(node, (node != root) * len(children) * additions)

    def _diffuse(self, root: int, words: int) -> None:
        for parent, child in self.topology.routes(root):
            self._compute(parent, (len(self.topology.neighbours(parent, root)) - 1) * words)
            self._send(parent, [child], words, "signal")

    def _width(self, node: int, root: int) -> int:
        return self.sizes[node] + self.n_filters * len(self.topology.neighbours(node, root))

    def _compute(self, node: int, operations: int) -> None:
        self.traffic.compute(node, operations)
        self.clocks_s[node] += operations / self.hardware.operations_per_second

    def _send(self, sender: int, receivers: Iterable[int], words: int, kind: str) -> None:
        busy = [sender, *receivers]
        if len(busy) > 1:
            self.traffic.send(sender, busy[1:], words, kind)
            bits = words * self.hardware.word_bits
            bits += self.hardware.packets(bits) * self.hardware.packet_overhead_bits
            airtime_s = bits / self.hardware.link_bits_per_second
            self.clocks_s[busy] = self.clocks_s[busy].max() + airtime_s
