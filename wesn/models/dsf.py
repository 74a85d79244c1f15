"""Dynamic spatial filtering (Banville et al. 2022), residual as in Strypsteen and Bertrand (2023)."""

import torch
from torch import Tensor, nn


class DSF(nn.Module):
    """Mixes the channels anew for each window: ``x + W x + b``, with W and b read from its covariance.

    Maps (batch, channels, time) to the same shape. It starts as the identity, so it can be put in front
    of a trained decoder.
    """

    upper: Tensor

    def __init__(self, n_chans: int, n_hidden: int = 50) -> None:
        super().__init__()
        rows, columns = torch.triu_indices(n_chans, n_chans)
        self.register_buffer("upper", rows * n_chans + columns, persistent=False)
        self.hidden = nn.Linear(len(rows), n_hidden)
        self.output = nn.Linear(n_hidden, n_chans * (n_chans + 1))
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, x: Tensor) -> Tensor:
        covariance = (x @ x.mT / x.shape[-1]).flatten(1).index_select(1, self.upper)
        # An artefact would otherwise scale the output by its own power.
        features = covariance.sign() * covariance.abs().log1p()
        mixing = self.output(self.hidden(features).relu()).unflatten(1, (x.shape[1], -1))
        return x + mixing[..., :-1] @ x + mixing[..., -1:]
