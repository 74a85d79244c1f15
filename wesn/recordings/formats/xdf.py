"""XDF, as LabRecorder writes it: one stream of EEG, with the marker streams on its clock."""

import logging
import re
from pathlib import Path
from typing import Any

import numpy as np

from wesn.errors import InputError, require
from wesn.notes import silenced
from wesn.recordings.annotations.stimulus import events_from_labels
from wesn.recordings.electrodes.labels import normalise, sensor_type
from wesn.recordings.formats.contents import Contents, Trace, check_size
from wesn.recordings.formats.devices import unnamed_traces
from wesn.recordings.formats.timestamps import lasting_jumps
from wesn.recordings.options import ReadOptions
from wesn.recordings.recording import Event

log = logging.getLogger(__name__)

Stream = dict[str, Any]
_MIN_DROPOUT_S = 0.04  # and it must stand out from the jitter of the stamps
_RATE_TOLERANCE = 0.02
_MARKER_TYPE = re.compile("marker|event|trigger|stim", re.IGNORECASE)


def read_xdf(path: Path, options: ReadOptions) -> Contents:
    import pyxdf

    try:
        with silenced("pyxdf", logging.CRITICAL):
            # pyxdf applies the clock offsets. Its own smoothing would spread a dropout of under 500 samples.
            streams = [x for x in pyxdf.load_xdf(path, dejitter_timestamps=False)[0] if len(x["time_stamps"])]
    except MemoryError:
        raise
    except Exception as error:  # its parser fails in many ways
        raise InputError(
            f"Cannot read {path}: its XDF is cut short or damaged ({type(error).__name__}). Copy it again."
        ) from None
    eeg = _eeg_stream(path, streams, options)
    if "footer" not in eeg:
        log.warning("%s was not closed by its recorder, so its end may be missing.", path)
    samples, described = eeg["time_series"], _channels(eeg)
    check_size(path, *samples.shape[::-1])
    sfreq, stamps_s, pauses_s = _clock(path, eeg)
    labels = [_text(channel, "label") for channel in described]
    if len(labels) == samples.shape[1] and all(labels):
        traces = [
            Trace.of(label, sfreq, values, _text(x, "unit"), sensor_type(_text(x, "type") or "eeg"))
            for label, values, x in zip(labels, samples.T, described, strict=True)
        ]
    else:
        traces = unnamed_traces(path, samples.T, sfreq, _text((described or [{}])[0], "unit"), options)

    # A marker goes to the sample that has its time, so the drift of the amplifier's clock does not move it.
    delays_s = np.bincount(list(pauses_s), list(pauses_s.values()), len(stamps_s)).cumsum()
    drift_s = np.arange(len(stamps_s)) / sfreq + delays_s - stamps_s
    events = [
        Event(round(stamp_s + float(np.interp(stamp_s, stamps_s, drift_s)), 6), 0.0, label)
        for stream in streams
        if _holds_markers(stream)
        for stamp_s, label in _markers(stream)
    ]
    return Contents(traces, events, [(at / sfreq, length_s) for at, length_s in pauses_s.items()])


def _eeg_stream(path: Path, streams: list[Stream], options: ReadOptions) -> Stream:
    """Of several, the one with most of the channels asked for, and then the one with most channels."""

    def merit(stream: Stream) -> tuple[int, int]:
        names = {normalise(_text(channel, "label")) for channel in _channels(stream)}
        return len(names.intersection(map(normalise, options.eeg_channels))), stream["time_series"].shape[1]

    signals = [x for x in streams if not _holds_markers(x) and _text(x["info"], "channel_format") != "string"]
    signals = [x for x in signals if len(x["time_stamps"]) > 1]
    typed = [x for x in signals if re.search("e[ex]g", _text(x["info"], "type"), re.IGNORECASE)]
    listed = ", ".join(f"{_text(x['info'], 'name')} ({_text(x['info'], 'type')})" for x in streams)
    require(
        typed or len(signals) == 1,
        f"{path} has no stream of the type EEG with samples, but {listed or 'none'}. Record that stream too.",
    )
    chosen = max(typed or signals, key=merit)
    if len(typed) > 1:
        log.warning(
            "%s has the streams %s, and %s is read. To read another, name its channels with --eeg_channels "
            "(--data.channels in training).",
            *(path, listed, _text(chosen["info"], "name")),
        )
    return chosen


def _clock(path: Path, stream: Stream) -> tuple[float, np.ndarray, dict[int, float]]:
    """The rate, the stamps without their jitter, and each pause by the index of the sample after it."""
    stamps_s = np.array(stream["time_stamps"], dtype=float)
    jumps_s = lasting_jumps(stamps_s, _MIN_DROPOUT_S)
    n_samples, span_s = 0, 0.0
    for part in np.split(stamps_s, list(jumps_s)):
        if len(part) > 1:
            index = np.arange(len(part))
            part[:] = np.polyval(np.polyfit(index, part - part[0], 1), index) + part[0]
            n_samples, span_s = n_samples + len(part) - 1, span_s + part[-1] - part[0]
    require(span_s > 0, f"{path}: the time stamps of its EEG do not advance. Record it again.")
    sfreq, measured = _nominal_rate(stream), float(f"{n_samples / span_s:.6g}")
    if abs(sfreq / measured - 1) > _RATE_TOLERANCE:
        log.warning("%s states %g Hz, and is read at the %g Hz that its stamps show.", path, sfreq, measured)
        sfreq = measured
    if any(length_s < 0 for length_s in jumps_s.values()):
        log.warning(
            "%s: the time stamps of its EEG go back, so markers near that time may be misplaced.", path
        )
    pauses_s = {at: max(float(stamps_s[at] - stamps_s[at - 1] - 1 / sfreq), 0.0) for at in jumps_s}
    return sfreq, np.maximum.accumulate(stamps_s), pauses_s


def _holds_markers(stream: Stream) -> bool:
    is_irregular_text = _text(stream["info"], "channel_format") == "string" and not _nominal_rate(stream)
    return is_irregular_text or bool(_MARKER_TYPE.search(_text(stream["info"], "type")))


def _nominal_rate(stream: Stream) -> float:
    """In Hz; 0 for a stream that sends when something happens."""
    return float(_text(stream["info"], "nominal_srate") or 0)


def _markers(stream: Stream) -> list[tuple[float, str]]:
    """Each marker's stamp and label, from its stream's first channel."""
    values = [row[0] for row in stream["time_series"]]
    labels = [value.strip() if isinstance(value, str) else f"{value:.10g}" for value in values]
    stamps_s = stream["time_stamps"].tolist()
    if _nominal_rate(stream) and not isinstance(values[0], str):  # a trigger line
        changes = events_from_labels([x if x != "0" else "" for x in labels], np.arange(len(labels)), 1.0)
        return [(stamps_s[int(event.onset_s)], event.label) for event in changes]
    return [(stamp_s, label) for stamp_s, label in zip(stamps_s, labels, strict=True) if label]


def _channels(stream: Stream) -> list[dict[str, Any]]:
    return [
        channel or {} for channel in _first(_first(stream["info"], "desc"), "channels").get("channel", [])
    ]


def _first(element: dict[str, Any], tag: str) -> Any:
    """pyxdf gives XML as dicts of lists, with None for an empty element."""
    return (element.get(tag) or [None])[0] or {}


def _text(element: dict[str, Any], tag: str) -> str:
    return str(_first(element, tag) or "").strip()
