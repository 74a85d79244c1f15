"""The ways to get from data and a budget to a trained network."""

from wesn.experiments.methods.learned import Learned

__all__ = ["Learned"]
