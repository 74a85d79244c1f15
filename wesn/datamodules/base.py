"""What every data module shares: its options, and the way from its sources to batches."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from statistics import median
from typing import Any

import torch
from lightning import LightningDataModule
from torch.utils.data import BatchSampler, DataLoader, RandomSampler

from wesn.datamodules.cutting import class_events, cut_windows, find_trials
from wesn.datamodules.pooling import distinct, hash_of, shared_layout
from wesn.datamodules.shards import Shard, ShuffledBatches, SubjectBatches
from wesn.datamodules.sources import Source, load_sources
from wesn.datamodules.splits import Unit, divide
from wesn.datamodules.windows import Batch, MirroredWindows, Windows
from wesn.errors import require, unknown
from wesn.recordings import Preprocessing, ReadOptions, Recording
from wesn.recordings.cache import Cache
from wesn.recordings.protocol import Protocol


class WindowDataModule(LightningDataModule, ABC):
    """Labelled EEG windows. A subclass lists its recordings in :meth:`sources`.

    After :meth:`setup`, ``layout``, ``protocol`` and ``subjects`` describe the data, and ``digest``
    changes with its samples or its split.
    """

    simulated = False
    montage: str | None = None
    reading = ReadOptions()

    def __init__(
        self,
        events: list[str] | dict[str, str] | None = None,
        start_s: float = 0.0,
        window_s: float | None = None,
        stride_s: float | None = None,
        highpass_hz: float | None = 1.0,
        lowpass_hz: float | None = None,
        sfreq: float | None = None,
        reject_uv: float | None = None,
        channels: list[str] | None = None,
        split_by: Unit = "run",
        test_fraction: float = 0.2,
        val_fraction: float = 0.2,
        test_subjects: list[str] | None = None,
        split_seed: int = 0,
        mirror: list[str] | None = None,
        batch_size: int = 32,
        num_workers: int = 0,
        cache_dir: str | None = None,
    ) -> None:
        """
        Args:
            events: The annotations that are classes, or a map from annotation to class name. Default: all.
            start_s: Start of the window after its cue.
            window_s: Length of the window. Default: to the end of the median annotation.
            stride_s: Cut further windows at this step while they fit in the annotation.
            highpass_hz: Cut-off of the causal high-pass filter.
            lowpass_hz: Cut-off of the causal low-pass filter.
            sfreq: Sampling rate to work at. Default: that of most recordings.
            reject_uv: Leave out windows in which a filtered channel reaches this amplitude.
            channels: The channels to use. Default: those that are sound in all recordings.
            split_by: What is held out whole.
            test_fraction: Share of the data held out for the test.
            val_fraction: Share of the rest held out for validation.
            test_subjects: The subjects that are the test set, in place of any other choice.
            split_seed: Seed of the split, apart from the run's so that runs share a test set.
            mirror: Two classes that swap when the head is mirrored. Half of each training batch then is.
            batch_size: Windows per training step.
            num_workers: Processes that load batches.
            cache_dir: Where preprocessed recordings are kept. Default: $WESN_CACHE or ~/.cache/wesn.
        """
        super().__init__()
        for name, share in (("test_fraction", test_fraction), ("val_fraction", val_fraction)):
            require(0 < share < 1, f"data.{name} must lie between 0 and 1, got {share}.")
        for name, value in (("window_s", window_s), ("stride_s", stride_s), ("reject_uv", reject_uv)):
            require(value is None or value > 0, f"data.{name} must be positive, got {value}.")
        require(batch_size > 1, f"data.batch_size must be at least 2, got {batch_size}.")
        self.events = {label: label for label in events} if isinstance(events, list) else events
        self.start_s, self.window_s, self.stride_s, self.reject_uv = start_s, window_s, stride_s, reject_uv
        self.preprocessing, self.channels = Preprocessing(highpass_hz, lowpass_hz, sfreq), channels
        self.split_by, self.split_seed = split_by, split_seed
        self.test_fraction, self.val_fraction = test_fraction, val_fraction
        self.test_subjects, self.mirror = test_subjects, mirror
        self.batch_size, self.num_workers = batch_size, num_workers
        self.cache = Cache(cache_dir)
        self.recordings: list[Recording] = []

    @abstractmethod
    def sources(self) -> Sequence[Source]:
        """The recordings, each subject's in time order."""

    def setup(self, stage: str | None = None) -> None:
        if self.recordings:
            return
        sources, recordings, hashes = self._load()
        self.layout = shared_layout(recordings, self.channels)
        self.protocol = self._protocol(recordings)
        trials = find_trials(recordings, [source.subject for source in sources], self.protocol)
        self.subjects = list(dict.fromkeys(trial.subject for trial in trials))
        for name in set(self.test_subjects or ()) - set(self.subjects):
            raise unknown("subject in data.test_subjects", name, self.subjects)
        test = {trial for trial in trials if sources[trial.run].is_test}
        if self.test_subjects:
            test = {trial for trial in trials if trial.subject in self.test_subjects}
        splits = divide(trials, test, self.split_by, self.test_fraction, self.val_fraction, self.split_seed)
        self.cuts = cut_windows(recordings, splits, self.subjects, self.protocol)
        self.recordings, self.digest = recordings, hash_of(self.cuts, *hashes)
        if self.mirror:
            self._mirrored(self.dataset("train"), self.layout.channels)  # fails now, and not in training

    def continuous(self, steps: Preprocessing) -> tuple[list[str], list[Recording]]:
        """In place of :meth:`setup`, for a detector: each recording's subject, and the recordings whole."""
        self.preprocessing = steps
        sources, self.recordings, _ = self._load()
        self.layout = shared_layout(self.recordings, self.channels)
        return [source.subject for source in sources], self.recordings

    def dataset(self, split: str, channels: Sequence[str] | None = None) -> Windows:
        """The ``train``, ``val`` or ``test`` windows, of the named channels or of all."""
        self.setup()
        return Windows(
            self.recordings, self.cuts[split], channels or self.layout.channels, self.protocol.n_times
        )

    def loader(
        self,
        split: str,
        channels: Sequence[str] | None = None,
        shuffle: bool = False,
        mirror: bool = True,
        shard: Shard = Shard(),  # noqa: B008
    ) -> DataLoader[Batch]:
        """Full random batches, or else every window once, subject by subject in time order."""
        windows = self.dataset(split, channels)
        batches: Any
        if shard.n_ranks > 1:
            batches = (ShuffledBatches if shuffle else SubjectBatches)(windows, self.batch_size, shard)
        elif shuffle:
            batches = BatchSampler(RandomSampler(windows), min(self.batch_size, len(windows)), drop_last=True)
        else:
            batches = list(windows.streams(self.batch_size))
        if shuffle and mirror and self.mirror:
            windows = self._mirrored(windows, channels or self.layout.channels)
        # With a generator of its own, a pass in order leaves the training's random numbers alone.
        generator = None if shuffle else torch.Generator()
        return DataLoader(windows, None, sampler=batches, num_workers=self.num_workers, generator=generator)

    def train_dataloader(self) -> DataLoader[Batch]:
        return self.loader("train", shuffle=True, shard=self._shard)

    def val_dataloader(self) -> DataLoader[Batch]:
        return self.loader("val", shard=self._shard)

    def test_dataloader(self) -> DataLoader[Batch]:
        return self.loader("test", shard=self._shard)

    @property
    def _shard(self) -> Shard:
        return Shard(self.trainer.global_rank, self.trainer.world_size) if self.trainer else Shard()

    @property
    def held_out(self) -> Unit:
        """The largest unit that the test set does not share with training."""
        units: list[Unit] = ["subject", "run", "trial"]
        groups = [
            [{cut.trial.group(unit) for cut in self.cuts[x]} for x in ("train", "test")] for unit in units
        ]
        return next(unit for unit, (train, test) in zip(units, groups, strict=True) if not train & test)

    def _mirrored(self, windows: Windows, channels: Sequence[str]) -> Windows:
        pair, classes = self.mirror or [], self.protocol.classes
        require(
            len(set(pair) & set(classes)) == len(pair) == 2,
            f"data.mirror must name two of the classes {classes}, got {pair}.",
        )
        opposite = [self.recordings[0].layout.mirrored(channel) or "" for channel in channels]
        alone = [channel for channel, partner in zip(channels, opposite, strict=True) if not partner]
        require(not alone, f"No channel lies opposite {', '.join(alone)}. Set data.mirror to null.")
        swap = dict(zip(pair, reversed(pair), strict=True))
        return MirroredWindows(windows, opposite, [classes.index(swap.get(name, name)) for name in classes])

    def _load(self) -> tuple[list[Source], list[Recording], list[str]]:
        """The sources without their copies, their preprocessed recordings, and a hash of each."""
        sources = self.sources()
        recordings = load_sources(sources, self.preprocessing, self.cache)
        kept = distinct(recordings)
        return [sources[i] for i in kept.values()], [recordings[i] for i in kept.values()], list(kept)

    def _protocol(self, recordings: Sequence[Recording]) -> Protocol:
        found = [event for recording in recordings for event in recording.events]
        events = class_events(found, self.events)
        window_s = self.window_s or median(e.duration_s for e in found if e.label in events) - self.start_s
        sfreq = recordings[0].sfreq
        require(
            self.window_s or window_s * sfreq > 1,
            "The annotations have no duration to take the window from. Set data.window_s.",
        )
        steps = replace(self.preprocessing, sfreq=sfreq)
        return Protocol(
            steps,
            sfreq,
            events,
            window_s,
            self.start_s,
            self.stride_s,
            self.montage,
            self.reject_uv,
            self.reading,
        )
