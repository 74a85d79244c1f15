"""One continuous EEG recording, whatever it was read from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wesn.errors import require
from wesn.network import Layout


class Event(NamedTuple):
    onset_s: float
    duration_s: float
    label: str


@dataclass(frozen=True, eq=False)
class Recording:
    """EEG in microvolts, shape (channels, time), with its events.

    ``gaps`` are the (start, stop) times, in seconds, at which nothing was recorded. The signal is zero
    there, and no window may touch one.
    """

    signals: np.ndarray
    sfreq: float
    layout: Layout
    events: tuple[Event, ...] = ()
    gaps: tuple[tuple[float, float], ...] = ()
    name: str = "recording"

    @property
    def duration_s(self) -> float:
        return self.signals.shape[1] / self.sfreq

    def segments(self) -> list[tuple[int, int]]:
        """The (start, stop) samples of each unbroken stretch."""
        edges = [0, *(round(time * self.sfreq) for gap in self.gaps for time in gap), self.signals.shape[1]]
        return [(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True) if start < stop]

    def rows(self, channels: Sequence[str]) -> list[int]:
        """Where ``channels`` are in :attr:`signals`."""
        missing = [channel for channel in channels if channel not in self.layout.channels]
        require(
            not missing,
            f"{self.name} lacks the channels {', '.join(missing)}. It has {', '.join(self.layout.channels)}. "
            "Use a recording with the same electrodes.",
        )
        return [self.layout.channels.index(channel) for channel in channels]
