"""All that one node knows when its turn to update comes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from wesn.linalg import gevd
from wesn.linalg.discriminants import contrast_filters
from wesn.linalg.eigen import solve_in_rank


@dataclass
class View:
    """What one node sees of a problem: its own channels, followed by the signals that it received.

    That is a smaller problem of the same form. The methods count their operations, so a problem that uses
    them cannot hide its cost.

    Args:
        node: The node's number.
        signals: The problem's signals as the node sees them, each of shape (width, time).
        gram: ``w' gram w`` is the squared norm of the whole network's filter; shape (width, width).
        powers: The mean power of the network's channels in each signal, shape (n_signals,).
        operations: The multiply-adds counted so far.
    """

    node: int
    signals: tuple[Tensor, ...]
    gram: Tensor | None = None
    powers: Tensor | None = None
    operations: int = 0

    @property
    def width(self) -> int:
        """The node's own channels plus the signals that it received."""
        return len(self.signals[0])

    def covariance(self, first: int = 0, second: int | None = None, lag: int = 0) -> Tensor:
        """The covariance of one of the signals with itself or with another.

        Args:
            first: The index of the signal.
            second: The index of the other. Default: the same.
            lag: How many samples earlier the second is taken.

        Returns:
            The covariance, shape (width, width).
        """
        x, y = self.signals[first], self.signals[first if second is None else second]
        n_times = x.shape[1] - lag
        self.operations += self.width**2 * n_times
        return x[:, lag:] @ y[:, :n_times].T / n_times

    def shrink(self, cov: Tensor, amount: float, power: Tensor) -> Tensor:
        """Shrink this node's covariance so that the effect is that of shrinking the whole network's.

        Args:
            cov: The covariance, shape (width, width).
            amount: From 0 to 1.
            power: The mean power of the network's channels, from ``powers``.

        Returns:
            The shrunk covariance, shape (width, width).
        """
        assert self.gram is not None, "A problem that shrinks must set needs_gram."
        return torch.lerp(cov, power * self.gram, amount)

    def gevd(self, a: Tensor, b: Tensor, n_filters: int) -> Tensor:
        """Find the filters that maximise ``v' a v / v' b v``.

        Args:
            a: A covariance, shape (width, width).
            b: Another, of the same shape.
            n_filters: The number of filters to find.

        Returns:
            The filters, shape (width, n_filters).
        """
        self.operations += self.width**3
        return gevd(a, b, n_filters)[1]

    def csp(self, class_covs: Tensor, common_cov: Tensor, n_filters: int) -> Tensor:
        """Find each class's filters with the most power relative to a common covariance.

        Args:
            class_covs: Shape (n_classes, width, width).
            common_cov: Shape (width, width).
            n_filters: Filters for all classes together.

        Returns:
            The filters, class after class, shape (width, n_filters).
        """
        self.operations += len(class_covs) * self.width**3
        return contrast_filters(class_covs, common_cov, n_filters)

    def solve(self, cov: Tensor, right: Tensor) -> Tensor:
        """Solve a linear system, with the pseudo-inverse if the covariance is singular.

        Args:
            cov: A covariance, shape (n, n).
            right: The right-hand sides, shape (n, k).

        Returns:
            ``cov^-1 right``, shape (n, k).
        """
        self.operations += len(cov) ** 3
        return solve_in_rank(cov, right)
