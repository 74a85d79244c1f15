"""Simulated recordings whose only events are blinks."""

import mne

from wesn.recordings import EventSimulator

QUIET = {"seizures_per_hour": 0, "chewing_per_hour": 0, "movements_per_hour": 0, "sfreq": 128}


def blinking(duration_s=60, **options):
    """A recording, and the blinks that are in it."""
    simulator = EventSimulator(**QUIET | options)
    return simulator.recording(0, 0, duration_s), simulator.recording(0, 0, duration_s, ["blink"]).signals


def as_raw(recording, first_samp=0):
    info = mne.create_info(list(recording.layout.channels), recording.sfreq, "eeg")
    raw = mne.io.RawArray(recording.signals * 1e-6, info, first_samp, verbose="error")
    return raw.set_annotations(
        mne.Annotations(*zip(*recording.events, strict=True)) if recording.events else None
    )
