"""Sharing batches between the ranks of a distributed training.

Both samplers are a ``DistributedSampler``, or Lightning would shard them again and pad with repeats.
"""

from collections.abc import Iterator
from typing import NamedTuple

from torch.utils.data import DistributedSampler

from wesn.datamodules.windows import Windows
from wesn.errors import require


class Shard(NamedTuple):
    """One rank's part of a split. The ranks share ``seed``."""

    rank: int = 0
    n_ranks: int = 1
    seed: int = 0


class ShuffledBatches(DistributedSampler):
    """One rank's full batches of an order that all ranks share, and that changes with the epoch."""

    def __init__(self, windows: Windows, batch_size: int, shard: Shard) -> None:
        super().__init__(windows, shard.n_ranks, shard.rank, seed=shard.seed, drop_last=True)
        self.batch_size = min(batch_size, self.num_samples)
        require(
            self.batch_size > 1, f"{len(windows)} training windows are too few for {shard.n_ranks} devices."
        )

    def __len__(self) -> int:
        return self.num_samples // self.batch_size

    def __iter__(self) -> Iterator[list[int]]:
        order, size = list(super().__iter__()), self.batch_size
        return (order[index * size : (index + 1) * size] for index in range(len(self)))


class SubjectBatches(DistributedSampler):
    """One rank's subjects, each whole, because a limiter's state runs on through a subject's windows.

    A rank without a subject gets one empty batch, so that it still takes part in the reduction.
    """

    def __init__(self, windows: Windows, batch_size: int, shard: Shard) -> None:
        super().__init__(windows, shard.n_ranks, shard.rank, shuffle=False)
        own = sorted({cut.subject for cut in windows.cuts})[shard.rank :: shard.n_ranks]
        self.batches = [x for x in windows.streams(batch_size) if windows.cuts[x[0]].subject in own] or [[]]

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[list[int]]:
        return iter(self.batches)
