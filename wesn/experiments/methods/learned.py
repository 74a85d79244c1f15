"""Training by gradient, in stages: choose the nodes, fit the decoder, learn the gate."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import nn

from wesn.errors import require, unknown
from wesn.experiments.components import Component
from wesn.experiments.methods.base import Method, Problem
from wesn.experiments.methods.searching import SEARCHES, search_nodes
from wesn.experiments.stages import Stages
from wesn.models.csp import CSPNet
from wesn.models.sensor_network import SelectingNetwork, SensorNetwork
from wesn.network import Node
from wesn.tasks.augmentation import Augmentation

log = logging.getLogger(__name__)

_DEFAULT_RATE = 0.5
_UNDECIDED_ENTROPY = 0.5


@dataclass
class Epochs:
    """The length of each stage.

    Args:
        select: Epochs that choose the nodes.
        decode: Epochs that fit the decoder to the chosen nodes.
        gate: Epochs that train the gate and the DSF.
        min_steps: On little data, a stage runs more epochs until it has had this many steps.
    """

    select: int = 60
    decode: int = 30
    gate: int = 30
    min_steps: int = 800


class Learned(Method):
    """Trains the parts of ``model``: the selector, then the decoder, then the gate and the DSF."""

    def __init__(
        self,
        search: str | None = None,
        search_lags: int = 3,
        epochs: Epochs = Epochs(),  # noqa: B008
        augmentation: Augmentation = Augmentation(),  # noqa: B008
        learning_rate: float = 5e-3,
        selector_learning_rate: float = 3e-2,
        weight_decay: float = 0.05,
    ) -> None:
        """
        Args:
            search: A method of `wesn select`, or information. It gives the selector its start, or with
                model.selector null chooses the nodes alone.
            search_lags: Taps per channel of the filters that the search scores.
            epochs: The length of each stage; trainer.max_epochs or trainer.max_steps replaces it.
            augmentation: Random changes to the training windows.
            learning_rate: Peak rate of AdamW.
            selector_learning_rate: Rate of the selector's logits.
            weight_decay: AdamW's decay.
        """
        require(
            min(learning_rate, selector_learning_rate) > 0, "The method's learning rates must be positive."
        )
        require(weight_decay >= 0, f"method.weight_decay must be zero or more, got {weight_decay}.")
        require(search_lags > 0, f"method.search_lags must be at least 1, got {search_lags}.")
        if search not in (None, *SEARCHES):
            raise unknown("method.search", str(search), SEARCHES)
        self.search, self.search_lags = search, search_lags
        self.epochs, self.augmentation, self.weight_decay = epochs, augmentation, weight_decay
        self.learning_rate, self.selector_learning_rate = learning_rate, selector_learning_rate

    def check(self, problem: Problem) -> None:
        budget, nodes = problem.budget, problem.candidates
        n_nodes = budget.n_nodes(len(nodes))
        selects, gates = bool(problem.model.selector or self.search), bool(problem.model.gate)
        problem.note_unused_budget(selects, gates)
        if selects or gates:
            require(
                len({len(node.channels) for node in nodes}) == 1,
                "Selecting and gating need nodes with equally many channels. Set nodes.n_channels.",
            )
        if problem.model.selector:
            self._selecting_network(problem)
        if selects:
            nodes = nodes[:n_nodes]
        network = self._network(problem, nodes, self._decoder(problem, nodes), complete=True).eval()
        network(torch.ones(2, len(network.channels), network.n_times))

    def train(self, problem: Problem, stages: Stages) -> SensorNetwork:
        nodes, decoder = problem.candidates, None
        if (problem.model.selector or self.search) and problem.budget.n_nodes(len(nodes)) < len(nodes):
            nodes, decoder = self._select(problem, stages)
        network = self._network(problem, nodes, decoder or self._decoder(problem, nodes))
        network.signals.fit(problem.windows("train", network.channels))
        if isinstance(network.decoder, CSPNet):  # solved exactly, where training keeps running estimates
            batches = [(network.sense(x), y) for x, y, _ in problem.data.loader("train", network.channels)]
            network.eval().decoder.fit(*map(torch.cat, zip(*batches, strict=True)))
        else:
            self._fit(stages, "decode", network, self.epochs.decode)
        if not (problem.model.gate or problem.model.dsf):
            return network

        complete = self._network(problem, nodes, network.decoder, complete=True)
        complete.signals = network.signals
        self._fit(stages, "gate", complete, self.epochs.gate, decoder=self.learning_rate / 3)
        complete.calibrate(problem.windows("val", complete.channels))
        return complete

    def _select(self, problem: Problem, stages: Stages) -> tuple[list[Node], nn.Module | None]:
        found = search_nodes(problem, self.search, self.search_lags, stages.seed) if self.search else []
        if not problem.model.selector:
            return [problem.candidates[index] for index in found], None
        network = self._selecting_network(problem)
        if found:
            network.selector.favour(found)
        network.signals.fit(problem.windows("train", network.channels))
        self._fit(stages, "select", network, self.epochs.select, selector=self.selector_learning_rate)
        if (entropy := network.selector.entropy().item()) > _UNDECIDED_ENTROPY:
            log.warning(
                "The selector did not settle (entropy %.2f of 1), so some nodes are close to arbitrary. "
                "Train longer, or raise method.selector_learning_rate.",
                entropy,
            )
        return network.nodes, network.decoder

    def _fit(self, stages: Stages, name: str, network: SensorNetwork, epochs: int, **rates: float) -> None:
        task = stages.task(
            network,
            learning_rate=self.learning_rate,
            learning_rates=rates,
            weight_decay=self.weight_decay,
            augmentation=self.augmentation,
        )
        stages.fit(name, task, epochs, self.epochs.min_steps)

    def _decoder(self, problem: Problem, nodes: Sequence[Node]) -> nn.Module:
        return problem.model.decoder.build(**problem.sizes(nodes))

    def _selecting_network(self, problem: Problem) -> SelectingNetwork:
        assert problem.model.selector
        candidates, data = problem.candidates, problem.data
        n_select = problem.budget.n_nodes(len(candidates))
        selector = problem.model.selector.build(n_candidates=len(candidates), n_select=n_select)
        decoder = self._decoder(problem, candidates[:n_select])
        scaler = problem.model.scaler and problem.model.scaler.build()
        return SelectingNetwork(data.layout, candidates, data.protocol.n_times, decoder, selector, scaler)

    def _network(
        self, problem: Problem, nodes: Sequence[Node], decoder: nn.Module, complete: bool = False
    ) -> SensorNetwork:
        sizes, parts = problem.sizes(nodes), {"decoder": decoder}
        if problem.model.scaler:
            parts["scaler"] = problem.model.scaler.build()
        if complete and problem.model.gate:
            rate = problem.budget.rate or _DEFAULT_RATE
            parts["gate"] = problem.model.gate.build(
                **sizes, rate=rate, scorer=problem.model.scorer.build(**sizes)
            )
        if complete and problem.model.dsf:
            parts["dsf"] = problem.model.dsf.build(**sizes)
        return Component("wesn.models.SensorNetwork").build(
            layout=problem.data.layout, nodes=nodes, **sizes, **parts
        )
