"""Causal filtering, which a node can do on its own channels as the samples arrive."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from wesn.errors import require
from wesn.recordings.recording import Recording

_ORDER = 3
_OPERATIONS_PER_FILTER = 2 * _ORDER + 1


def resample(signals: np.ndarray, ratio: Fraction) -> np.ndarray:
    """``signals`` (channels, time) at ``ratio`` times their rate, without delay."""
    from scipy import signal  # takes a second to import, which reading a file should not wait for

    offset = signals[:, :1]  # resampling would turn a large offset into ripple
    up, down = ratio.numerator, ratio.denominator
    return offset + signal.resample_poly(signals - offset, up, down, axis=1, padtype="edge")


@dataclass(frozen=True)
class Preprocessing:
    """Resampling to ``sfreq``, then third-order Butterworth filters run forwards only.

    Resampling stands in for recording at that rate, so it alone is free of delay and not causal.
    """

    highpass_hz: float | None = None
    lowpass_hz: float | None = None
    sfreq: float | None = None

    def __post_init__(self) -> None:
        for name in ("highpass_hz", "lowpass_hz", "sfreq"):
            value = getattr(self, name)
            require(value is None or value > 0, f"data.{name} must be positive or null, got {value}.")
        require(
            (self.highpass_hz or 0) < (self.lowpass_hz or np.inf),
            f"data.highpass_hz ({self.highpass_hz}) must be under data.lowpass_hz ({self.lowpass_hz}).",
        )

    def sections(self, sfreq: float) -> np.ndarray:
        """The filters as second-order sections; shape (n_sections, 6)."""
        from scipy import signal

        sections = [np.empty((0, 6))]
        for kind, cutoff_hz in (("highpass", self.highpass_hz), ("lowpass", self.lowpass_hz)):
            if cutoff_hz:
                require(
                    cutoff_hz < sfreq / 2,
                    f"data.{kind}_hz is {cutoff_hz:g}; it must be under half the rate of {sfreq:g} Hz.",
                )
                sections.append(signal.butter(_ORDER, cutoff_hz, kind, fs=sfreq, output="sos"))
        return np.concatenate(sections)

    def operations_per_sample(self) -> int:
        n_filters = bool(self.highpass_hz) + bool(self.lowpass_hz)
        return n_filters * _OPERATIONS_PER_FILTER

    def __call__(self, recording: Recording) -> Recording:
        from scipy import signal

        sfreq = self.sfreq or recording.sfreq
        ratio = Fraction(sfreq / recording.sfreq).limit_denominator(10_000)
        sections = self.sections(sfreq)
        n_channels, n_times = recording.signals.shape
        result = np.zeros((n_channels, round(n_times * ratio)), dtype=np.float32)
        for start, stop in recording.segments():
            segment = recording.signals[:, start:stop].astype(np.float64)
            if ratio != 1:
                segment = resample(segment, ratio)
            if len(sections):
                # Starting from the first sample's steady state keeps an electrode's offset from ringing.
                state = signal.sosfilt_zi(sections)[:, None] * segment[None, :, :1]
                segment = signal.sosfilt(sections, segment, zi=state)[0]
            target = result[:, round(start * ratio) : round(stop * ratio)]
            n_shared = min(target.shape[1], segment.shape[1])
            target[:, :n_shared] = segment[:, :n_shared]
        return replace(recording, signals=result, sfreq=sfreq)
