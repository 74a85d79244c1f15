"""The ways to get from data and a budget to a trained network."""

from wesn.experiments.methods.detectors import Seizures, Spikes
from wesn.experiments.methods.learned import Learned
from wesn.experiments.methods.online_csp import OnlineCsp
from wesn.experiments.methods.tangent import Tangent

__all__ = ["Learned", "OnlineCsp", "Seizures", "Spikes", "Tangent"]
