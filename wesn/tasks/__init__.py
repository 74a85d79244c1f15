"""LightningModules and their metrics."""

from wesn.tasks.cost import NetworkCost
from wesn.tasks.decoding import Decoding

__all__ = ["Decoding", "NetworkCost"]
