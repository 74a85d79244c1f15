"""Time-recursive DCCA and DANSE (Somers and Bertrand 2016; Bertrand 2015): they learn as signals stream."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import signal

from wesn.errors import require, require_known
from wesn.filters.radio import Radio
from wesn.linalg import gevd
from wesn.network import Topology, Traffic
from wesn.network.topology import topology_for

RECURSIVE_METHODS = ("dcca", "danse", "node_danse")
_LAG_S, _BAND_HZ, _FILTER_OPERATIONS = 0.015, (1.0, 35.0), 13
_RIDGE = 1e-6  # of the diagonal, as early blocks have fewer samples than there are signals
_Link = tuple[int, int | None]  # sender and receiver; a broadcast has no one receiver


class RecursiveFilter:
    """Nodes that estimate an artefact in their own channels, block by block, and send each sample once.

    Each node sends ``n_components`` mixtures of its signals, and keeps running covariances of its channels
    and of what it receives. After each block with the artefact, one node in turn improves its mixtures.

    Args:
        node_sizes: The channels of each node, which are consecutive.
        sfreq: The sampling rate in Hz.
        method: ``dcca`` fits the channels to the most autocorrelated components. ``node_danse`` is each
            node's own Wiener filter, and ``danse`` the same reduced to ``n_components`` by a GEVD.
        n_components: Signals on each link.
        topology: ``"full"``, ``"tree"`` (a line) or a :class:`wesn.network.Topology` with one tree.
        half_life: Blocks with the artefact after which an older one has half its weight.
        seed: Draws the first mixtures.
    """

    def __init__(
        self,
        node_sizes: Sequence[int],
        sfreq: float,
        method: str = "danse",
        n_components: int = 1,
        topology: str | Topology = "full",
        half_life: float = 10.0,
        seed: int = 0,
    ) -> None:
        require_known("method", method, RECURSIVE_METHODS)
        self.topology = topology_for(topology, node_sizes)
        require(self.topology.is_static, "A recursive filter needs a static tree. Leave out per_root.")
        require(
            1 <= n_components <= sum(node_sizes),
            f"n_components must be from 1 to the {sum(node_sizes)} channels, got {n_components}.",
        )
        require(half_life > 0, f"half_life must be positive, got {half_life}.")
        require(sfreq > 4 * _BAND_HZ[0], f"sfreq must be over {4 * _BAND_HZ[0]:g} Hz, got {sfreq}.")
        self.node_sizes, self.method, self.n_components = list(node_sizes), method, n_components
        self._decay, self._lag, self._turn = 0.5 ** (1 / half_life), max(round(_LAG_S * sfreq), 1), 0
        band_hz = _BAND_HZ[0], min(_BAND_HZ[1], 0.45 * sfreq)
        self._sections = signal.butter(3, band_hz, "band", fs=sfreq, output="sos")
        self._radio = Radio(len(node_sizes))
        self._order: list[_Link] = [(node, None) for node in range(len(node_sizes))]
        if not self.topology.is_full:  # a node speaks to a neighbour once it has heard all the others
            hops = self.topology.routes(self.topology.root)
            self._order = [*((child, parent) for parent, child in reversed(hops)), *hops]
        rng, self._mixtures = np.random.default_rng(seed), dict[_Link, np.ndarray]()
        for link in self._order:
            n_inputs = self.node_sizes[link[0]] + sum(
                self._mixtures[x].shape[1] for x in self._passed_on(link)
            )
            self._mixtures[link] = rng.normal(size=(n_inputs, min(n_components, n_inputs)))
        self._filter_states: dict[int, np.ndarray] = {}
        self._moments: dict[int, np.ndarray] = {}  # sums during the artefact, between, and lagged
        self._counts = np.zeros(2)

    @property
    def traffic(self) -> Traffic:
        """All that the nodes have sent and computed so far."""
        return self._radio.traffic

    def step(self, block: Any, in_artefact: Any, targets: Sequence[np.ndarray] | None = None) -> np.ndarray:
        """Learn from the next block, and estimate the artefact in it.

        Args:
            block: All nodes' channels, without offset; shape (channels, time).
            in_artefact: Whether each sample holds the artefact; shape (time,).
            targets: For each node, signals to estimate the artefact in, in place of its channels.

        Returns:
            The artefact in each channel or target, zero until some of it was seen; shape (channels, time).
        """
        block, in_artefact = np.asarray(block, float), np.asarray(in_artefact, bool)
        require(
            in_artefact.size and block.shape == (sum(self.node_sizes), *in_artefact.shape),
            f"A block must have shape ({sum(self.node_sizes)}, time) and its mask (time,), got {block.shape} "
            f"and {in_artefact.shape}.",
        )
        require(np.isfinite(block).all(), "The block has samples that are not finite. Remove or fill them.")
        channels, arrived = np.split(block, np.cumsum(self.node_sizes)[:-1]), dict[_Link, np.ndarray]()
        for link in self._order:
            sender, receiver = link
            inputs = np.concatenate([channels[sender], *(arrived[x] for x in self._passed_on(link))])
            self.traffic.compute(sender, self._mixtures[link].size * block.shape[1])
            receivers = self.topology.neighbours(sender) if receiver is None else [receiver]
            arrived[link] = self._radio.send(sender, receivers, self._mixtures[link].T @ inputs)
        decay = self._decay if in_artefact.any() else 1
        self._counts = decay * self._counts + [in_artefact.sum(), (~in_artefact).sum()]
        estimates, updating = [], self._turn % len(channels)
        for node, own in enumerate(channels):
            view = np.concatenate([own, *(arrived[link] for link in self._heard(node))])
            wanted = own if targets is None else targets[node]
            self._remember(node, np.concatenate([view, wanted]), in_artefact, decay)
            if not self._counts.all():
                estimates.append(np.zeros_like(wanted))
                continue
            components, estimator = self._solve(node, len(view))
            estimates.append(estimator.T @ view)
            self.traffic.compute(node, len(view) ** 3 + own.size * len(view))
            if node == updating and in_artefact.any():
                self._update(node, components)
        self._turn += bool(in_artefact.any() and self._counts.all())
        return np.concatenate(estimates)

    def _heard(self, node: int) -> list[_Link]:
        return [(other, None if self.topology.is_full else node) for other in self.topology.neighbours(node)]

    def _passed_on(self, link: _Link) -> list[_Link]:
        """On a tree, a message also speaks for all that its sender has heard from elsewhere."""
        return [] if link[1] is None else [x for x in self._heard(link[0]) if x[0] != link[1]]

    def _remember(self, node: int, rows: np.ndarray, in_artefact: np.ndarray, decay: float) -> None:
        start = self._filter_states.get(node, signal.sosfilt_zi(self._sections)[:, None] * rows[None, :, :1])
        x, self._filter_states[node] = signal.sosfilt(self._sections, rows, zi=start)
        during, between = x[:, in_artefact], x[:, ~in_artefact]
        sums = [during @ during.T, between @ between.T]
        if self.method == "dcca":
            sums.append(x[:, self._lag :] @ x[:, : -self._lag].T)
        self._moments[node] = decay * self._moments.get(node, 0) + np.array(sums)
        width = self.node_sizes[node] + sum(self._mixtures[link].shape[1] for link in self._heard(node))
        self.traffic.compute(node, ((len(sums) - 1) * width + _FILTER_OPERATIONS) * width * x.shape[1])

    def _solve(self, node: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The node's components (width, components), and its filter for each target (width, targets)."""
        moments, n_components = self._moments[node], min(self.n_components, width)
        during, between = moments[:2] / self._counts[:, None, None]
        noisy, wanted = _loaded(during[:width, :width]), during[:width] - between[:width]
        # The artefact is estimated in the channels where it is strongest.
        if self.method == "node_danse":
            filters = _solved(noisy, wanted)
            strongest = np.argsort(-wanted.diagonal()[: self.node_sizes[node]])
            return filters[:, np.r_[strongest, len(strongest) : width][:n_components]], filters[:, width:]
        if self.method == "dcca":
            lagged, wanted = moments[2, :width, :width], during[:width]
            pencil = lagged + lagged.T, _loaded(moments[:2, :width, :width].sum(0))
        else:
            pencil = noisy, _loaded(between[:width, :width])
        if not pencil[1].any():  # the node is flat, and has heard nothing
            return np.eye(width, n_components), np.zeros_like(wanted[:, width:])
        components = np.asarray(gevd(*pencil, n_components)[1])
        gains = _solved(components.T @ noisy @ components, components.T @ wanted[:, width:])
        return components, components @ gains

    def _update(self, node: int, components: np.ndarray) -> None:
        """Send these components' parts from now on.

        They are scaled to resemble what was sent before, so that the receivers' covariances still hold.
        """
        heard = self._heard(node)
        edges = np.cumsum([self.node_sizes[node], *(self._mixtures[x].shape[1] for x in heard)])
        own, *others = np.split(np.arange(len(components)), edges[:-1])
        for link in (x for x in self._order if x[0] == node):
            rows = np.concatenate([own, *(others[heard.index(x)] for x in self._passed_on(link))])
            new, old, cov = components[rows], self._mixtures[link], self._moments[node][0][np.ix_(rows, rows)]
            self._mixtures[link] = new @ _solved(new.T @ cov @ new, new.T @ cov @ old)
            self.traffic.compute(node, 2 * cov.size * new.shape[1])


def _loaded(cov: np.ndarray) -> np.ndarray:
    return cov + _RIDGE * np.diag(cov.diagonal())


def _solved(cov: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(cov, right, rcond=1e-12)[0]
