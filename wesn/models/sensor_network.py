"""The learned network: nodes, a gate, and at the fusion centre a spatial filter and a decoder."""

import inspect
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Self

import torch
from torch import Tensor, nn

from wesn.models.gate import Gate
from wesn.models.limiter import State
from wesn.models.network import Decision, Network
from wesn.models.node_signals import NodeSignals
from wesn.models.operations import count_operations
from wesn.models.selector import GumbelSelector
from wesn.network import Layout, Node, Traffic

_SCALER_OPERATIONS = 2  # per sample: one to measure the power, one to apply the gain


class SensorNetwork(Network):
    """Nodes that send their windows to a fusion centre, always or as ``gate`` decides.

    ``scaler`` treats each signal on its own. A silent node's signals are zero.
    ``decoder`` maps (batch, signals, time) to logits; if it takes
    ``labels``, it gets them in training.
    """

    def __init__(
        self,
        layout: Layout,
        nodes: Sequence[Node],
        n_times: int,
        decoder: nn.Module,
        gate: Gate | None = None,
        dsf: nn.Module | None = None,
        scaler: nn.Module | None = None,
    ) -> None:
        super().__init__(layout, nodes, n_times)
        self.signals = NodeSignals(nodes, self.channels)
        self.scaler, self.gate, self.dsf, self.decoder = scaler, gate, dsf, decoder
        self.decoder_takes_labels = "labels" in inspect.signature(decoder.forward).parameters

    def initial_state(self, n_streams: int = 1, subject: str | None = None) -> State:
        return self.gate.initial_state(n_streams) if self.gate else {}

    def sense(self, windows: Tensor) -> Tensor:
        """What the nodes have to send; shape (batch, signals, time)."""
        return self.condition(self.record(windows))

    def condition(self, recorded: Tensor) -> Tensor:
        """What each node does to its own channels before it sends them."""
        return self.scaler(recorded) if self.scaler else recorded

    def record(self, windows: Tensor) -> Tensor:
        """The nodes' own channels, node after node."""
        return self.signals(windows)

    def transmit(self, windows: Tensor, state: State, parallel: bool = False) -> tuple[Tensor, Tensor, State]:
        signals = self.sense(windows)
        if self.gate is None:
            return signals, signals.new_ones(signals.shape[0], len(self.nodes)), state
        sent, state = self.gate(signals, state, parallel)
        return self.receive(signals, sent), sent, state

    def receive(self, signals: Tensor, sent: Tensor) -> Tensor:
        """``signals`` with those of the silent nodes set to zero."""
        return (signals.unflatten(1, (len(self.nodes), -1)) * sent[..., None, None]).flatten(1, 2)

    def decode(self, received: Tensor, labels: Tensor | None = None) -> Tensor:
        """The fusion centre's side: signals to logits."""
        extra = {"labels": labels} if self.decoder_takes_labels and labels is not None else {}
        return self.decoder(self.dsf(received) if self.dsf else received, **extra)

    def forward(self, windows: Tensor, state: State | None = None, parallel: bool = False) -> Decision:
        received, sent, state = self.transmit(windows, state or {}, parallel)
        return Decision(self.decode(received), sent, state)

    def process(
        self, windows: Tensor, state: State, labels: Tensor | None = None
    ) -> tuple[Decision, Traffic]:
        decision = self(windows, state)
        traffic = self._overhead * len(windows)
        for index, (node, n_sent) in enumerate(zip(self.nodes, decision.sent.sum(0).tolist(), strict=True)):
            traffic.send(index, len(self.nodes), n_sent * len(node.channels) * self.n_times)
        return decision, traffic

    @torch.no_grad()
    def calibrate(self, batches: Iterable[Tensor]) -> None:
        """Set the gate's thresholds on windows that it was not trained on."""
        if self.gate:
            self.eval()
            self.gate.calibrate(torch.cat([self.gate.scores(self.sense(windows)) for windows in batches]))

    def penalty(self, progress: float) -> Tensor | float:
        """Move any schedule to ``progress`` (0 to 1) of training, and return the loss that it adds."""
        return 0.0

    @cached_property
    def _overhead(self) -> Traffic:
        """What a window takes whoever sends it."""
        centre, n_signals = len(self.nodes), sum(len(node.channels) for node in self.nodes)
        traffic = self.gate.traffic() if self.gate else Traffic(centre + 1)
        for index, node in enumerate(self.nodes if self.scaler else ()):
            traffic.compute(index, _SCALER_OPERATIONS * len(node.channels) * self.n_times)
        for module in filter(None, (self.dsf, self.decoder)):
            traffic.compute(centre, count_operations(module, n_signals, self.n_times))
        return traffic


class SelectingNetwork(SensorNetwork):
    """A network that is still choosing its :attr:`nodes` among equally large ``candidates``."""

    def __init__(
        self,
        layout: Layout,
        candidates: Sequence[Node],
        n_times: int,
        decoder: nn.Module,
        selector: GumbelSelector,
        scaler: nn.Module | None = None,
    ) -> None:
        super().__init__(layout, candidates, n_times, decoder, scaler=scaler)
        self.candidates, self.selector = list(candidates), selector
        self.train()

    def record(self, windows: Tensor) -> Tensor:
        # Mixing the montage's rows is far cheaper than forming every candidate's signal.
        rows = self.signals.matrix.reshape(len(self.candidates), -1)
        mixed = self.selector.weights(len(windows)) @ rows
        return mixed.reshape(len(windows), -1, len(self.channels)) @ windows

    def penalty(self, progress: float) -> Tensor:
        self.selector.anneal(progress)
        return self.selector.penalty()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.nodes = [self.candidates[index] for index in self.selector.chosen.tolist()]
        return self
