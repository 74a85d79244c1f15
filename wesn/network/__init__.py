"""Nodes, their traffic and what it costs. NumPy only."""

from wesn.network.energy import Energy, battery_days, power_w, price, transmit_energy_j
from wesn.network.hardware import Hardware
from wesn.network.layout import Layout
from wesn.network.nodes import Node, bipolar_nodes, channel_nodes, montage_matrix, patch_nodes
from wesn.network.traffic import Traffic

__all__ = [
    "Energy",
    "Hardware",
    "Layout",
    "Node",
    "Traffic",
    "battery_days",
    "bipolar_nodes",
    "channel_nodes",
    "montage_matrix",
    "patch_nodes",
    "power_w",
    "price",
    "transmit_energy_j",
]
