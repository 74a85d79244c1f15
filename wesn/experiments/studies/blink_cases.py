"""Recordings to remove blinks from: as they were recorded, or clean EEG with a known blink added."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import signal

from wesn.filters.blink_filters import removal_scores_db
from wesn.filters.blink_times import AFTER_S, BEFORE_S, band_pass, blink_mask
from wesn.recordings import Recording

MIN_BLINKS, MIN_CLEAN_S = 10, 30.0
BLINK_UV, _CALM_UV = 120.0, 50.0  # at Fpz, from 1 to 10 Hz
_MARGIN_S, _MIN_STRETCH_S, _FADE_S = 0.4, 1.0, 0.1
_BLINK_EVERY_S, _BLINK_LOWPASS_HZ = 5.0, 15.0


class Case(NamedTuple):
    """A recording, the samples of its blinks and, if it is known, their signal."""

    recording: Recording
    in_blink: np.ndarray
    blinks: np.ndarray | None = None

    def scores_db(
        self, removed: np.ndarray, band_hz: tuple[float, float] | None = None
    ) -> tuple[float, float]:
        """SER and ARR, within a band or with only the mean taken away."""
        signals, whole = self.recording.signals, [(0, len(self.in_blink))]
        if self.blinks is not None:
            return removal_scores_db(signals, removed, self.in_blink, self.blinks)
        pair = [signals - signals.mean(1, keepdims=True), removed]
        signals, removed = (
            band_pass(x, self.recording.sfreq, whole, band_hz) if band_hz else x for x in pair
        )
        return removal_scores_db(signals, removed, self.in_blink)


@dataclass(frozen=True)
class AddedBlinks:
    """``clean`` EEG, and the ``blinks`` (channels, time) to add to it (Somers and Bertrand 2016, III-C)."""

    clean: Recording
    blinks: np.ndarray
    peaks: np.ndarray

    @property
    def snr_db(self) -> float:
        """The power of the blinks at their own size over that of the clean EEG, at Fp1."""
        row = self.clean.rows(["Fp1"])
        return float(
            10 * np.log10(np.square(self.blinks[row]).mean() / np.square(self.clean.signals[row]).mean())
        )

    def case(self, gain_db: float = 0.0) -> Case:
        blinks = self.blinks * np.float32(10 ** (gain_db / 20))
        in_blink = blink_mask(self.peaks, self.clean.sfreq, blinks.shape[1])
        return Case(replace(self.clean, signals=self.clean.signals + blinks), in_blink, blinks)


def recorded_blinks(recording: Recording) -> Case | None:
    """Scored around the large peaks at Fpz, which no method is told of. None if there are too few."""
    peaks = _large_peaks(recording)
    in_blink = blink_mask(peaks, recording.sfreq, recording.signals.shape[1])
    return Case(recording, in_blink) if len(peaks) >= MIN_BLINKS else None


def added_blinks(recordings: Sequence[Recording], duration_s: float, seed: int) -> AddedBlinks | None:
    """One subject's mean blink, every 5 s on average, and up to ``duration_s`` of its EEG between blinks.

    To clean the EEG by ICA would empty the blink's own direction, where any method then finds it with ease.
    None if the subject has too few blinks, or too little EEG without them.
    """
    first, sfreq = recordings[0], recordings[0].sfreq
    clean = _joined(
        [x for recording in recordings for x in _calm_stretches(recording)], round(_FADE_S * sfreq)
    )
    clean, blink = clean[:, : round(duration_s * sfreq)], _mean_blink(recordings)
    if blink is None or clean.shape[1] < MIN_CLEAN_S * sfreq:
        return None
    period, length = round(_BLINK_EVERY_S * sfreq), blink.shape[1]
    starts = period * np.arange(clean.shape[1] // period)
    starts += np.random.default_rng(seed).integers(period - length, size=len(starts))
    blinks = np.zeros_like(clean)
    for start in starts:
        blinks[:, start : start + length] = blink
    recording = Recording(clean, sfreq, first.layout, name=f"{first.name} with added blinks")
    return AddedBlinks(recording, blinks, starts + round(BEFORE_S * sfreq))


def _forehead(recording: Recording) -> np.ndarray:
    return band_pass(recording.signals[recording.rows(["Fpz"])], recording.sfreq, recording.segments())[0]


def _large_peaks(recording: Recording) -> np.ndarray:
    return signal.find_peaks(_forehead(recording), BLINK_UV, distance=0.3 * recording.sfreq)[0]


def _mean_blink(recordings: Sequence[Recording]) -> np.ndarray | None:
    """One source: a pattern times a smooth course that starts and ends at zero; (channels, time)."""
    sfreq = recordings[0].sfreq
    before, after = round(BEFORE_S * sfreq), round(AFTER_S * sfreq)
    epochs = [
        x.signals[:, peak - before : peak + after]
        for x in recordings
        for peak in _large_peaks(x)
        if x.holds(peak - before, peak + after)
    ]
    if len(epochs) < MIN_BLINKS:
        return None
    lowpass = signal.butter(4, _BLINK_LOWPASS_HZ, fs=sfreq, output="sos")
    mean = signal.sosfiltfilt(lowpass, np.mean(epochs, axis=0, dtype=float))
    mean -= np.linspace(mean[:, 0], mean[:, -1], mean.shape[1], axis=1)
    patterns, sizes, courses = np.linalg.svd(mean, full_matrices=False)
    return sizes[0] * np.outer(patterns[:, 0], courses[0])


def _calm_stretches(recording: Recording) -> list[np.ndarray]:
    """Those well clear of any excursion at the forehead, each without its own offset and slope."""
    loud = np.abs(_forehead(recording)) > _CALM_UV
    calm = np.convolve(loud, np.ones(2 * round(_MARGIN_S * recording.sfreq) + 1), "same") == 0
    return [
        signal.detrend(recording.signals[:, start:stop])
        for start, stop in recording.segments_within(calm)
        if stop - start >= _MIN_STRETCH_S * recording.sfreq
    ]


def _joined(stretches: Sequence[np.ndarray], n_fade: int) -> np.ndarray:
    """End to end, fading into each other at constant power, as a step would be an artefact of its own."""
    if not stretches:
        return np.zeros((0, 0), np.float32)
    rise = np.sin(np.linspace(0, np.pi / 2, n_fade))
    parts = [stretches[0]]
    for stretch in stretches[1:]:
        last = parts.pop()
        seam = last[:, -n_fade:] * rise[::-1] + stretch[:, :n_fade] * rise
        parts += [last[:, :-n_fade], seam, stretch[:, n_fade:]]
    return np.concatenate(parts, axis=1, dtype=np.float32)
