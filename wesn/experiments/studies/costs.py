"""The studies that need no EEG, as they only price what a network would do."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from wesn.experiments.studies.base import MODELLED, Data, Row, Study
from wesn.experiments.studies.statistics import EXACT
from wesn.network import Hardware, Schedule, Topology, mode_powers_w, pipeline_cost, price
from wesn.network.hardware import PRESETS
from wesn.reports.study import Axis, Chart

THESIS = "a thesis on distributed motor-imagery classification in WESNs"
PIPELINES = ("centralized", "full", "tree")
THESIS_SCHEDULE = Schedule(adapt="true", update_every=1, n_iterations=5)
ENERGY = Axis("energy_mj", "busiest node's mJ per window", "log")
DELAY = Axis("delay_s", "delay to decide and update (s)", "log")

_PARTS = {
    "radio energy": ("transmit_j_per_bit", "receive_j_per_bit", "amplifier_j_per_bit"),
    "processor energy": ("compute_j_per_operation",),
    "link rate": ("link_bits_per_second",),
    "processor speed": ("operations_per_second",),
}


def window_cost(
    sizes: Sequence[int],
    n_samples: int,
    topology: str | Topology,
    schedule: Schedule,
    hardware: Hardware,
    distances_m: np.ndarray,
) -> Row:
    """One window's energy on the busiest node, and how long the network is busy with it."""
    cost = pipeline_cost(sizes, n_samples, topology, schedule, hardware)
    energy = price(cost.traffic, distances_m, hardware)
    busiest = energy.total_j.argmax()
    return {
        "energy_mj": 1e3 * float(energy.total_j[busiest]),
        "compute_mj": 1e3 * float(energy.compute_j[busiest]),
        "delay_s": cost.output_delay_s + cost.update_delay_s,
    }


class _Modelled(Study):
    reads_recordings = False

    def origin(self, data: Data) -> str:
        return MODELLED


@dataclass
class HardwareScaling(_Modelled):
    """What the radio and the processor each cost.

    The three CSP pipelines are priced while one part of the hardware at a time is scaled. The first node is
    the fusion centre of the centralized one, and the tree is a line.

    Args:
        factors: What each part's figures are multiplied by.
        channels: Each node's channels.
        n_samples: Samples in a window.
        sfreq: Samples per second.
        distance_m: Every link's length.
        schedule: The pipelines' filters and updates.
        hardware: The figures that are scaled.
    """

    factors: Sequence[float] = (0.01, 0.1, 1, 10, 100)
    channels: Sequence[int] = (3, 4, 4, 3, 3, 3)
    n_samples: int = 2000
    sfreq: float = 1000
    distance_m: float = 0.1
    schedule: Schedule = THESIS_SCHEDULE
    hardware: Hardware = PRESETS["thesis"]

    source = f"{THESIS}, section 5.5"

    def __post_init__(self) -> None:
        self._require_positive("factors", "n_samples", "sfreq", "distance_m")

    def rows(self, data: Data) -> Iterator[Row]:
        distances_m = np.full((len(self.channels),) * 2, self.distance_m)
        for (part, names), pipeline, factor in product(_PARTS.items(), PIPELINES, self.factors):
            hardware = replace(
                self.hardware, **{name: factor * getattr(self.hardware, name) for name in names}
            )
            cost = window_cost(self.channels, self.n_samples, pipeline, self.schedule, hardware, distances_m)
            kind = "energy_of" if "energy" in part else "speed_of"
            yield {kind: part, "pipeline": pipeline, "factor": factor, **cost}

    def charts(self, rows: Sequence[Row]) -> list[Chart]:
        x, delay = (
            Axis("factor", "factor on that part", "log"),
            DELAY._replace(mark=self.n_samples / self.sfreq),
        )
        return [
            Chart(
                "energy", "Energy as one part's cost is scaled", x, [ENERGY], EXACT, "pipeline", "energy_of"
            ),
            Chart(
                "delay",
                "Delay as one part's speed is scaled (dashed: one window)",
                x,
                [delay],
                EXACT,
                "pipeline",
                "speed_of",
            ),
        ]


@dataclass
class OperatingModes(_Modelled):
    """Four ways to run a spatial filter in a network.

    An adaptive filter's output must reach a far-end device. The nodes send it their raw channels (far_end),
    send those to one of their number (near_end), or filter together, fully connected or in a tree. Power is
    that of all nodes' processors and radios. Alpha is an operation's energy over a broadcast bit's.

    Args:
        n_nodes: The sizes of network, each with base_channels per node.
        n_channels: The channels per node, each in a network of base_nodes.
        base_nodes: Nodes, while the channels vary.
        base_channels: Channels per node, while the nodes vary.
        alphas: An operation's energy over a broadcast bit's.
        bit_j: The energy to broadcast a bit across the head.
        sfreq: Samples per second.
    """

    n_nodes: Sequence[int] = (2, 4, 9, 16, 32, 64)
    n_channels: Sequence[int] = (1, 2, 4, 6, 12, 24, 48)
    base_nodes: int = 9
    base_channels: int = 6
    alphas: Sequence[float] = (0.1, 0.01, 0.001)
    bit_j: float = 5e-9
    sfreq: float = 200

    source = "Bertrand (2015), section III-B"

    def __post_init__(self) -> None:
        self._require_positive(*vars(self))

    def rows(self, data: Data) -> Iterator[Row]:
        networks = [("n_nodes", n, [self.base_channels] * n) for n in self.n_nodes]
        networks += [("n_channels", n, [n] * self.base_nodes) for n in self.n_channels]
        for alpha, (varied, value, sizes) in product(self.alphas, networks):
            energies = {"transmit_j_per_bit": self.bit_j, "compute_j_per_operation": alpha * self.bit_j}
            hardware = Hardware.preset("speculative", **energies)
            for mode, watts in mode_powers_w(sizes, self.sfreq, hardware).items():
                power_mw = 1e3 * float(watts.sum())
                yield {"alpha": f"alpha = {alpha:g}", "mode": mode, varied: value, "power_mw": power_mw}

    def charts(self, rows: Sequence[Row]) -> list[Chart]:
        power = [Axis("power_mw", "power of all nodes (mW)", "log")]
        nodes = Axis("n_nodes", f"nodes of {self.base_channels} channels", "log")
        channels = Axis("n_channels", f"channels on each of {self.base_nodes} nodes", "log")
        return [
            Chart("nodes", "Power against the number of nodes", nodes, power, EXACT, "mode", "alpha"),
            Chart("channels", "Power against channels per node", channels, power, EXACT, "mode", "alpha"),
        ]
