"""Simulated ambulatory EEG: seizures, spikes and artefacts over a 1/f background."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from wesn.errors import require, require_known, unknown
from wesn.network import Layout
from wesn.recordings.electrodes.positions import montage_positions, place, standard_positions
from wesn.recordings.recording import Event, Recording
from wesn.recordings.simulation.event_sources import KINDS, Subject, background_spectrum, draw_subject

TEN_TWENTY = (
    *("Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "T7", "C3", "Cz"),
    *("C4", "T8", "P7", "P3", "Pz", "P4", "P8", "O1", "O2"),
)
_PARTS = ("background", *KINDS)
_BLOCK_SAMPLES, _OVERLAP_SAMPLES = 8192, 256
_SPACING_S = 0.5  # at least, between two events of a kind
_AMPLITUDE_SPREAD = 0.25  # of the logarithm, between events; half of it between subjects


@dataclass(frozen=True)
class EventSimulator:
    """Simulates ambulatory EEG with annotated seizures, spikes and artefacts, on a spherical head.

    The labels are ``sz``, ``spike``, ``blink``, ``chewing`` and ``movement``. A recording holds the number of
    each that its length implies, rounded. Different kinds may overlap. A spike peaks a fifth into its
    annotation.

    Args:
        montage: A name that MNE knows, or 10-05 labels, which may be bipolar.
        sfreq: The sampling rate, in Hz.
        seizures_per_hour: How often an absence seizure occurs.
        spikes_per_hour: How often a focal spike occurs.
        blinks_per_hour: How often the subject blinks.
        chewing_per_hour: How often a bout of chewing occurs.
        movements_per_hour: How often loose electrodes move.
        seizure_uv: A seizure's typical peak on the scalp, in microvolts.
        spike_uv: A spike's typical peak, in microvolts.
        blink_uv: A blink's typical peak, in microvolts.
        chewing_uv: The typical peak of chewing, in microvolts.
        movement_uv: A movement's typical peak, in microvolts.
        background_uv: The RMS of the background EEG, in microvolts.
        noise_uv: The RMS of the sensor noise, in microvolts.
        seed: With a subject's number, it fixes that subject's head.
    """

    montage: str | Sequence[str] = TEN_TWENTY
    sfreq: float = 200.0
    seizures_per_hour: float = 2.0
    spikes_per_hour: float = 0.0
    blinks_per_hour: float = 600.0
    chewing_per_hour: float = 4.0
    movements_per_hour: float = 12.0
    seizure_uv: float = 200.0
    spike_uv: float = 120.0
    blink_uv: float = 250.0
    chewing_uv: float = 300.0
    movement_uv: float = 400.0
    background_uv: float = 15.0
    noise_uv: float = 2.0
    seed: int = 0
    _subjects: dict[int, Subject] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        require(self.sfreq >= 64, f"The simulator needs at least 64 Hz for its spikes, got {self.sfreq}.")
        for name, value in vars(self).items():
            if name.endswith(("_per_hour", "_uv", "seed")):
                require(0 <= value < np.inf, f"The simulator's {name} must be zero or more, got {value}.")
        layout = self.layout
        require(layout.channels, "The simulator's montage is empty. Name a montage, or some electrodes.")
        for site in (site for channel in layout.channels for site in layout.sites(channel)):
            if site not in layout.positions:
                raise unknown("electrode", site, standard_positions())

    @property
    def layout(self) -> Layout:
        """The simulated cap."""
        if isinstance(self.montage, str):
            return place(list(montage_positions(self.montage)), montage_positions(self.montage))
        return place(self.montage, standard_positions())

    def ground_truth(self, subject: int = 0) -> Subject:
        """What was planted in one subject.

        Args:
            subject: The subject's number.

        Returns:
            The scalp ``patterns`` of each label, the spikes' ``focus``, and ``seizure_hz``.
        """
        if subject not in self._subjects:
            self._subjects[subject] = draw_subject(self.layout, np.random.default_rng([self.seed, subject]))
        return self._subjects[subject]

    def events(self, subject: int = 0, run: int = 0, duration_s: float = 600.0) -> tuple[Event, ...]:
        """The annotations of a recording, without its signals.

        Args:
            subject: The subject's number.
            run: The recording's number. Each has other signals and events.
            duration_s: Its length, in seconds.

        Returns:
            The events in time order.
        """
        require(1 <= duration_s < np.inf, f"Simulate at least one second, got duration_s={duration_s}.")
        events = []
        for label, (per_hour, _) in self._settings().items():
            rng = self._rng(subject, run, label, 0)
            lengths_s = rng.uniform(*KINDS[label].durations_s, round(per_hour * duration_s / 3600))
            if label in ("blink", "spike"):
                lengths_s *= self.ground_truth(subject).tempo
            taken_s = np.cumsum([_SPACING_S, *(lengths_s + _SPACING_S)])
            require(
                taken_s[-1] <= duration_s,
                f"{len(lengths_s)} events of kind {label} do not fit in {duration_s:g} s. Lower their rate.",
            )
            onsets_s = np.sort(rng.uniform(0, duration_s - taken_s[-1], len(lengths_s))) + taken_s[:-1]
            on_samples = np.round(np.column_stack([onsets_s, lengths_s]) * self.sfreq) / self.sfreq
            events += [Event(onset_s, length_s, label) for onset_s, length_s in on_samples.tolist()]
        return tuple(sorted(events))

    def recording(
        self, subject: int = 0, run: int = 0, duration_s: float = 600.0, parts: Collection[str] = _PARTS
    ) -> Recording:
        """Simulate one recording.

        Args:
            subject: The subject's number.
            run: The recording's number. Each has other signals and events.
            duration_s: Its length, in seconds.
            parts: The labels to include, and ``"background"``. The parts add up to the whole.

        Returns:
            The recording, in microvolts.
        """
        events = tuple(event for event in self.events(subject, run, duration_s) if event.label in parts)
        signals = np.empty((len(self.layout.channels), round(duration_s * self.sfreq)), np.float32)
        start = 0
        for chunk in self.chunks(subject, run, duration_s, parts=parts):
            signals[:, start : start + chunk.shape[1]] = chunk
            start += chunk.shape[1]
        return Recording(
            signals, self.sfreq, self.layout, events, name=f"simulated subject {subject}, run {run}"
        )

    def chunks(
        self,
        subject: int = 0,
        run: int = 0,
        duration_s: float = 600.0,
        chunk_s: float = 600.0,
        parts: Collection[str] = _PARTS,
    ) -> Iterator[np.ndarray]:
        """Simulate the signals of :meth:`recording` piece by piece, so that a whole day fits in memory.

        Args:
            subject: The subject's number.
            run: The recording's number.
            duration_s: Its length, in seconds.
            chunk_s: The length of a piece, in seconds. It changes no sample.
            parts: The labels to include, and ``"background"``.

        Yields:
            Microvolts, shape (channels, time).
        """
        for part in parts:
            require_known("part", part, _PARTS)
        require(chunk_s * self.sfreq >= 1, f"chunk_s must hold at least one sample, got {chunk_s}.")
        events = [event for event in self.events(subject, run, duration_s) if event.label in parts]
        spans = np.round(np.array([event[:2] for event in events]).reshape(-1, 2).cumsum(1) * self.sfreq)
        n_times, step = round(duration_s * self.sfreq), round(chunk_s * self.sfreq)
        hop, n_channels = _BLOCK_SAMPLES - _OVERLAP_SAMPLES, len(self.layout.channels)
        mixing = self._background_mixing(subject)
        for start in range(0, n_times, step):
            stop = min(start + step, n_times)
            chunk = np.zeros((n_channels, stop - start), np.float32)
            if "background" in parts:
                for block in range(start // hop, (stop + _OVERLAP_SAMPLES - 1) // hop + 1):
                    at = block * hop - _OVERLAP_SAMPLES - start
                    _add(chunk, self._background(subject, run, block, mixing), at)
            for index in np.flatnonzero((spans[:, 0] < stop) & (spans[:, 1] > start)):
                _add(chunk, self._event(subject, run, events[index]), int(spans[index, 0]) - start)
            yield chunk

    def _settings(self) -> dict[str, tuple[float, float]]:
        return {
            "sz": (self.seizures_per_hour, self.seizure_uv),
            "chewing": (self.chewing_per_hour, self.chewing_uv),
            "movement": (self.movements_per_hour, self.movement_uv),
            "spike": (self.spikes_per_hour, self.spike_uv),
            "blink": (self.blinks_per_hour, self.blink_uv),
        }

    def _rng(self, subject: int, run: int, part: str, index: int) -> np.random.Generator:
        """Each block and event has its own stream, so any stretch can be made without those before it."""
        return np.random.default_rng([self.seed, subject, run, 1 + _PARTS.index(part), index])

    def _event(self, subject: int, run: int, event: Event) -> np.ndarray:
        truth = self.ground_truth(subject)
        rng = self._rng(subject, run, event.label, 2 + round(event.onset_s * self.sfreq))
        times = np.arange(round(event.duration_s * self.sfreq)) / self.sfreq
        course = KINDS[event.label].course(times, event.duration_s, truth, rng)
        own = self._rng(subject, 0, event.label, 1).lognormal(0, _AMPLITUDE_SPREAD / 2)
        amplitude_uv = self._settings()[event.label][1] * own * rng.lognormal(0, _AMPLITUDE_SPREAD)
        return (amplitude_uv * truth.patterns[event.label] @ course).astype(np.float32)

    def _background_mixing(self, subject: int) -> np.ndarray:
        """The background's covariance from as few sources as the channels can tell apart."""
        vectors, gains, _ = np.linalg.svd(self.ground_truth(subject).patterns["background"], False)
        signs = np.sign(vectors[np.abs(vectors).argmax(0), range(len(gains))])  # LAPACK builds differ in them
        return (self.background_uv * vectors * signs * gains).astype(np.float32)

    def _background(self, subject: int, run: int, block: int, mixing: np.ndarray) -> np.ndarray:
        rng = self._rng(subject, run, "background", block)
        amplitudes = background_spectrum(_BLOCK_SAMPLES, self.sfreq, self.ground_truth(subject).alpha_hz)
        spectrum = rng.standard_normal((mixing.shape[1], 2 * len(amplitudes)), np.float32).view(np.complex64)
        signals = mixing @ fft.irfft(spectrum * amplitudes)
        signals += self.noise_uv * rng.standard_normal(signals.shape, np.float32)
        fade = np.sin(np.linspace(0, np.pi / 2, _OVERLAP_SAMPLES))  # the powers of two blocks add up to one
        signals[:, :_OVERLAP_SAMPLES] *= fade
        signals[:, -_OVERLAP_SAMPLES:] *= fade[::-1]
        return signals


def _add(chunk: np.ndarray, piece: np.ndarray, at: int) -> None:
    first, last = max(at, 0), min(at + piece.shape[1], chunk.shape[1])
    chunk[:, first:last] += piece[:, first - at : last - at]
