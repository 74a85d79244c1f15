"""Simulated motor imagery on MNE's spherical head model."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import mne
import numpy as np
from mne.bem import ConductorModel
from scipy import fft

from wesn.errors import require
from wesn.network.layout import Layout, Position, unit
from wesn.recordings.electrodes.positions import montage_positions, standard_positions
from wesn.recordings.recording import Event, Recording

_N_BACKGROUND_SOURCES = 100
_SOURCE_DEPTH = 0.75  # of the head's radius
_SOURCE_JITTER = 0.06  # between subjects, in radians
_RAMP_S = 0.25
_WEAKENED_SOURCE = {"left": 1, "right": 0}  # a hand's imagery quietens the opposite hemisphere


class GroundTruth(NamedTuple):
    """The two hand areas of one subject: under C3, then under C4."""

    positions_m: np.ndarray  # (2, 3), in the layout's coordinates
    patterns: np.ndarray  # (channels, 2), with a peak of one
    mu_hz: float


@dataclass(frozen=True)
class Simulator:
    """Simulates left against right hand: mu and beta rhythms that weaken opposite the cued hand.

    The rhythms lie over 1/f sources throughout the brain, and white sensor noise. Subjects differ in source
    positions and mu frequency.

    Args:
        montage: A name that MNE knows.
        sfreq: The sampling rate, in Hz.
        trial_s: The length of a trial, in seconds.
        rest_s: The rest before each trial, in seconds.
        rhythm_uv: The RMS of a rhythm, in microvolts.
        desynchronisation: The share of its amplitude that a rhythm loses during a trial.
        background_uv: The RMS of the background EEG, in microvolts.
        noise_uv: The RMS of the sensor noise, in microvolts.
        seed: With a subject's number, it fixes that subject's head.
    """

    montage: str = "biosemi64"
    sfreq: float = 160.0
    trial_s: float = 3.0
    rest_s: float = 1.0
    rhythm_uv: float = 10.0
    desynchronisation: float = 0.5
    background_uv: float = 15.0
    noise_uv: float = 2.0
    seed: int = 0

    def __post_init__(self) -> None:
        require(
            self.sfreq >= 64, f"The simulator needs at least 64 Hz for its beta rhythm, got {self.sfreq}."
        )
        require(
            self.trial_s > 0 and self.rest_s >= 0,
            "The simulator's trial_s must be positive, and its rest_s zero or more.",
        )
        require(
            0 <= self.desynchronisation <= 1,
            f"desynchronisation must be between 0 and 1, got {self.desynchronisation}.",
        )

    @property
    def layout(self) -> Layout:
        """The simulated cap."""
        positions = montage_positions(self.montage)
        return Layout(tuple(positions), dict(positions))

    def ground_truth(self, subject: int = 0) -> GroundTruth:
        """What was planted in one subject.

        Args:
            subject: The subject's number.

        Returns:
            The two hand areas' ``positions_m``, their scalp ``patterns``, and ``mu_hz``.
        """
        return _head(self.montage, self.seed, subject)[0]

    def recording(self, subject: int = 0, run: int = 0, n_trials: int = 30) -> Recording:
        """Simulate one recording of cued trials, labelled ``left`` and ``right`` in equal numbers.

        Args:
            subject: The subject's number.
            run: The recording's number. Each has other signals.
            n_trials: Trials of both classes together.

        Returns:
            The recording, in microvolts.
        """
        rng = np.random.default_rng([self.seed, subject, run, 1])
        truth, background_patterns = _head(self.montage, self.seed, subject)
        labels = rng.permutation(np.resize(list(_WEAKENED_SOURCE), n_trials))
        period_s = self.rest_s + self.trial_s
        events = tuple(Event(self.rest_s + i * period_s, self.trial_s, str(x)) for i, x in enumerate(labels))
        times = np.arange(round((n_trials * period_s + self.rest_s) * self.sfreq)) / self.sfreq
        hz = fft.rfftfreq(len(times), 1 / self.sfreq)

        envelopes = np.ones((2, len(times)))
        for onset_s, duration_s, label in events:
            ramp = np.minimum(times - onset_s, onset_s + duration_s + _RAMP_S - times) / _RAMP_S
            envelopes[_WEAKENED_SOURCE[label]] -= self.desynchronisation * ramp.clip(0, 1)
        peaks = np.exp(-0.5 * (hz - truth.mu_hz) ** 2) + 0.3 * np.exp(-0.125 * (hz - 2 * truth.mu_hz) ** 2)
        rhythms = envelopes * _coloured_noise(rng, 2, len(times), peaks)
        background = _coloured_noise(rng, _N_BACKGROUND_SOURCES, len(times), np.maximum(hz, 0.5) ** -0.5)

        signals = self.rhythm_uv * truth.patterns @ rhythms
        signals += self.background_uv * background_patterns @ background
        signals += self.noise_uv * rng.standard_normal(signals.shape)
        name = f"simulated subject {subject}, run {run}"
        return Recording(signals.astype(np.float32), self.sfreq, self.layout, events, name=name)


def _coloured_noise(
    rng: np.random.Generator, n_rows: int, n_times: int, amplitudes: np.ndarray
) -> np.ndarray:
    noise = fft.irfft(fft.rfft(rng.standard_normal((n_rows, n_times))) * amplitudes, n_times)
    return noise / noise.std(axis=1, keepdims=True)


@cache
def _head(montage: str, seed: int, subject: int) -> tuple[GroundTruth, np.ndarray]:
    """A subject's hand areas, and the (channels, sources) patterns of a background with unit power."""
    rng = np.random.default_rng([seed, subject])
    electrodes = montage_positions(montage)
    radius_m = Layout((), electrodes).radius_m
    hands = unit(np.array([standard_positions()[name] for name in ("C3", "C4")]))
    hands = unit(hands + _SOURCE_JITTER * rng.standard_normal((2, 3)))
    elsewhere, headings = unit(rng.standard_normal((2, _N_BACKGROUND_SOURCES, 3)))
    elsewhere *= rng.uniform(0.2, 1, (_N_BACKGROUND_SOURCES, 1)) ** (1 / 3)  # uniform in a thick shell
    positions_m = _SOURCE_DEPTH * radius_m * np.concatenate([hands, elsewhere])
    orientations = np.concatenate([hands, headings])

    gains = lead_field(electrodes, positions_m, orientations)

    patterns = gains[:, :2] / np.abs(gains[:, :2]).max(axis=0)
    background = gains[:, 2:] / np.sqrt((gains[:, 2:] ** 2).sum(axis=1).mean())
    return GroundTruth(positions_m[:2], patterns, float(rng.uniform(9, 12))), background


def lead_field(
    electrodes: dict[str, Position], positions_m: np.ndarray, orientations: np.ndarray
) -> np.ndarray:
    """The potential of each of the (sources, 3) dipoles at each electrode; shape (electrodes, sources)."""
    radius_m = Layout((), electrodes).radius_m
    with mne.use_log_level("error"):
        info = mne.create_info(list(electrodes), 100.0, "eeg")
        info.set_montage(mne.channels.make_dig_montage(electrodes, coord_frame="head"))
        sources = mne.setup_volume_source_space(pos={"rr": positions_m, "nn": orientations})
        forward = mne.make_forward_solution(info, None, sources, _sphere(radius_m), meg=False)
    return np.einsum("csx,sx->cs", forward["sol"]["data"].reshape(len(electrodes), -1, 3), orientations)


@cache
def _sphere(radius_m: float) -> ConductorModel:
    return mne.make_sphere_model((0.0, 0.0, 0.0), radius_m)
