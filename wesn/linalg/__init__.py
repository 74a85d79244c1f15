"""Covariances, shrinkage and the GEVD as plain differentiable functions. NumPy in gives NumPy out."""

from wesn.linalg.covariances import class_covariances, covariance
from wesn.linalg.discriminants import csp_filters, lda_weights, log_power
from wesn.linalg.eigen import gevd
from wesn.linalg.lags import LaggedCovariance, lagged_covariance, stack_lags
from wesn.linalg.ranks import across_ranks
from wesn.linalg.shrinkage import ledoit_wolf_amount, oas_amount, principal_subspace, shrink

__all__ = [
    "LaggedCovariance",
    "across_ranks",
    "class_covariances",
    "covariance",
    "csp_filters",
    "gevd",
    "lagged_covariance",
    "lda_weights",
    "ledoit_wolf_amount",
    "log_power",
    "oas_amount",
    "principal_subspace",
    "shrink",
    "stack_lags",
]
