"""The record of what an algorithm sent and computed."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from wesn.errors import InputError


class Link(NamedTuple):
    """One kind of message on one route. Several receivers make it a broadcast, which is sent once."""

    sender: int
    receivers: tuple[int, ...]
    kind: str
    word_bits: int | None  # None: the hardware's word size


class Traffic:
    """Words per link and operations per node, for nodes numbered from zero.

    An operation is one multiply-add.
    """

    def __init__(self, n_nodes: int) -> None:
        self.n_nodes = n_nodes
        self.words: dict[Link, float] = defaultdict(float)
        self.operations = np.zeros(n_nodes)

    def send(
        self,
        sender: int,
        receivers: int | Iterable[int],
        words: float,
        kind: str = "signal",
        word_bits: int | None = None,
    ) -> None:
        """Record one transmission, to one receiver or as a broadcast to several."""
        targets = tuple(sorted(receivers)) if isinstance(receivers, Iterable) else (receivers,)
        if sender in targets or not all(0 <= node < self.n_nodes for node in (sender, *targets)):
            raise InputError(f"No link from node {sender} to {targets} among {self.n_nodes} nodes.")
        if targets:
            self.words[Link(sender, targets, kind, word_bits)] += words

    def compute(self, node: int, operations: float) -> None:
        """Record work done on one node."""
        self.operations[node] += operations

    def words_sent(self, kind: str | None = None) -> np.ndarray:
        """Words that each node sent, of one kind or of all; shape (n_nodes,)."""
        totals = np.zeros(self.n_nodes)
        for link, words in self.words.items():
            totals[link.sender] += words if kind in (None, link.kind) else 0
        return totals

    def words_received(self, kind: str | None = None) -> np.ndarray:
        """Words that each node received, of one kind or of all; shape (n_nodes,)."""
        totals = np.zeros(self.n_nodes)
        for link, words in self.words.items():
            totals[list(link.receivers)] += words if kind in (None, link.kind) else 0
        return totals

    def bits(self, word_bits: int) -> dict[Link, float]:
        """Bits per link, with ``word_bits`` for the links that have no word size of their own."""
        return {link: words * (link.word_bits or word_bits) for link, words in self.words.items()}

    def relayed(self, parents: Sequence[int]) -> "Traffic":
        """This traffic to and from the last node, passed hop by hop along a tree that ends there."""
        routed, hub = Traffic(self.n_nodes), self.n_nodes - 1
        routed.operations = self.operations.copy()
        for (sender, receivers, kind, word_bits), words in self.words.items():
            for node in receivers if sender == hub else [sender]:
                while node != hub:
                    hop = (parents[node], node) if sender == hub else (node, parents[node])
                    routed.send(*hop, words, kind, word_bits)
                    node = parents[node]
        return routed

    def __add__(self, other: "Traffic") -> "Traffic":
        total = self * 1
        total.operations += other.operations
        for link, words in other.words.items():
            total.words[link] += words
        return total

    def __mul__(self, factor: float) -> "Traffic":
        scaled = Traffic(self.n_nodes)
        scaled.operations = self.operations * factor
        scaled.words.update({link: words * factor for link, words in self.words.items()})
        return scaled

    def __repr__(self) -> str:
        words, operations = self.words_sent().sum(), self.operations.sum()
        return f"Traffic({self.n_nodes} nodes, {words:,.0f} words, {operations:,.0f} operations)"
