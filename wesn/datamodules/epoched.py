"""The defaults of data that is already cut into trials, whether it comes from files or from Python."""

from collections.abc import Sequence

from wesn.datamodules.base import WindowDataModule
from wesn.errors import require
from wesn.recordings import Recording


def fit_to_trials(data: WindowDataModule, recordings: Sequence[Recording], start_s: float | None) -> None:
    """Settle the options that ``data`` leaves open, so that each epoch is one window.

    ``start_s`` is what the user gave, and None means an epoch's first sample. If all the recordings are
    continuous, nothing changes.
    """
    spans = [(x, x.epoching.start_s, x.events[0].duration_s) for x in recordings if x.epoching and x.events]
    if not spans:
        return
    data.start_s = max(first_s for _, first_s, _ in spans) if start_s is None else start_s
    data.window_s = data.window_s or min(end_s for *_, end_s in spans) - data.start_s
    stop_s = data.start_s + data.window_s
    for trials, first_s, end_s in spans:
        slack_s = 0.5 / trials.sfreq
        require(
            first_s - slack_s < data.start_s < stop_s < end_s + slack_s,
            f"The trials of {trials.name} run from {first_s:g} to {end_s:g} s after their cue, "
            f"and the window from {data.start_s:g} to {stop_s:g} s. Change data.start_s or data.window_s.",
        )
    if len(spans) == len(recordings):  # then even a label such as "bad" is a class
        labels = sorted({event.label for recording in recordings for event in recording.events} - {"n/a"})
        data.events = data.events or {label: label for label in labels}
    if len(recordings) == 1 and data.split_by == "run":
        data.split_by = "trial"
