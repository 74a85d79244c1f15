"""Reading a recording from a file."""

import logging
from pathlib import Path

import mne
import numpy as np

from wesn.errors import InputError, require
from wesn.network import Layout
from wesn.recordings.labels import is_eeg, normalise
from wesn.recordings.positions import montage_positions, on_sphere, place, standard_positions
from wesn.recordings.recording import Event, Recording

log = logging.getLogger(__name__)

_MIN_PADDING_S = 0.1
_PLAUSIBLE_UV = (0.05, 5000)


def read_recording(path: str | Path, montage: str | None = None) -> Recording:
    """The EEG channels and annotations of a file.

    Positions come from ``montage`` (a name that MNE knows), else from the file, else from the labels.
    """
    path = Path(path)
    require(path.exists(), f"{path} does not exist. Check the path.")
    _refuse_discontinuous_edf(path)
    try:
        raw = mne.io.read_raw(path, preload=True, verbose="error")
    except Exception as error:  # MNE's readers fail in many ways on a damaged file
        raise InputError(f"Cannot read {path}: {error}. Repair or convert it, or move it away.") from error
    return from_raw(raw, str(path), montage)


def from_raw(raw: mne.io.BaseRaw, name: str = "recording", montage: str | None = None) -> Recording:
    """The EEG channels and annotations of an MNE ``Raw``, without the channels marked bad."""
    picks: dict[str, int] = {}
    for index in mne.pick_types(raw.info, eeg=True):
        label = raw.ch_names[index]
        if is_eeg(label) and picks.setdefault(normalise(label), index) != index:
            log.warning("%s has %s twice; the first is used.", name, normalise(label))
    require(picks, f"{name} has no EEG channel among {', '.join(raw.ch_names)}. Check the channel types.")

    sfreq = float(raw.info["sfreq"])
    signals = (raw.get_data(list(picks.values())) * 1e6).astype(np.float32)
    gaps = _blank_gaps(signals, sfreq)
    typical_uv = np.median(signals.std(axis=1))
    if not _PLAUSIBLE_UV[0] < typical_uv < _PLAUSIBLE_UV[1]:
        log.warning("%s has a typical amplitude of %.3g uV; check the unit in its header.", name, typical_uv)

    notes = raw.annotations
    events = tuple(
        Event(float(onset - raw.first_time), float(duration), str(label).strip())
        for onset, duration, label in zip(notes.onset, notes.duration, notes.description, strict=True)
    )
    return Recording(signals, sfreq, _layout(raw, picks, montage), events, gaps, name)


def _layout(raw: mne.io.BaseRaw, picks: dict[str, int], montage: str | None) -> Layout:
    if montage:
        known = {normalise(name): position for name, position in montage_positions(montage).items()}
        return place(list(picks), known)
    # A bipolar channel's stored position is only one of its ends.
    stored = {
        name: raw.info["chs"][index]["loc"][:3] for name, index in picks.items() if name.count("-") != 1
    }
    stored = {name: point for name, point in stored.items() if np.isfinite(point).all() and point.any()}
    return place(list(picks), standard_positions() | (on_sphere(stored) if stored else {}))


def _blank_gaps(signals: np.ndarray, sfreq: float) -> tuple[tuple[float, float], ...]:
    """Set non-finite samples to zero in place, and return them and any zero padding as gaps."""
    broken = ~np.isfinite(signals).all(axis=0)
    signals[:, broken] = 0
    edges = np.flatnonzero(np.diff(~signals.any(axis=0), prepend=False, append=False)).reshape(-1, 2)
    return tuple(
        (start / sfreq, stop / sfreq)
        for start, stop in edges.tolist()
        if stop - start >= _MIN_PADDING_S * sfreq or broken[start:stop].any()
    )


def _refuse_discontinuous_edf(path: Path) -> None:
    # MNE joins the records of such a file and leaves its events where they were.
    if path.suffix.lower() in (".edf", ".bdf"):
        with path.open("rb") as file:
            kind = file.read(197)[192:]
        require(
            kind not in (b"EDF+D", b"BDF+D"),
            f"{path} is discontinuous (EDF+D), so its events would be misaligned. Convert it to EDF+C files.",
        )
