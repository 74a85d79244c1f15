"""Bringing recordings together: the channels that they share, and which are copies."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import replace

from wesn.errors import require, require_known
from wesn.network import Layout
from wesn.recordings import Recording
from wesn.recordings.electrodes.labels import normalise

log = logging.getLogger(__name__)

_SAMPLES_COMPARED = 256  # per channel, to tell recordings apart


def shared_layout(recordings: Sequence[Recording], channels: Sequence[str] | None) -> Layout:
    """The named ``channels``, or else those that are sound in every recording."""
    seen = list(dict.fromkeys(name for recording in recordings for name in recording.layout.channels))
    shared = [name for name in seen if all(name in recording.layout.channels for recording in recordings)]
    named = [name if name in shared else normalise(name) for name in channels or []]
    for name in named:
        require_known("channel (every recording must have it)", name, shared)
    require(shared, "The recordings have no channel in common. Train on recordings from one cap.")
    if not channels and shared != seen:
        absent = ", ".join(name for name in seen if name not in shared)
        log.warning("Some recordings lack %s, so no node uses them.", absent)
    faulty = {name for recording in recordings for name in recording.faults}
    sound = [name for name in shared if name not in faulty]
    require(
        named or sound,
        "Every channel is flat or saturated in some recording; the notes above say where. "
        "Move those recordings away, or name the channels to use in data.channels.",
    )
    if not named and sound != shared:
        spoilt = ", ".join(name for name in shared if name in faulty)
        log.warning("No node uses %s: flat or saturated. Name them in data.channels to use them.", spoilt)
    best_placed = max(
        (recording.layout for recording in recordings), key=lambda x: len(x.positions.keys() & shared)
    )
    return replace(best_placed, channels=tuple(dict.fromkeys(named or sound)))


def distinct(recordings: Sequence[Recording]) -> dict[str, int]:
    """The index of each distinct recording, by the hash of its content.

    Copies are left out, because one could be tested on while its original is trained on.
    """
    first: dict[str, int] = {}
    for index, recording in enumerate(recordings):
        if (original := first.setdefault(_content(recording), index)) != index:
            log.warning("%s is a copy of %s, so it is left out.", recording.name, recordings[original].name)
    return first


def _content(recording: Recording) -> str:
    stride = 1 + recording.signals.shape[1] // _SAMPLES_COMPARED
    return hash_of(recording.signals[:, ::stride].tobytes(), recording.events)


def hash_of(*parts: object) -> str:
    return hashlib.sha256(
        b"".join(x if isinstance(x, bytes) else repr(x).encode() for x in parts)
    ).hexdigest()
