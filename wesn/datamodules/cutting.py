"""From annotations to classes and trials, and from split trials to windows."""

import logging
from bisect import bisect_right
from collections.abc import Iterator, Sequence

from wesn.datamodules.splits import Trial
from wesn.datamodules.windows import Cut
from wesn.errors import require, unknown
from wesn.recordings import Event, Recording
from wesn.recordings.annotations.codes import class_labels
from wesn.recordings.protocol import Protocol

log = logging.getLogger(__name__)


def class_events(found: Sequence[Event], named: dict[str, str] | None) -> dict[str, str]:
    """The class of each annotation that is a cue: those ``named``, or else each as a class of its own."""
    labels = sorted({event.label for event in found})
    events = {str(label): str(name) for label, name in (named or {}).items()}
    events = events or {label: label for label in class_labels(found)}
    if not named and (codes := [label for label in labels if label.isdecimal() and label not in events]):
        log.info("The codes %s have a standard meaning, and are not classes.", ", ".join(codes))
    if not named and len({label.lower() for label in events}) < len(events):
        log.warning("Some of the classes %s differ only in case. data.events can merge them.", list(events))
    for label, name in list(events.items()):
        parts = [own for own in labels if own.rpartition("/")[0] == label]  # as BIDS's trial_type/value
        if label not in labels:  # as MNE's tags, and BrainVision's Stimulus/S  1
            parts = parts or [own for own in labels if label in own.split("/")]
        events = dict.fromkeys(parts, name) | events
        if label not in labels and not parts:
            raise unknown("annotation in data.events", label, labels)
    require(
        len(set(events.values())) > 1,
        f"Training needs annotations of at least two classes, and the recordings have {list(events)}. "
        "Annotate each trial with its class, and check data.events.",
    )
    return events


def find_trials(recordings: Sequence[Recording], subjects: Sequence[str], protocol: Protocol) -> list[Trial]:
    """Every cue that has at least one usable window."""
    trials, n_cues = [], 0
    for run, (recording, subject) in enumerate(zip(recordings, subjects, strict=True)):
        cues = protocol.cues(recording)
        n_cues += len(cues)
        if not cues:
            log.warning("%s has no annotation of a class, so it is not used.", recording.name)
        for index, cue in enumerate(cues):
            if any(True for _ in _usable_starts(recording, cue, protocol)):
                trials.append(Trial(subject, run, index, protocol.events[cue.label]))
    require(trials, f"No {protocol.window_s:g} s window fits in the recordings. Shorten data.window_s.")
    if len(trials) < n_cues:
        log.warning(
            "%d of %d trials are left out: they touch a gap, a stretch marked bad or the recording's end%s.",
            n_cues - len(trials),
            n_cues,
            ", or reach data.reject_uv" if protocol.reject_uv else "",
        )
    return trials


def cut_windows(
    recordings: Sequence[Recording], splits: dict[str, list[Trial]], subjects: list[str], protocol: Protocol
) -> dict[str, list[Cut]]:
    """The windows of each split. Of two that overlap, test is kept over val, and val over train."""
    cues, classes = [protocol.cues(recording) for recording in recordings], protocol.classes
    taken: list[list[int]] = [[] for _ in recordings]  # sorted starts, per recording

    def overlaps(cut: Cut) -> bool:
        starts = taken[cut.trial.run]
        following = bisect_right(starts, cut.start - protocol.n_times)
        return following < len(starts) and starts[following] < cut.start + protocol.n_times

    result: dict[str, list[Cut]] = {}
    for split in (name for name in ("test", "val", "train") if name in splits):
        cuts = [
            Cut(trial, start, classes.index(trial.label), subjects.index(trial.subject))
            for trial in splits[split]
            for start in _usable_starts(recordings[trial.run], cues[trial.run][trial.cue], protocol)
        ]
        kept = [cut for cut in cuts if not overlaps(cut)]
        if len(kept) < len(cuts):
            log.warning("%d %s windows overlap held-out ones and are left out.", len(cuts) - len(kept), split)
        require(kept, f"The {split} set is empty. Add trials, or change data.split_by or data.window_s.")
        result[split] = sorted(kept, key=Cut.order)
        for cut in result[split]:
            taken[cut.trial.run].append(cut.start)
        taken = [sorted(starts) for starts in taken]

    absent = sorted(set(classes) - {cut.trial.label for cut in result["train"]})
    require(not absent, f"No training trial has the class {', '.join(absent)}. Add some, or set data.events.")
    return result


def _usable_starts(recording: Recording, cue: Event, protocol: Protocol) -> Iterator[int]:
    bad = [e for e in recording.bad_events if not (recording.epoching and e.label in protocol.events)]
    for window in protocol.cued_windows(recording, cue):
        start_s = window.start / protocol.sfreq
        spoilt = any(
            start_s < e.onset_s + e.duration_s and e.onset_s < start_s + protocol.window_s for e in bad
        )
        if window.complete and (not spoilt or cue in bad):
            stop = window.start + protocol.n_times
            if (
                not protocol.reject_uv
                or abs(recording.signals[:, window.start : stop]).max() < protocol.reject_uv
            ):
                yield window.start
