"""Removing blinks from a recording as a network of isolated nodes would, and what that costs."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from wesn.errors import require, require_known
from wesn.filters.blink_filters import (
    ALL_METHODS,
    BLINK_CONTRAST,
    FIT_BAND_HZ,
    IN_NETWORK,
    WIENER,
    fit_blink_filters,
    removal_scores_db,
    shared_sources,
)
from wesn.filters.blink_times import Segments, band_pass, blink_gate, blink_mask, choose_watch, find_blinks
from wesn.filters.radio import Radio
from wesn.filters.recursive import RecursiveFilter
from wesn.network import (
    Hardware,
    Layout,
    Node,
    Topology,
    Traffic,
    battery_days,
    montage_matrix,
    power_w,
    price,
)
from wesn.network.nodes import channel_nodes, patch_nodes, spread_references
from wesn.recordings import Recording
from wesn.recordings.annotations.seizure_lists import SEIZURE_LABELS
from wesn.recordings.quality import runs

log = logging.getLogger(__name__)

TOPOLOGIES = ("full", "tree")
_MIN_SFREQ, _MAX_BLOCK_S = 32.0, 30.0
_ELECTRODES_PER_NODE, _MAX_NODES = 8, 9
_BASELINE_S = 5.0
_WATCH_OPERATIONS = 28  # per sample and channel: a band-pass both ways, and the matched filter
_BASELINE_OPERATIONS = 6


@dataclass(frozen=True, eq=False)
class Denoised:
    """``removed`` (channels, time) is what was taken from ``original``, in microvolts.

    The traffic numbers the ``nodes`` from zero, then a fusion centre. That of the fit is spent once.
    """

    original: Recording
    removed: np.ndarray
    method: str
    nodes: list[Node]
    peaks: np.ndarray  # the sample of each blink
    n_components: int
    fit_traffic: Traffic
    traffic: Traffic

    @property
    def recording(self) -> Recording:
        """The recording without its blinks."""
        return replace(self.original, signals=self.original.signals - self.removed)

    def scores_db(self) -> tuple[float, float] | tuple[None, None]:
        """SER and ARR from 1 to 35 Hz, around the blinks that were found; None if nothing was removed."""
        if not self.n_components:
            return None, None
        sfreq, segments = self.original.sfreq, self.original.segments()
        pair = [band_pass(x, sfreq, segments, FIT_BAND_HZ) for x in (self.original.signals, self.removed)]
        recorded, in_blink = pair[0].any(axis=0), blink_mask(self.peaks, sfreq, self.removed.shape[1])
        return removal_scores_db(pair[0][:, recorded], pair[1][:, recorded], in_blink[recorded])

    def summary(self, hardware: Hardware | None = None) -> dict[str, Any]:
        """The scores, and the :meth:`cost`."""
        return {
            "method": self.method,
            "n_blinks": len(self.peaks),
            "n_components": self.n_components,
            **dict(zip(("ser_db", "arr_db"), self.scores_db(), strict=True)),
            "nodes": [node.name for node in self.nodes],
            **self.cost(hardware),
        }

    def cost(self, hardware: Hardware | None = None) -> dict[str, float]:
        """The cost to the nodes; the fusion centre's own energy is left out."""
        hardware, layout, duration_s = hardware or Hardware(), self.original.layout, self.original.duration_s
        distances_m = layout.distances_m(
            np.array([*(node.position(layout) for node in self.nodes), (0, 0, 1)])
        )
        fit_j, energy_j = (
            price(x, distances_m, hardware).total_j[:-1] for x in (self.fit_traffic, self.traffic)
        )
        sizes = np.array([len(node.channels) for node in self.nodes])
        highest_w = float(power_w(energy_j, duration_s, sizes, hardware).max())
        return {
            "words_per_second": float(self.traffic.words_sent().sum() / duration_s),
            "bits_per_second": sum(self.traffic.bits(hardware.word_bits).values()) / duration_s,
            "power_max_mw": 1e3 * highest_w,
            "battery_days": float(battery_days(highest_w, hardware)),
            "fit_words": float(self.fit_traffic.words_sent().sum()),
            "fit_energy_max_j": float(fit_j.max()),
        }


def denoise(
    recording: Recording,
    method: str = "dcca",
    n_components: int | None = None,
    n_nodes: int | None = None,
    topology: str = "full",
    recursive: bool = False,
) -> Denoised:
    """Subtract blinks, around blinks only, from every channel as recorded.

    Args:
        recording: The EEG.
        method: ``dcca``, ``danse`` or ``node_danse`` in the network; ``cca``, ``mwf`` or ``ica`` at a centre.
        n_components: The most components to subtract. Default: 6, or 1 if recursive or for ``node_danse``.
        n_nodes: The nodes that a cap is divided among.
        topology: Whether the network is ``full``, or a ``tree`` of short links.
        recursive: Let the network learn as the signal streams, in place of a fit beforehand.

    Returns:
        What was removed, and the traffic that it took.
    """
    require_known("method", method, ALL_METHODS)
    require_known("topology", topology, TOPOLOGIES)
    require(
        method in IN_NETWORK or (topology == "full" and not recursive),
        f"{method} runs at a fusion centre, so it is neither recursive nor on a tree. "
        f"Use one of {', '.join(IN_NETWORK)}.",
    )
    # More would give a node more weights than a few blinks suffice to estimate.
    if n_components is None:
        n_components = 1 if recursive or method == "node_danse" else 6
    require(n_components >= 1, f"The number of components must be at least 1, got {n_components}.")
    require(
        recording.sfreq >= _MIN_SFREQ,
        f"{recording.name} has {recording.sfreq:.3g} samples a second, too few for EEG. "
        "Export the raw signal.",
    )
    sfreq, segments, n_times = recording.sfreq, _treated_segments(recording), recording.signals.shape[1]
    nodes = denoising_nodes(recording, n_nodes)
    sizes, montage = [len(node.channels) for node in nodes], montage_matrix(nodes, recording.layout.channels)
    signals, peaks = montage @ recording.signals, np.zeros(0, int)
    radio, fit_traffic, links = Radio(len(nodes) + 1), Traffic(len(nodes) + 1), Topology.full(len(nodes))
    if topology == "tree" and len(nodes) > 1:
        distances_m = recording.layout.distances_m(np.array([x.position(recording.layout) for x in nodes]))
        links = Topology.tree(distances_m)

    def result(removed: np.ndarray, n_removed: int) -> Denoised:
        return Denoised(recording, removed, method, nodes, peaks, n_removed, fit_traffic, radio.traffic)

    def unchanged(cause: str) -> Denoised:
        log.warning("No blink component found in %s, so nothing is changed: %s.", recording.name, cause)
        return result(np.zeros_like(recording.signals), 0)

    if not (watch := choose_watch(recording.layout, nodes, signals, sfreq)):
        return unchanged("it has no electrode near the eyes")
    radio.traffic.compute(watch.node, _WATCH_OPERATIONS * sizes[watch.node] * n_times)
    listeners = links if method in IN_NETWORK else Topology.full(len(nodes) + 1)
    peaks = find_blinks(signals, sfreq, segments, watch)
    radio.n_parts = len(peaks)  # each blink is sent as it comes
    peaks = radio.spread(watch.node, listeners, peaks, "blink times")
    if not len(peaks):
        return unchanged("too few clear blinks stand out")
    in_blink, treated = blink_mask(peaks, sfreq, n_times), np.zeros(n_times, bool)
    for start, stop in segments:
        treated[start:stop] = True
    gate = blink_gate(peaks, sfreq, n_times) * treated
    # An electrode is fitted to what its node knows. The fit is linear, so it holds in any reference.
    removed, rows = _deviations(recording, segments, gate), [recording.rows(node.inputs) for node in nodes]
    removed[np.setdiff1d(np.arange(len(removed)), np.concatenate(rows))] = 0
    radio.traffic.operations[:-1] += _BASELINE_OPERATIONS * n_times * np.array(sizes)
    if recursive:
        stream = RecursiveFilter(sizes, sfreq, method, max(min(n_components, len(signals) // 3), 1), links)
        for start, stop in _blocks(segments, gate, round(_MAX_BLOCK_S * sfreq)):
            block = removed[:, start:stop]
            blinks = stream.step(montage @ block, in_blink[start:stop], [block[own] for own in rows])
            block[np.concatenate(rows)] = blinks * gate[start:stop]
        radio.traffic.include(stream.traffic)
        return result(removed, stream.n_components)

    filters, contrasts, fit_traffic = fit_blink_filters(
        signals, sfreq, segments, in_blink, sizes, method, n_components, links
    )
    if contrasts[0] < BLINK_CONTRAST:
        return unchanged("no component is clearly stronger during blinks")
    if method == "ica":  # the other methods' weaker components still help to fit the blink in each channel
        filters = filters[:, contrasts >= BLINK_CONTRAST]
    # A Wiener filter needs the sources between blinks too, so with those methods the nodes always send.
    sent, edges = treated if method in WIENER else gate > 0, np.cumsum(sizes)[:-1]
    blocks, own = np.split(filters.astype(np.float32), edges), np.split((montage @ removed)[:, sent], edges)
    known = shared_sources(radio, links if method in IN_NETWORK else None, blocks, own)
    for node, (sources, heard) in enumerate(known):
        inputs = np.concatenate([own[node], *heard]) if method == "node_danse" else sources
        gains = _gains(removed[rows[node]][:, sent], inputs, in_blink[sent], method in WIENER)
        removed[rows[node]] = 0
        removed[np.ix_(np.array(rows[node]), sent)] = gains @ inputs * gate[sent].astype(np.float32)
        radio.traffic.compute(node, len(inputs) * (inputs.size + own[node].size + sizes[node] * gate.sum()))
    return result(removed, filters.shape[1])


def _gains(channels: np.ndarray, inputs: np.ndarray, in_blink: np.ndarray, is_wiener: bool) -> np.ndarray:
    """The weights of ``inputs`` that give the blinks in ``channels``; shape (channels, inputs)."""
    cross, cov = _moments(channels, inputs, in_blink), _moments(inputs, inputs, in_blink)
    if is_wiener:
        cross -= _moments(channels, inputs, ~in_blink)
    scale = 1 / np.sqrt(cov.diagonal()).clip(1e-30)  # a node's own channels and its messages differ in unit
    inverse = np.linalg.pinv(cov * scale * scale[:, None], rtol=1e-10, hermitian=True)
    return (cross * scale @ inverse * scale).astype(np.float32)


def _blocks(segments: Segments, gate: np.ndarray, n_longest: int) -> Iterator[tuple[int, int]]:
    """Stretches that each end with a blink, or after ``n_longest`` samples without one."""
    for start, stop in segments:
        ends = start + runs(gate[start:stop] > 0)[:, 1]
        for first, last in pairwise([start, *ends.tolist(), stop]):
            yield from pairwise([first, *reversed(range(last, first, -n_longest))])


def _treated_segments(recording: Recording) -> Segments:
    """The unbroken stretches outside annotated seizures, whose frontal waves can pass for blinks."""
    ictal = recording.covered_by(x for x in recording.events if SEIZURE_LABELS.search(x.label))
    if ictal.any():
        log.info("%s: the annotated seizures are left as they are.", recording.name)
    return recording.segments_within(~ictal)


def denoising_nodes(recording: Recording, n_nodes: int | None = None) -> list[Node]:
    """Patches of a cap, bipolar channels as they stand, or else one node for all."""
    require(n_nodes is None or n_nodes > 0, f"The number of nodes must be at least 1, got {n_nodes}.")
    # Blinks are what saturates the frontal channels, so only flat ones are left out.
    live = [name for name in recording.layout.channels if "flat" not in recording.faults.get(name, "")]
    layout = Layout(tuple(live or recording.layout.channels), recording.layout.positions)
    n_placed = sum(channel in layout.positions for channel in layout.channels)
    count = n_nodes or min(n_placed // _ELECTRODES_PER_NODE, _MAX_NODES)
    if count > 1:
        return patch_nodes(layout, spread_references(layout, count))
    if n_nodes is None and all(len(layout.sites(channel)) == 2 for channel in layout.channels):
        return channel_nodes(layout)
    return [Node(layout.channels)]


def _deviations(recording: Recording, segments: Segments, gate: np.ndarray) -> np.ndarray:
    """Each channel less its level between the nearby blinks, so that offsets and drift are not removed."""
    width = round(_BASELINE_S * recording.sfreq) | 1

    def smooth(x: np.ndarray) -> np.ndarray:
        return uniform_filter1d(uniform_filter1d(x, width), width)

    result = np.zeros(recording.signals.shape, np.float32)
    for start, stop in segments:
        weights = 1.001 - gate[start:stop]
        total = smooth(weights)
        for row, channel in zip(result[:, start:stop], recording.signals[:, start:stop], strict=True):
            row[:] = channel - smooth(channel * weights) / total
    return result


def _moments(x: np.ndarray, y: np.ndarray, part: np.ndarray) -> np.ndarray:
    chosen = y[:, part].astype(float)
    return np.array([chosen @ row[part] for row in x]) / part.sum()
