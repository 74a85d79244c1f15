"""Dynamic sensor selection: which nodes send this window (Strypsteen and Bertrand 2023)."""

import torch
from torch import Tensor, nn

from wesn.models.limiter import RateLimiter, State
from wesn.models.scorers import FeedbackScorer, Scorer
from wesn.network import Traffic


class Gate(nn.Module):
    """Decides per window and node whether to send, so that no node exceeds ``rate``.

    In training, each node sends the share ``rate`` of the batch with the highest noisy scores, through a
    straight-through sample. That holds the rate without a loss term, which can close a gate for good.
    In evaluation, scores are measured from the cut that :meth:`calibrate` found, and a
    :class:`RateLimiter` decides.
    """

    cut: Tensor

    def __init__(
        self,
        n_nodes: int,
        n_times: int,
        rate: float,
        scorer: Scorer | None = None,
        sharpness: float = 3.0,
        capacity: float = 10.0,
        adaptation: float = 0.1,
    ) -> None:
        super().__init__()
        self.limiter = RateLimiter(rate, capacity, adaptation)
        self.rate, self.sharpness = rate, sharpness
        self.scorer = scorer or FeedbackScorer(n_nodes, n_times)
        self.standardise = nn.BatchNorm1d(n_nodes, affine=False)
        self.register_buffer("cut", torch.zeros(n_nodes))

    def initial_state(self, n_streams: int = 1) -> State:
        return {name: self.cut.new_zeros(n_streams, len(self.cut)) for name in ("tokens", "threshold")}

    def scores(self, x: Tensor) -> Tensor:
        """(batch, nodes, time) to standardised scores (batch, nodes)."""
        return self.standardise(self.scorer(x)).to(self.cut.dtype)

    def traffic(self) -> Traffic:
        """What deciding one window takes; the fusion centre is the last node."""
        return self.scorer.traffic()

    def calibrate(self, scores: Tensor) -> None:
        """Cut each node's :meth:`scores` of held-out windows at their ``1 - rate`` quantile."""
        self.cut.copy_(scores.detach().quantile(1 - self.rate, dim=0))

    def forward(self, x: Tensor, state: State | None = None, parallel: bool = False) -> tuple[Tensor, State]:
        """The 0 or 1 decisions (batch, nodes), and the state to pass in with the next batch.

        The batch is consecutive windows of one stream, or with ``parallel`` one window each of many.
        """
        state = state or self.initial_state(x.shape[0] if parallel else 1)
        scores = self.scores(x)
        if self.training:
            return self._sample(scores), state
        return (self.limiter.step if parallel else self.limiter)(scores - self.cut, state)

    def _sample(self, scores: Tensor) -> Tensor:
        noisy = self.sharpness * scores + torch.rand_like(scores).logit(1e-6)
        logits = noisy - noisy.detach().quantile(1 - self.rate, dim=0)
        # The cut follows the scores near it, so a window can only gain at another's expense.
        nearness = (logits.sigmoid() * (-logits).sigmoid()).detach()
        drift = (nearness * (noisy - noisy.detach())).sum(0) / nearness.sum(0).clamp_min(1e-6)
        soft = (logits - drift).sigmoid()
        return (logits >= 0).to(soft.dtype) + (soft - soft.detach())
