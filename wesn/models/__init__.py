"""Layers and networks. Every layer also works alone, inside any torch model."""

from wesn.models.compander import Compander
from wesn.models.csp import LDA, CSPNet, FilterBankCSP
from wesn.models.dsf import DSF
from wesn.models.gate import Gate
from wesn.models.gevd import CSP, GEVD
from wesn.models.limiter import RateLimiter
from wesn.models.msfbcnn import MSFBCNN
from wesn.models.scorers import FeedbackScorer
from wesn.models.selector import GumbelSelector
from wesn.models.sensor_network import SensorNetwork

__all__ = [
    "CSP",
    "DSF",
    "GEVD",
    "LDA",
    "MSFBCNN",
    "CSPNet",
    "Compander",
    "FeedbackScorer",
    "FilterBankCSP",
    "Gate",
    "GumbelSelector",
    "RateLimiter",
    "SensorNetwork",
]
