"""Galvanically isolated nodes, emulated from the channels of a cap."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wesn.errors import require, require_known
from wesn.network.layout import Layout

log = logging.getLogger(__name__)

_NO_POSITIONS = "Patches need single electrodes with positions, and the channels have none. Set data.montage."
_MIN_SPAN_M = 0.03  # closer electrodes see almost the same signal
_SPAN_IN_SPACINGS = 1.5  # reaches a regular cap's diagonal neighbours, but not the next ring


@dataclass(frozen=True)
class Node:
    """A sensor node, which records each of its electrodes against a reference of its own.

    Args:
        channels: The names of the cap's channels that it records, such as ``("C3",)``.
        reference: The channel that is subtracted from them. With None, they are taken as they were recorded.
    """

    channels: tuple[str, ...]
    reference: str | None = None

    @property
    def name(self) -> str:
        """``C3-CP3`` for a pair, ``FC3+CP3-C3`` for two electrodes against C3."""
        return "+".join(self.channels) + (f"-{self.reference}" if self.reference else "")

    @property
    def inputs(self) -> tuple[str, ...]:
        """Every recorded channel that the node is emulated from."""
        return (*self.channels, self.reference) if self.reference else self.channels

    def electrodes(self, layout: Layout) -> set[str]:
        """Find the electrodes that the node touches.

        Args:
            layout: The cap.

        Returns:
            Their names, with both ends of a bipolar channel.
        """
        return {site for channel in self.inputs for site in layout.sites(channel)}

    def position(self, layout: Layout) -> np.ndarray:
        """Find where the radio sits: at the reference of a multi-electrode node, else in the middle.

        Args:
            layout: The cap.

        Returns:
            Metres from the centre of the head, shape (3,).
        """
        if self.reference and len(self.channels) > 1:
            return layout.locate(self.reference)
        return layout.locate(*self.inputs)


def channel_nodes(layout: Layout) -> list[Node]:
    """Make every channel a node of its own, as it was recorded.

    Args:
        layout: The cap.

    Returns:
        The nodes, in the order of the channels.
    """
    return [Node((channel,)) for channel in layout.channels]


def bipolar_nodes(layout: Layout, max_distance_m: float | None = None) -> list[Node]:
    """Make a candidate node of every two electrodes that are close together.

    Channels that are already bipolar are nodes as they stand, and so are all channels of a cap without
    positions.

    Args:
        layout: The cap.
        max_distance_m: The longest pair along the scalp, in metres. Default: 1.5 times the cap's median
            electrode spacing, and at least 3 cm.

    Returns:
        The nodes.
    """
    ready = [channel for channel in layout.channels if len(layout.sites(channel)) == 2]
    placed, distances = _placed_electrodes(layout)
    unplaced = [channel for channel in layout.channels if channel not in ready and channel not in placed]
    if len(placed) < 2:
        if unplaced:
            log.warning("The channels have no positions to pair them by, so each is a node as it stands.")
        return channel_nodes(layout)
    if unplaced:
        log.warning("No node uses %s, for lack of a position.", ", ".join(unplaced))
    if max_distance_m is None:
        spacing = np.median(np.sort(distances, axis=1)[:, 1])
        max_distance_m = max(_MIN_SPAN_M, _SPAN_IN_SPACINGS * float(spacing))
    pairs = np.argwhere(np.triu(distances <= max_distance_m, k=1))
    return [Node((channel,)) for channel in ready] + [Node((placed[a],), placed[b]) for a, b in pairs]


def patch_nodes(layout: Layout, references: Sequence[str], n_channels: int | None = None) -> list[Node]:
    """Make one multi-electrode node around each reference electrode. No two share an electrode.

    Args:
        layout: The cap.
        references: The name of each node's reference.
        n_channels: Channels per node; the nodes take turns to claim their nearest free electrode. By default
            each claims one, and every other electrode joins its nearest reference.

    Returns:
        The nodes, in the order of their references.
    """
    placed, distances = _placed_electrodes(layout)
    require(placed, _NO_POSITIONS)
    for reference in references:
        require_known("reference electrode (it needs a position)", reference, placed)
    require(len(set(references)) == len(references) > 0, f"Name each reference once, got {references}.")
    free = [index for index, name in enumerate(placed) if name not in references]
    n_claims = len(references) * (1 if n_channels is None else n_channels)
    require(
        len(references) <= n_claims <= len(free),
        f"{len(references)} nodes with {n_channels or 1} channels each do not fit on {len(placed)} "
        "electrodes with positions. Ask for fewer nodes or channels.",
    )
    claimed: list[list[int]] = [[] for _ in references]
    for turn in range(n_claims):
        node = turn % len(references)
        nearest = int(distances[placed.index(references[node]), free].argmin())
        claimed[node].append(free.pop(nearest))
    for electrode in free if n_channels is None else []:
        claimed[int(distances[electrode, [placed.index(name) for name in references]].argmin())].append(
            electrode
        )
    return [Node(tuple(placed[i] for i in own), ref) for own, ref in zip(claimed, references, strict=True)]


def spread_references(layout: Layout, n_nodes: int) -> list[str]:
    """Electrodes at the centres of ``n_nodes`` compact regions that cover the cap."""
    from sklearn.cluster import KMeans

    placed, _ = _placed_electrodes(layout)
    require(placed, _NO_POSITIONS)
    require(
        2 * n_nodes <= len(placed),
        f"{n_nodes} patches need {2 * n_nodes} electrodes with positions, and there are {len(placed)}.",
    )
    points = np.array([layout.positions[name] for name in placed])
    regions = KMeans(n_nodes, n_init=20, random_state=0).fit(points)
    return [placed[index] for index in sorted(regions.transform(points).argmin(axis=0))]


def montage_matrix(nodes: Sequence[Node], channels: Sequence[str]) -> np.ndarray:
    """The matrix that turns a cap's channels into the nodes' signals, by subtracting each node's reference.

    Args:
        nodes: The nodes.
        channels: The names of the recorded channels, in their order.

    Returns:
        Entries of 1, -1 and 0, shape (n_signals, n_channels).
    """
    signals = [(channel, node.reference) for node in nodes for channel in node.channels]
    matrix = np.zeros((len(signals), len(channels)), dtype=np.float32)
    for row, (channel, reference) in zip(matrix, signals, strict=True):
        row[channels.index(channel)] = 1
        if reference:
            row[channels.index(reference)] = -1
    return matrix


def _placed_electrodes(layout: Layout) -> tuple[list[str], np.ndarray]:
    placed = [channel for channel in layout.channels if channel in layout.positions]
    points = np.array([layout.positions[channel] for channel in placed]).reshape(-1, 3)
    return placed, layout.distances_m(points)
