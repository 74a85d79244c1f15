"""Counting a module's work by running it."""

from copy import deepcopy

import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode


@torch.inference_mode(False)
def count_operations(module: nn.Module, *shape: int) -> float:
    """Multiply-adds in the convolutions and matrix products that one more input of ``shape`` takes.

    The difference between two batch sizes leaves out work on the weights alone, which an export folds.
    """
    probe = deepcopy(module).cpu().float().eval().requires_grad_(False)
    totals = []
    for batch_size in (1, 2):
        with torch.no_grad(), FlopCounterMode(display=False) as counter:
            probe(torch.ones(batch_size, *shape, device="cpu"))
        totals.append(counter.get_total_flops())
    return (totals[1] - totals[0]) / 2
