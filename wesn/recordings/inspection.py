"""What was understood of a recording, and what would stop a training on it."""

from collections import Counter
from pathlib import Path
from statistics import median
from typing import Any

from wesn.notes import collected_notes
from wesn.recordings.annotations.codes import class_labels
from wesn.recordings.options import ReadOptions
from wesn.recordings.reading import read_any
from wesn.recordings.recording import Recording

MIN_SFREQ = 20  # below this, a file holds summaries of the EEG, such as one snapshot a second
_DROPPED = ("duplicate", "dummy")


def inspect_recording(
    path: Path, montage: str | None = None, options: ReadOptions | None = None
) -> dict[str, Any]:
    """Plain values for JSON."""
    with collected_notes() as notes:
        recording = read_any(path, montage, options)
    layout = recording.layout
    return {
        "path": recording.name,
        "sfreq": recording.sfreq,
        "duration_s": recording.duration_s,
        "gaps": [list(gap) for gap in recording.gaps],
        "events": dict(sorted(Counter(event.label for event in recording.events).items())),
        "channels": [
            channel._asdict()
            | {
                "used": channel.used and not channel.fault,
                "has_position": channel.used
                and all(s in layout.positions for s in layout.sites(channel.name)),
            }
            for channel in recording.file_channels
            if channel.type not in _DROPPED
        ],
        "dropped": [
            {"original": c.original, "reason": c.type} for c in recording.file_channels if c.type in _DROPPED
        ],
        "notes": notes,
        "problems": _problems(recording),
    }


def _problems(recording: Recording) -> list[str]:
    """What stops a training with the default options, if this were the only recording."""
    problems = []
    if len(recording.faults) == len(recording.layout.channels):
        problems.append("It has no usable EEG channel. If some are EEG, name them in --data.channels.")
    if recording.sfreq < MIN_SFREQ:
        problems.append(f"{recording.sfreq:.3g} samples a second are too few for EEG. Export the raw signal.")
    labels = class_labels(recording.events)
    if len(labels) < 2:
        problems.append(
            f"A decoder needs events of two classes, and it has {len(labels)}. "
            "Add an events file or recordings with other classes, or name each recording's class with "
            "--data.label_from. For seizures or spikes, one is enough."
        )
    if cues := [event for event in recording.events if event.label in labels]:
        n_times = round(median(cue.duration_s for cue in cues) * recording.sfreq)
        starts = [(cue.label, round(cue.onset_s * recording.sfreq)) for cue in cues]
        fitting = {label for label, start in starts if recording.holds(start, start + n_times)}
        if n_times < 2:
            problems.append("The events have no duration to take the window from. Set --data.window_s.")
        elif cramped := [label for label in labels if label not in fitting]:
            problems.append(
                f"No window of {n_times / recording.sfreq:g} s fits after {', '.join(cramped)}, "
                "for a gap or the end. Shorten --data.window_s."
            )
    return problems
