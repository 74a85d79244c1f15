"""The one energy model: it prices any traffic record."""

from typing import Any, NamedTuple

import numpy as np

from wesn.network.hardware import Hardware
from wesn.network.traffic import Traffic


class Energy(NamedTuple):
    """Joules per node; each field has shape (n_nodes,)."""

    compute_j: np.ndarray
    transmit_j: np.ndarray
    receive_j: np.ndarray

    @property
    def total_j(self) -> np.ndarray:
        return self.compute_j + self.transmit_j + self.receive_j


def transmit_energy_j(bits: Any, distance_m: Any, hardware: Hardware) -> Any:
    """Energy to send ``bits`` over ``distance_m`` of scalp; floats, arrays and tensors all work."""
    per_bit = hardware.transmit_j_per_bit + hardware.amplifier_j_per_bit * distance_m**hardware.path_loss
    return bits * per_bit


def price(traffic: Traffic, distances_m: np.ndarray, hardware: Hardware) -> Energy:
    """The energy that ``traffic`` took, given (n_nodes, n_nodes) distances along the scalp.

    A broadcast is sent once, loud enough for its farthest receiver.
    """
    transmit_j, receive_j = np.zeros((2, traffic.n_nodes))
    for link, bits in traffic.bits(hardware.word_bits).items():
        receivers = list(link.receivers)
        transmit_j[link.sender] += transmit_energy_j(
            bits, distances_m[link.sender, receivers].max(), hardware
        )
        receive_j[receivers] += bits * hardware.receive_j_per_bit
    return Energy(traffic.operations * hardware.compute_j_per_operation, transmit_j, receive_j)


def power_w(energy_j: Any, duration_s: Any, n_channels: Any, hardware: Hardware) -> Any:
    """Mean power of a node that spent ``energy_j`` while it recorded ``n_channels``."""
    return energy_j / duration_s + n_channels * hardware.sensing_w_per_channel


def battery_days(power_w: Any, hardware: Hardware) -> Any:
    """How long a node's battery lasts at a mean power."""
    return hardware.battery_wh / power_w / 24
