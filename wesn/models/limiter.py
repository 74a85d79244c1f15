"""The rate limiter: what makes a transmission rate a guarantee."""

import torch
from torch import Tensor, nn

from wesn.errors import require

State = dict[str, Tensor]

_MIN_CAPACITY = 5
_ROUNDING_GUARD = 1e-6  # of the capacity: more than float32 can gain in one addition


class RateLimiter(nn.Module):
    """A token bucket and a moving threshold for each node.

    Each window adds ``rate`` tokens, up to ``capacity``, and a transmission takes one. The bucket starts
    empty, so after any ``n`` windows a node has sent at most ``rate * n``. A node wants to send when its
    score reaches its threshold, which then rises by ``adaptation * (1 - rate)`` and otherwise falls by
    ``adaptation * rate``. So when the scores drift, the node goes on wanting its share of the windows.

    The state holds ``tokens`` and ``threshold``, each (streams, n_nodes) and zero at the start.
    """

    def __init__(self, rate: float, capacity: float = 10.0, adaptation: float = 0.1) -> None:
        super().__init__()
        require(0 < rate <= 1, f"The rate must be in (0, 1], got {rate}.")
        require(capacity >= _MIN_CAPACITY, f"capacity must be at least {_MIN_CAPACITY}, got {capacity}.")
        require(adaptation >= 0, f"adaptation must be zero or more, got {adaptation}.")
        self.rate, self.capacity, self.adaptation = rate, capacity, adaptation
        # Sums of multiples of a small power of two are exact, so rounding can never mint a token.
        self.refill = rate if (rate * 1024).is_integer() else max(rate - _ROUNDING_GUARD * capacity, 0)

    def step(self, scores: Tensor, state: State) -> tuple[Tensor, State]:
        """Decide one window of each stream; ``scores`` and the 0 or 1 result are (streams, n_nodes)."""
        tokens, threshold = (state["tokens"] + self.refill).clamp_max(self.capacity), state["threshold"]
        wanted = (scores >= threshold).to(tokens.dtype) if self.rate < 1 else torch.ones_like(tokens)
        sent = wanted * (tokens >= 1).to(tokens.dtype)
        return sent, {"tokens": tokens - sent, "threshold": threshold + self.adaptation * (wanted - self.rate)}

    def forward(self, scores: Tensor, state: State) -> tuple[Tensor, State]:
        """Decide consecutive windows of one stream; ``scores`` is (windows, n_nodes)."""
        decisions = []
        for window in scores.split(1):
            sent, state = self.step(window, state)
            decisions.append(sent)
        return torch.cat(decisions), state
