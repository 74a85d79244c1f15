"""Accuracy, energy and delay of the CSP pipelines, as the network grows or re-uses its data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np
import torch

from wesn.datamodules import PhysioNet, Simulated
from wesn.datamodules.base import WindowDataModule
from wesn.datamodules.windows import Batch, Cut, Windows
from wesn.errors import require
from wesn.experiments.studies.base import MODELLED, Data, Row, Study
from wesn.experiments.studies.costs import DELAY, ENERGY, PIPELINES, THESIS, THESIS_SCHEDULE, window_cost
from wesn.experiments.studies.statistics import EXACT, MEAN, PAIRED
from wesn.filters import CentralizedCsp, CspPipeline, DistributedCsp
from wesn.network import Hardware, Layout, Schedule, Topology, montage_matrix, patch_nodes
from wesn.network.hardware import PRESETS
from wesn.progress import track
from wesn.reports.study import Axis, Chart

_REFERENCES = ("FC3", "FC4", "CP1", "CP2", "CP5", "CP6", "AF3", "AF4", "PO3", "PO4", "FT7", "FT8")
_SENSORIMOTOR: dict[str, Any] = {"start_s": 0.5, "highpass_hz": 8.0, "lowpass_hz": 32.0}
_FILTERS = {"fixed": "fixed filters", "damped": "adapting (damped)", "stale": "adapting (stale)"}
_LABELS = {"n_nodes": "nodes", "n_channels": "channels per node", "n_iterations": "turns per window"}


class _Network(NamedTuple):
    montage: torch.Tensor
    sizes: list[int]
    distances_m: np.ndarray
    topologies: dict[str, str | Topology]


@dataclass
class CspNetworks(Study):
    """Centralized against distributed CSP.

    Each subject's pipelines are calibrated on four runs of left against right fist, from 8 to 32 Hz, and
    decode two more. Filters are fixed, or adapt after each decision to the true label. Stale is the thesis's
    rule for that, and damped takes shorter steps. The centralized pipeline solves afresh under both.

    Args:
        vary: The size that takes each of the values, in place of its own setting.
        values: The points on the x axis.
        n_nodes: Nodes, at the first so many references.
        n_channels: Channels per node.
        references: The nodes' reference electrodes, in the order in which they join.
        filters: The ways to keep the filters that are compared.
        reuses: The ways to share data between turns that are priced. They give the same filters.
        schedule: Filters and updates; its n_iterations are the turns per window.
        fit_rounds: Turns of every node in the calibration.
        hardware: What prices the traffic.
    """

    vary: Literal["n_nodes", "n_channels", "n_iterations"] = "n_nodes"
    values: Sequence[int] = (2, 4, 6)
    n_nodes: int = 6
    n_channels: int = 3
    references: Sequence[str] = _REFERENCES
    filters: Sequence[Literal["fixed", "damped", "stale"]] = ("fixed", "damped")
    reuses: Sequence[Literal["efficient", "naive"]] = ("efficient",)
    schedule: Schedule = THESIS_SCHEDULE
    fit_rounds: int = 10
    hardware: Hardware = PRESETS["thesis"]

    source = f"{THESIS}, sections 5.2 to 5.4"

    def __post_init__(self) -> None:
        self._require_positive("values", "n_nodes", "n_channels", "fit_rounds")
        self._require_some("references", "filters", "reuses")
        most = max(self.values) if self.vary == "n_nodes" else self.n_nodes
        require(most <= len(self.references), f"{most} nodes need as many electrodes in study.references.")
        require(not self.schedule.resends, "study.filters sets old_windows. Leave it out of study.schedule.")

    def origin(self, data: Data) -> str:
        if data.path:
            return "Real EEG: PhysioNet's motor data (Schalk et al. 2004), tested on runs 11 and 12."
        return "Simulated motor imagery, tested on held-out runs."

    def rows(self, data: Data) -> Iterator[Row]:
        module = _windows(data)
        networks = {value: self._network(module.layout, value) for value in self.values}
        for (value, network), reuse, name in product(networks.items(), self.reuses, PIPELINES):
            schedule, topology = replace(self._schedule(value), reuse=reuse), network.topologies[name]
            n_times = module.protocol.n_times
            cost = window_cost(network.sizes, n_times, topology, schedule, self.hardware, network.distances_m)
            yield {self.vary: value, "pipeline": name, "reuse": f"{reuse} re-use", **cost}
        for subject in track(module.subjects, "subjects"):
            known, unseen = (_trials(module, subject, x) for x in (("train", "val"), ("test",)))
            for name in PIPELINES if known and unseen else ():
                yield from ({"unit": subject, **row} for row in self._decode(name, networks, known, unseen))

    def charts(self, rows: Sequence[Row]) -> list[Chart]:
        x = Axis(self.vary, _LABELS[self.vary])
        accuracy = [Axis("accuracy", "accuracy", bounds=(0, 1), mark=0.5)]
        change = [Axis("accuracy", "difference in accuracy", mark=0)]
        split: dict[str, Any] = {"series": "pipeline", "panels": "filters"}
        central, first = ("pipeline", "centralized"), (self.vary, self.values[0])
        kept = ("filters", _FILTERS[self.filters[0]])
        costs, title = [ENERGY, DELAY], f"Cost of adapting filters against {x.label}"
        return [
            Chart("accuracy", f"Accuracy against {x.label}", x, accuracy, MEAN, **split),
            Chart("gain", f"Change from {x.label} = {first[1]}", x, change, PAIRED, against=first, **split),
            Chart(
                "distributed", "Distributed minus centralized", x, change, PAIRED, against=central, **split
            ),
            Chart("adapting", f"Change from {kept[1]}", x, change, PAIRED, against=kept, **split),
            Chart("cost", title, x, costs, EXACT, "pipeline", "reuse", origin=MODELLED),
        ]

    def _schedule(self, value: int) -> Schedule:
        return replace(self.schedule, n_iterations=value) if self.vary == "n_iterations" else self.schedule

    def _network(self, layout: Layout, value: int) -> _Network:
        sizes = {"n_nodes": self.n_nodes, "n_channels": self.n_channels, self.vary: value}
        nodes = patch_nodes(layout, self.references[: sizes["n_nodes"]], sizes["n_channels"])
        distances_m = layout.distances_m(np.array([node.position(layout) for node in nodes]))
        tree = Topology.tree(distances_m, self.hardware)
        return _Network(
            torch.from_numpy(montage_matrix(nodes, layout.channels)),
            [len(node.channels) for node in nodes],
            distances_m,
            {"centralized": "centralized", "full": "full", "tree": tree},
        )

    def _decode(self, name: str, networks: dict[int, _Network], known: Any, unseen: Any) -> Iterator[Row]:
        calibration = None
        for value, network in networks.items():
            schedule = self._schedule(value)
            if calibration is None or self.vary != "n_iterations":  # the turns do not change it
                pipeline = self._pipeline(name, network, schedule)
                calibration = pipeline.fit(network.montage @ known.windows, known.labels).state_dict()
            for filters in self.filters:
                own: dict[str, Any] = {"adapt": "none"} if filters == "fixed" else {"old_windows": filters}
                pipeline = self._pipeline(name, network, replace(schedule, **own)).load_state_dict(
                    calibration
                )
                trials = zip(network.montage @ unseen.windows, unseen.labels.tolist(), strict=True)
                hits = [
                    int(pipeline.step(x, label).log_probabilities.argmax()) == label for x, label in trials
                ]
                accuracy = float(np.mean(hits))
                yield {
                    self.vary: value,
                    "pipeline": name,
                    "filters": _FILTERS[filters],
                    "accuracy": accuracy,
                }

    def _pipeline(self, name: str, network: _Network, schedule: Schedule) -> CspPipeline:
        if name == "centralized":
            return CentralizedCsp(network.sizes, schedule)
        return DistributedCsp(network.sizes, network.topologies[name], schedule, fit_rounds=self.fit_rounds)


def _windows(data: Data) -> WindowDataModule:
    module: WindowDataModule
    if data.path:
        numbers = [int(name[1:]) for name, _ in data.by_subject(PhysioNet(data.path).sources())]
        module = PhysioNet(data.path, numbers, **_SENSORIMOTOR)
    else:
        sizes: dict[str, Any] = {"n_subjects": data.n_simulated, "n_runs": 6, "n_trials": 15}
        module = Simulated(**sizes, test_fraction=1 / 3, **_SENSORIMOTOR)
    module.setup()
    return module


def _trials(module: WindowDataModule, subject: str, splits: Sequence[str]) -> Batch | None:
    """One subject's windows, in time order."""
    cuts = sorted(
        (x for split in splits for x in module.cuts[split] if x.trial.subject == subject), key=Cut.order
    )
    windows = Windows(module.recordings, cuts, module.layout.channels, module.protocol.n_times)
    return windows[range(len(cuts))] if cuts else None
