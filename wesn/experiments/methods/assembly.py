"""Building a learned network's parts at the sizes that the data and the budget give them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from wesn.errors import require
from wesn.experiments.components import Component
from wesn.experiments.methods.base import Problem
from wesn.experiments.setting import DEFAULT_RATE
from wesn.models.sensor_network import SelectingNetwork, SensorNetwork
from wesn.network import Node
from wesn.selection import clashing_pairs


def selecting_network(problem: Problem) -> SelectingNetwork:
    assert problem.model.selector
    candidates, layout, model = problem.candidates, problem.data.layout, problem.model
    n_select = problem.budget.n_nodes(len(candidates))
    geometry: dict[str, Any] = {}
    if problem.model.selector.takes("distances_m"):
        points = np.array([node.position(layout) for node in candidates])
        require(
            np.isfinite(points).all(), "A limit on the links needs every node's position. Set data.montage."
        )
        geometry = {"distances_m": layout.distances_m(points), "clashes": clashing_pairs(candidates, layout)}
    selector = problem.model.selector.build(n_candidates=len(candidates), n_select=n_select, **geometry)
    sizes = problem.sizes(candidates[:n_select])
    scaler = model.scaler.build(**sizes) if model.scaler else None
    return SelectingNetwork(
        layout, candidates, sizes["n_times"], model.decoder.build(**sizes), selector, scaler
    )


class Assembly:
    """A network of fixed nodes that gains its parts stage by stage; the earlier ones keep their weights."""

    def __init__(self, problem: Problem, nodes: Sequence[Node], parents: Sequence[int] | None = None) -> None:
        self.problem, self.nodes, self.sizes = problem, list(nodes), problem.sizes(nodes)
        self.parts: dict[str, Any] = {"parents": parents}
        self.decoder_is_trained = False
        self._signals: nn.Module | None = None
        if problem.model.denoiser:
            self.add("denoiser", problem.model.denoiser)
        if encoder := self.add("encoder", problem.model.encoder):
            self.sizes |= {
                "n_chans": len(nodes) * encoder.n_mixtures,
                "n_signals": encoder.n_mixtures,
                "n_times": encoder.n_times_sent,
                "sfreq": self.sizes["sfreq"] / encoder.decimation,
            }
        self.add("scaler", problem.model.scaler)
        self.add("decoder", problem.model.decoder)

    def add(self, name: str, component: Component | None, **context: Any) -> Any:
        self.parts[name] = component and component.build(**self.sizes, **context)
        return self.parts[name]

    def add_gate(self, scorer: Component, rate: float | list[float]) -> Any:
        return self.add("gate", self.problem.model.gate, rate=rate, scorer=scorer.build(**self.sizes))

    def add_tuning(self) -> None:
        self.parts["subjects"] = subjects = list(self.problem.data.subjects)
        self.add("tuning", Component("wesn.models.tuning.SubjectTuning"), n_subjects=len(subjects))

    def fit_denoiser(self, network: SensorNetwork) -> None:
        if network.denoiser:
            signals = [network.signals.montage @ x for x in self.problem.windows("train", network.channels)]
            network.denoiser.fit(torch.cat(signals), network.layout, network.nodes)

    def network(self) -> SensorNetwork:
        data = self.problem.data
        network = Component("wesn.models.SensorNetwork").build(
            layout=data.layout, nodes=self.nodes, n_times=data.protocol.n_times, **self.parts
        )
        network.signals = self._signals = self._signals or network.signals
        return network


def untrained_network(problem: Problem, selects: bool) -> SensorNetwork:
    """A network of the final shape on any nodes, for checking and pricing. It draws no random numbers."""
    candidates, model = problem.candidates, problem.model
    with torch.random.fork_rng(devices=[]):
        nodes = candidates[: problem.budget.n_nodes(len(candidates))] if selects else candidates
        assembly = Assembly(problem, nodes, selecting_network(problem).parents if model.selector else None)
        assembly.add("dsf", model.dsf)
        assembly.add_gate(model.scorer, DEFAULT_RATE)
        return assembly.network().eval()
