"""Gumbel-Softmax channel selection (Strypsteen and Bertrand 2021)."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor, nn
from torch.nn import functional as F

from wesn.errors import require

_ANNEALED_AT = 0.75  # share of training after which the schedules rest
_OVERLAP = (3.0, 1.1)
_LOG_MIN_WEIGHT = -20.0


class GumbelSelector(nn.Module):
    """Learns which ``n_select`` of ``n_candidates`` channels to keep.

    Maps (batch, n_candidates, time) to (batch, n_select, time). In training, each output is a random soft
    mixture that hardens as :meth:`anneal` proceeds; add :meth:`penalty` to the loss, and give
    :attr:`logits` a learning rate of about 0.03 or more. In evaluation, the outputs are the distinct
    channels :attr:`chosen`.
    """

    chosen: Tensor

    def __init__(
        self,
        n_candidates: int,
        n_select: int,
        start_temperature: float = 10.0,
        end_temperature: float = 0.1,
        overlap_weight: float = 0.1,
    ) -> None:
        super().__init__()
        require(0 < n_select <= n_candidates, f"Cannot select {n_select} of {n_candidates} candidates.")
        require(min(start_temperature, end_temperature) > 0, "The selector's temperatures must be positive.")
        self.temperatures, self.overlap_weight = (start_temperature, end_temperature), overlap_weight
        self.logits = nn.Parameter(0.01 * torch.randn(n_select, n_candidates))
        self.register_buffer("chosen", torch.arange(n_select))
        self.register_load_state_dict_post_hook(_choose_again)
        self.anneal(0)

    def anneal(self, progress: float) -> None:
        """Move the temperature and the allowed overlap to ``progress`` (0 to 1) of training."""
        share = min(progress / _ANNEALED_AT, 1)
        self.temperature, self.max_overlap = (a * (b / a) ** share for a, b in (self.temperatures, _OVERLAP))

    @torch.no_grad()
    def favour(self, candidates: Sequence[int]) -> None:
        """Give each output even odds of picking its own of ``candidates``, as a start."""
        self.logits[range(len(self.logits)), list(candidates)] += math.log(self.logits.shape[1])

    def penalty(self) -> Tensor:
        """The cost of several outputs wanting the same candidate."""
        return self.overlap_weight * F.relu(self.logits.softmax(-1).sum(0) - self.max_overlap).sum()

    def entropy(self) -> Tensor:
        """Mean entropy of the outputs' choices, from 1 (undecided) to 0."""
        n_candidates = self.logits.new_tensor(max(self.logits.shape[1], 2))
        return torch.special.entr(self.logits.softmax(-1)).sum(-1).mean() / n_candidates.log()

    def weights(self, batch_size: int) -> Tensor:
        """Each example's mixtures; shape (batch, n_select, n_candidates)."""
        if self.training:
            uniform = torch.rand_like(self.logits.expand(batch_size, -1, -1)).clamp_min(1e-20)
            scores = (self.logits - (-uniform.log()).log()) / self.temperature
            # Smaller weights change nothing, and their products are subnormal, which a CPU takes long over.
            return (scores - scores.detach().amax(-1, keepdim=True)).clamp_min(_LOG_MIN_WEIGHT).softmax(-1)
        return F.one_hot(self.chosen, self.logits.shape[1]).to(self.logits).expand(batch_size, -1, -1)

    def forward(self, x: Tensor) -> Tensor:
        return self.weights(len(x)) @ x if self.training else x.index_select(1, self.chosen)

    def train(self, mode: bool = True) -> Self:
        if not mode:
            _choose_again(self)
        return super().train(mode)


def _choose_again(selector: GumbelSelector, _: Any = None) -> None:
    # Each output's own argmax may repeat a channel; the likeliest assignment cannot.
    log_probabilities = selector.logits.detach().float().log_softmax(-1).cpu()
    columns = linear_sum_assignment(log_probabilities, maximize=True)[1]
    selector.chosen.copy_(torch.from_numpy(columns))
