"""A training step of the fast MSFBCNN against the plain one: ``python -m benchmarks.msfbcnn``."""

import statistics
import time
from collections.abc import Callable

import torch
from torch import nn

from tests.plain_msfbcnn import PlainMSFBCNN
from wesn.models import MSFBCNN

CASES = [((32, 64, 480), False), ((16, 44, 1125), False), ((32, 8, 480), True)]
N_ROUNDS = 5


def training_step(model: nn.Module, shape: tuple[int, int, int], input_gradient: bool) -> Callable[[], None]:
    """Forward pass, backward pass and an Adam update."""
    x, labels = torch.randn(shape, requires_grad=input_gradient), torch.arange(shape[0]) % 2
    optimizer = torch.optim.Adam(model.parameters())

    def step() -> None:
        optimizer.zero_grad()
        x.grad = None
        nn.functional.cross_entropy(model(x), labels).backward()
        optimizer.step()

    return step


def seconds(step: Callable[[], None], n_steps: int) -> float:
    step()
    start = time.perf_counter()
    for _ in range(n_steps):
        step()
    return (time.perf_counter() - start) / n_steps


def main() -> None:
    torch.manual_seed(0)
    print("| Batch | Input gradient | Plain (ms) | Fast (ms) | Ratio |\n| --- | --- | --- | --- | --- |")
    for shape, input_gradient in CASES:
        sizes = (shape[1], 2, shape[2])
        plain = training_step(
            PlainMSFBCNN(*sizes).to(memory_format=torch.channels_last), shape, input_gradient
        )
        fast = training_step(MSFBCNN(*sizes), shape, input_gradient)
        rounds = [(seconds(plain, 2), seconds(fast, 20)) for _ in range(N_ROUNDS)]
        plain_s, fast_s = (statistics.median(times) for times in zip(*rounds, strict=True))
        print(
            f"| {shape} | {'yes' if input_gradient else 'no'} | {1e3 * plain_s:.0f} | {1e3 * fast_s:.1f} "
            f"| {plain_s / fast_s:.1f} |"
        )


if __name__ == "__main__":
    main()
