"""All that one node knows when its turn to update comes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from wesn.linalg import gevd
from wesn.linalg.discriminants import contrast_filters
from wesn.linalg.eigen import solve_in_rank


@dataclass
class View:
    """A node's own channels above the signals that it received: a smaller problem of the same form.

    The methods count their operations, so a problem that uses them cannot hide its cost.
    """

    node: int
    signals: tuple[Tensor, ...]  # each (width, time)
    gram: Tensor | None = None  # w' gram w is the squared norm of the network's filter; (width, width)
    powers: Tensor | None = None  # the mean power of the network's channels in each signal
    operations: int = 0

    @property
    def width(self) -> int:
        return len(self.signals[0])

    def covariance(self, first: int = 0, second: int | None = None, lag: int = 0) -> Tensor:
        """The covariance of signal ``first`` with itself or with ``second``, ``lag`` samples earlier."""
        x, y = self.signals[first], self.signals[first if second is None else second]
        n_times = x.shape[1] - lag
        self.operations += self.width**2 * n_times
        return x[:, lag:] @ y[:, :n_times].T / n_times

    def shrink(self, cov: Tensor, amount: float, power: Tensor) -> Tensor:
        """What shrinking the network's covariance, of mean channel ``power``, does to this node's."""
        assert self.gram is not None, "A problem that shrinks must set needs_gram."
        return torch.lerp(cov, power * self.gram, amount)

    def gevd(self, a: Tensor, b: Tensor, n_filters: int) -> Tensor:
        """The leading generalised eigenvectors; shape (width, n_filters)."""
        self.operations += self.width**3
        return gevd(a, b, n_filters)[1]

    def csp(self, class_covs: Tensor, common_cov: Tensor, n_filters: int) -> Tensor:
        """One :meth:`gevd` for each class, side by side; shape (width, n_filters)."""
        self.operations += len(class_covs) * self.width**3
        return contrast_filters(class_covs, common_cov, n_filters)

    def solve(self, cov: Tensor, right: Tensor) -> Tensor:
        """``cov^-1 right``, in the covariance's rank."""
        self.operations += len(cov) ** 3
        return solve_in_rank(cov, right)
