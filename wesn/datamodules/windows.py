"""Labelled windows, read from their recordings a batch at a time."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from wesn.datamodules.splits import Trial
from wesn.recordings import Recording


class Batch(NamedTuple):
    windows: Tensor  # (batch, channels, time), in microvolts
    labels: Tensor  # (batch,), indices of the classes
    subjects: Tensor  # (batch,), indices of the subjects


class Cut(NamedTuple):
    trial: Trial
    start: int
    label: int
    subject: int

    def order(self) -> tuple[int, int, int]:
        """Sorts subject by subject, in time."""
        return self.subject, self.trial.run, self.start


class Windows(Dataset[Batch]):
    """The windows ``cuts``, subject by subject in time order. Indexed by a list, it returns a batch."""

    def __init__(
        self, recordings: Sequence[Recording], cuts: Sequence[Cut], channels: Sequence[str], n_times: int
    ) -> None:
        self.recordings, self.cuts, self.n_times = recordings, cuts, n_times
        self.n_channels = len(channels)
        self.rows = [np.array(recording.rows(channels)) for recording in recordings]

    def __len__(self) -> int:
        return len(self.cuts)

    def __getitem__(self, indices: Sequence[int]) -> Batch:
        cuts = [self.cuts[index] for index in indices]
        windows = np.empty((len(cuts), self.n_channels, self.n_times), dtype=np.float32)
        for window, cut in zip(windows, cuts, strict=True):
            run = cut.trial.run
            window[:] = self.recordings[run].signals[self.rows[run], cut.start : cut.start + self.n_times]
        labels, subjects = torch.tensor([(cut.label, cut.subject) for cut in cuts]).long().view(-1, 2).T
        return Batch(torch.from_numpy(windows), labels, subjects)

    def streams(self, batch_size: int) -> Iterator[list[int]]:
        """Batches of consecutive windows that never mix subjects."""
        for _, group in groupby(range(len(self)), key=lambda index: self.cuts[index].subject):
            indices = list(group)
            yield from (indices[first : first + batch_size] for first in range(0, len(indices), batch_size))


class MirroredWindows(Windows):
    """For shuffled batches: half of each is read from the opposite ``channels``, under the opposite label."""

    def __init__(self, windows: Windows, channels: Sequence[str], labels: Sequence[int]) -> None:
        super().__init__(windows.recordings, windows.cuts, channels, windows.n_times)
        self.plain, self.opposite_labels = windows, torch.tensor(labels)

    def __getitem__(self, indices: Sequence[int]) -> Batch:
        half = len(indices) // 2
        windows, labels, subjects = super().__getitem__(indices[:half])
        halves = zip(
            (windows, self.opposite_labels[labels], subjects), self.plain[indices[half:]], strict=True
        )
        return Batch(*map(torch.cat, halves))
