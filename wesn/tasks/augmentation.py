"""Training windows that differ every time, so that a network cannot learn them by heart."""

from dataclasses import dataclass

import torch
from torch import Tensor

from wesn.errors import require


@dataclass(frozen=True)
class Augmentation:
    """Random changes that keep a window's class.

    Args:
        background: Add another window of the batch, rotated in time, at a gain of up to this.
        shift: Rotate the window in time by up to this share of its length.
    """

    background: float = 1.0
    shift: float = 0.05

    def __post_init__(self) -> None:
        require(min(self.background, self.shift) >= 0, f"Augmentation takes no negative values, got {self}.")

    def __call__(self, windows: Tensor) -> Tensor:
        n_times = windows.shape[-1]
        if self.background:
            gain = self.background * torch.rand_like(windows[:, :1, :1])
            others = windows.roll((1, int(torch.randint(n_times, ()))), (0, -1))
            windows = others.mul_(gain).add_(windows).mul_((1 + gain.square()).rsqrt())
        reach = round(self.shift * n_times)
        return windows.roll(int(torch.randint(-reach, reach + 1, ())), -1) if reach else windows
