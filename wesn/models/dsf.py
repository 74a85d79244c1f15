"""Dynamic spatial filtering (Banville et al. 2022): a new mixture of the channels for each window."""

import math

import torch
from torch import Tensor, nn

from wesn.linalg.arrays import full_precision
from wesn.models.log_power import POWER_FLOOR

_RIDGE = 1e-3  # of the mean eigenvalue
# log(1 + x) on [0, 1] to within 1e-5, as the coefficients of x, x^2, ...
_LOG1P = (0.99949556, -0.49190896, 0.28947478, -0.13606275, 0.03215845)


class _DynamicFilter(nn.Module):
    """``W x + b``, with W and b from the window's features through one hidden layer.

    Maps (batch, channels, time) to the same shape. It starts near the identity, so it can be put in front
    of a trained decoder. ``soft_threshold`` shrinks W, which lets it drop a channel entirely.
    """

    upper: Tensor
    identity: Tensor

    def __init__(self, n_chans: int, n_features: int, n_hidden: int, soft_threshold: float) -> None:
        super().__init__()
        rows, columns = torch.triu_indices(n_chans, n_chans)
        self.register_buffer("upper", rows * n_chans + columns, persistent=False)
        self.register_buffer("identity", torch.eye(n_chans), persistent=False)
        self.soft_threshold = soft_threshold
        self.hidden = nn.Linear(n_features, n_hidden)
        self.output = nn.Linear(n_hidden, n_chans * (n_chans + 1))
        nn.init.zeros_(self.output.weight)
        # Entries that start well under the threshold would never get a gradient.
        nn.init.normal_(self.output.bias, std=soft_threshold)

    def features(self, covariance: Tensor) -> Tensor:
        raise NotImplementedError

    def mixing(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """W (batch, channels, channels) and b (batch, channels, 1)."""
        with full_precision(x):
            x = x.to(self.identity)
            features = self.features(x @ x.mT / x.shape[-1])
        output = self.output(self.hidden(features).relu()).unflatten(1, (x.shape[1], -1))
        weight = self.identity + output[..., :-1]
        if self.soft_threshold:
            weight = weight - weight.clamp(-self.soft_threshold, self.soft_threshold)
        return weight, output[..., -1:]

    def forward(self, x: Tensor) -> Tensor:
        weight, bias = self.mixing(x)
        return weight @ x + bias


class DSF(_DynamicFilter):
    """The residual form of Strypsteen and Bertrand (2023), which reads the covariance itself."""

    def __init__(self, n_chans: int, n_hidden: int = 50) -> None:
        super().__init__(n_chans, n_chans * (n_chans + 1) // 2, n_hidden, 0.0)

    def features(self, covariance: Tensor) -> Tensor:
        entries = covariance.flatten(1).index_select(1, self.upper)
        return entries.sign() * entries.abs().log1p()  # or an artefact scales the output by its own power


class DSFd(_DynamicFilter):
    """Reads each channel's log variance."""

    def __init__(self, n_chans: int, n_hidden: int = 50, soft_threshold: float = 0.1) -> None:
        super().__init__(n_chans, n_chans, n_hidden, soft_threshold)

    def features(self, covariance: Tensor) -> Tensor:
        power = (covariance * self.identity).sum(-1)
        return (power + _RIDGE * power.mean(-1, keepdim=True) + POWER_FLOOR).log()


class DSFm(_DynamicFilter):
    """Reads the upper triangle of the covariance's matrix logarithm."""

    def __init__(self, n_chans: int, n_hidden: int = 50, soft_threshold: float = 0.1) -> None:
        super().__init__(n_chans, n_chans * (n_chans + 1) // 2, n_hidden, soft_threshold)

    def features(self, covariance: Tensor) -> Tensor:
        return matrix_log(covariance, self.identity).flatten(1).index_select(1, self.upper)


def matrix_log(covariance: Tensor, identity: Tensor) -> Tensor:
    """The logarithm of a slightly ridged covariance, by matrix products alone.

    An eigendecomposition does not export, and has no gradient where silent channels tie its values.
    With unit trace and ``E = I - C``, the inverse of C is ``(I + E)(I + E^2)(I + E^4)...``, and each of
    those factors is close enough to the identity for a short polynomial.
    """
    size = len(identity)
    ridge = _RIDGE * (covariance * identity).sum((-2, -1), keepdim=True) / size + POWER_FLOOR
    trace = (covariance * identity).sum((-2, -1), keepdim=True) + size * ridge
    powers = [identity - (covariance + ridge * identity) / trace]
    for _ in range(math.ceil(math.log2(size / _RIDGE)) + 3):
        powers.append(powers[-1] @ powers[-1])
    stacked = torch.stack(powers)
    logs = _LOG1P[-1] * stacked
    for coefficient in _LOG1P[-2::-1]:
        logs = (logs + coefficient * identity) @ stacked
    return trace.log() * identity - logs.sum(0)
