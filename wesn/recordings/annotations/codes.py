"""Event labels with a standard meaning: recorders' marks, and the codes of GDF, which OpenViBE extends."""

from collections.abc import Collection, Iterable, Sequence

from wesn.recordings.recording import Event


def _codes(*numbers: int) -> set[str]:
    return set(map(str, numbers))


REJECTED = "BAD_rejected trial"
UNKNOWN_CUE = "783"
_TRIAL_START, _REJECTION, _RUN_START = "768", "1023", "32766"
_CLASS_CUES = _codes(*range(769, 781))  # left hand, right hand, feet, tongue, ...
_CUES = {*_CLASS_CUES, UNKNOWN_CUE}
# With feedback, beep, cross and the end of a trial.
_BOOKKEEPING = {_TRIAL_START, _REJECTION, _RUN_START, *_codes(781, 785, 786, 800)}
_OPENVIBE_CUES = _codes(*range(33024, 33056), 33285, 33286)  # its numbered labels, target and non-target
_OPENVIBE_BOOKKEEPING = _codes(*range(32769, 32785), *range(33281, 33285))  # starts, stops and beeps
_END_BIT = 0x8000  # on a GDF code, it marks that event's end
_FIRST_STANDARD_CODE = 256  # those below are the user's own
_MARKS: tuple[str, ...] = ("bad", "edge", "boundary", "new segment", "comment/", "syncstatus/", "n/a")
_MARKS += ("record start", "recording start", "recording end")
_MARKS_AMONG_SLEEP_STAGES = ("lights o", "sleep stage ?", "movement time")


def class_labels(events: Iterable[Event]) -> list[str]:
    """The labels that are classes by default: all but the marks that recorders and editors leave."""
    labels = {event.label for event in events}
    is_sleep = any(label.lower().startswith("sleep stage") for label in labels)
    marks = _MARKS + _MARKS_AMONG_SLEEP_STAGES * is_sleep
    return sorted(label for label in labels - _standard_codes(labels) if not label.lower().startswith(marks))


def rejected_trials(events: Sequence[Event], duration_s: float) -> list[Event]:
    """A bad stretch over each trial that GDF's code 1023 rejects. ``events`` are in time order."""
    if _REJECTION not in _standard_codes({event.label for event in events}):
        return []
    starts_s = [event.onset_s for event in events if event.label == _TRIAL_START]
    cues_s = [event.onset_s for event in events if event.label in _CUES]
    spans = []
    for mark in (event for event in events if event.label == _REJECTION):
        start_s = max((t for t in starts_s if t <= mark.onset_s), default=mark.onset_s)
        cue_s = min((t for t in cues_s if t >= start_s), default=start_s)
        end_s = min((t for t in (*starts_s, *cues_s) if t > cue_s), default=duration_s)
        if mark.onset_s + mark.duration_s > cue_s and mark.duration_s > 1:  # many files give it no length
            end_s = min(end_s, mark.onset_s + mark.duration_s)
        spans.append(Event(start_s, end_s - start_s, REJECTED))
    return spans


def gdf_cue(class_number: int) -> str:
    """The code of the cue for GDF's class 1, 2, ...: left hand, right hand, feet, tongue."""
    return str(int(_TRIAL_START) + class_number)


def with_unknown_cue(labels: Collection[str]) -> list[str]:
    """The cues at which to predict: ``labels``, and with GDF's class cues also its cue of unknown class."""
    return [*labels, UNKNOWN_CUE] if _CLASS_CUES.intersection(labels) else list(labels)


def with_true_labels(events: Sequence[Event], classes: Sequence[int]) -> list[Event] | None:
    """Events whose unknown cues have the codes of ``classes`` (1, 2, ...); None unless each cue has one."""
    cues = [index for index, event in enumerate(events) if event.label in _CUES]
    if len(cues) != len(classes):
        return None
    codes = dict(zip(cues, map(gdf_cue, classes), strict=True))
    return [e._replace(label=codes[i]) if e.label == UNKNOWN_CUE else e for i, e in enumerate(events)]


def _standard_codes(labels: set[str]) -> set[str]:
    """The standard codes that are not classes. A lone one may be the user's own, so two must occur."""
    bookkeeping = labels & _BOOKKEEPING
    if labels & _CUES and bookkeeping:
        return {x for x in labels - _CLASS_CUES if x.isdecimal() and int(x) >= _FIRST_STANDARD_CODE}
    if labels & _OPENVIBE_CUES and labels & _OPENVIBE_BOOKKEEPING:
        return bookkeeping | (labels & _OPENVIBE_BOOKKEEPING)
    if _TRIAL_START in labels and len(bookkeeping) > 1:
        return bookkeeping | {label for label in labels if label.isdecimal() and int(label) >= _END_BIT}
    return labels & {_RUN_START}
