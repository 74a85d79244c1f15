"""A recording's file with some of its EEG subtracted, in the form that FIF or EDF takes."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path

import mne
import numpy as np

from wesn.errors import InputError, require
from wesn.recordings.annotations.stimulus import stimulus_events
from wesn.recordings.discovery import suffix_of
from wesn.recordings.formats import edf
from wesn.recordings.formats.contents import Contents
from wesn.recordings.formats.mne_files import lower_case_alias
from wesn.recordings.formats.mne_readers import open_with_mne
from wesn.recordings.options import ReadOptions, microvolts_per
from wesn.recordings.preprocessing import resample
from wesn.recordings.recording import Recording

log = logging.getLogger(__name__)

_VOLTAGES = ("eeg", "eog", "ecg", "emg")
_MNE_TYPES = (*_VOLTAGES, "stim", "resp")
_HEADER_FIELDS = ("meas_date", "subject_info", "highpass", "lowpass")
_FIF_YEARS = range(1902, 2038)


class FileCopy:
    """``removed`` has a row for each of the recording's, in the microvolts that the file states."""

    def __init__(
        self,
        source: Path,
        contents: Contents,
        recording: Recording,
        removed: np.ndarray,
        options: ReadOptions,
    ) -> None:
        self.source, self.contents, self.recording, self.options = source, contents, recording, options
        self.removed = removed

    def write(self, out: Path) -> None:
        if out.suffix != ".edf":
            raw = self._raw()
            if (started := raw.info["meas_date"]) and started.year not in _FIF_YEARS:  # as anonymisers write
                log.warning("FIF cannot hold the recording's date, so that goes into its description.")
                raw.info["description"] = f"{raw.info['description'] or ''} Started {started}".strip()
                raw.set_meas_date(None)
            raw.save(out, fmt="double" if raw.orig_format in ("double", "int") else "single")
        elif not self._patch_edf(out):
            self._export_edf(out)

    def _patch_edf(self, out: Path) -> bool:
        """From EDF to EDF the header, rates, pauses and all untouched samples can stay as they are."""
        import edfio

        if suffix_of(self.source) not in (".edf", ".rec"):
            return False
        try:
            file = edfio.read_edf(self.source, lazy_load_data=False, header_encoding="latin-1")
            signals = [signal for signal in file.signals if signal.samples_per_data_record]
            if [len(signal.digital) for signal in signals] != [
                trace.n_times for trace in self.contents.traces
            ]:
                return False
            for index, removed in self._changes():
                values = signals[index].data - removed
                fits = (
                    signals[index].physical_min <= values.min()
                    and values.max() <= signals[index].physical_max
                )
                signals[index].update_data(values, keep_physical_range=fits)
            if side_events := self._side_events():
                if not file.reserved.startswith("EDF+C"):  # only a continuous EDF+ file can take more
                    return False
                file.add_annotations([edfio.EdfAnnotation(*event) for event in side_events])
            file.write(out)
        except (ValueError, ArithmeticError, LookupError):  # a header that only our own reader forgives
            return False
        return True

    def _export_edf(self, out: Path) -> None:
        raw = self._raw()
        require(
            np.isfinite(raw.get_data()).all(),
            f"{self.source} has missing samples (NaN), which EDF cannot hold. Write a .fif file.",
        )
        sfreq = raw.info["sfreq"]
        require(sfreq >= 1, f"EDF's records do not fit the {sfreq:g} Hz of {self.source}. Write a .fif file.")
        if n_padded := -raw.n_times % int(sfreq):
            log.warning("EDF holds whole records, so the end of %s may be padded. FIF is exact.", out.name)
        if n_padded and sfreq % 1:  # MNE pads only at a whole rate
            padding = np.repeat(raw.get_data(start=raw.n_times - 1), n_padded, axis=1)
            notes = raw.annotations + mne.Annotations(
                raw.first_time + raw.n_times / sfreq,
                n_padded / sfreq,
                "BAD_ACQ_SKIP",
                raw.annotations.orig_time,
            )
            raw = mne.io.RawArray(np.hstack([raw.get_data(), padding]), raw.info, raw.first_samp)
            raw.annotations.append(notes.onset, notes.duration, notes.description)
        try:
            raw.export(out, physical_range="channelwise", overwrite=True)
        except (ValueError, RuntimeError, OverflowError) as error:
            raise InputError(
                f"{self.source} does not fit EDF's header, which takes short ASCII labels and fields, "
                "and dates from 1985. Write a .fif file."
            ) from error

    def _raw(self) -> mne.io.BaseRaw:
        raw, events = self._mne_raw(), self._side_events()
        if raw is None:
            raw, events = self._raw_of_traces(), [*self.contents.events, *events, *self._pauses()]
        else:
            for index, removed in self._changes():
                raw[index] = raw.get_data([index]) - removed
        bad = {trace.label for trace in self.contents.traces if trace.fault == "marked bad"}
        raw.info["bads"] = [name for name in raw.ch_names if name in bad]
        for onset_s, duration_s, label in events:
            raw.annotations.append(onset_s + raw.first_time, duration_s, label)
        return raw

    def _mne_raw(self) -> mne.io.BaseRaw | None:
        """The file as MNE holds it, with all its metadata, if that is also how it was read."""
        if suffix_of(self.source) in (*edf.SUFFIXES, ".mat"):  # MNE does not know their units as we do
            return None
        with suppress(Exception), lower_case_alias(self.source) as alias:
            raw, traces = open_with_mne(alias, suffix_of(self.source)), self.contents.traces
            if isinstance(raw, mne.io.BaseRaw) and raw.ch_names == [trace.label for trace in traces]:
                return raw.crop(0, raw.times[max(trace.n_times for trace in traces) - 1]).load_data()
        return None

    def _raw_of_traces(self) -> mne.io.BaseRaw:
        traces, channels = self.contents.traces, self.recording.file_channels
        kept = [index for index, trace in enumerate(traces) if trace.n_times]
        sfreq, n_times = max(trace.sfreq for trace in traces), max(trace.n_times for trace in traces)
        if slower := [trace.label for trace in traces if trace.sfreq != sfreq]:
            log.warning("The copy has one rate, so %s are resampled to %g Hz.", ", ".join(slower), sfreq)
        if lost := [t.label for t in traces if not t.n_times and t.type != "stim"]:
            log.warning("The copy lacks %s, which are not read as signals.", ", ".join(lost))
        stored, changes = self._stored(sfreq, n_times), dict(self._changes())
        data = np.zeros((len(kept), stored[-1] + 1))
        types = [channels[index].type if channels[index].type in _MNE_TYPES else "misc" for index in kept]
        for row, index, kind in zip(data, kept, types, strict=True):
            values = np.asarray(traces[index].load(), float) - changes.get(index, 0)
            if kind in _VOLTAGES or (kind != "stim" and microvolts_per(traces[index].unit)):
                values *= 1e-6 * self._unit_uv(index)
            row[stored] = _stretched(values, n_times, hold=kind == "stim")
        info = mne.create_info([traces[index].label for index in kept], sfreq, types)
        if suffix_of(self.source) in edf.SUFFIXES:
            with (
                suppress(Exception),
                lower_case_alias(self.source) as alias,
            ):  # MNE decodes the header's fields
                stated = mne.io.read_raw(alias, encoding="latin1").info
                with info._unlock():
                    info.update({key: stated[key] for key in _HEADER_FIELDS})
        raw = mne.io.RawArray(data, info)
        raw.orig_format = "single"
        return raw

    def _pauses(self) -> list[tuple[float, float, str]]:
        marks, delay_s = [], 0.0
        for end_s, length_s in self.contents.pauses:
            marks.append((end_s + delay_s, length_s, "BAD_gap" if length_s else "EDGE boundary"))
            delay_s += length_s
        return marks

    def _changes(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each changed trace's index, and what to subtract from it, in its own unit and at its own rate."""
        used = [index for index, channel in enumerate(self.recording.file_channels) if channel.used]
        traces, sfreq = self.contents.traces, self.recording.sfreq
        stored = self._stored(sfreq, max(trace.n_times for trace in traces if trace.sfreq == sfreq))
        for index, row in zip(used, self.removed, strict=True):
            if row.any():
                yield (
                    index,
                    _stretched(row[stored].astype(float), traces[index].n_times) / self._unit_uv(index),
                )

    def _stored(self, sfreq: float, n_times: int) -> np.ndarray:
        """Where each of a trace's samples lies on the clock, which also counts the pauses."""
        ends_s, lengths_s = np.reshape(self.contents.pauses, (-1, 2)).T
        delays, samples = np.rint(np.r_[0, lengths_s.cumsum() * sfreq]).astype(int), np.arange(n_times)
        return samples + delays[np.searchsorted(np.rint(ends_s * sfreq), samples, side="right")]

    def _unit_uv(self, index: int) -> float:
        return (
            microvolts_per(self.contents.traces[index].unit) or microvolts_per(self.options.unit or "") or 1
        )

    def _side_events(self) -> list[tuple[float, float, str]]:
        """The events that came from side files. The copy must hold them itself, as it has no side files."""
        channels = zip(self.contents.traces, self.recording.file_channels, strict=True)
        triggers = stimulus_events([trace for trace, c in channels if c.type == "stim"], self.recording.name)
        own = {(e.onset_s, e.label) for e in (*self.contents.events, *self.contents.on_clock(triggers))}
        return [event for event in self.recording.events if (event.onset_s, event.label) not in own]


def _stretched(values: np.ndarray, n_times: int, hold: bool = False) -> np.ndarray:
    if hold or len(values) == n_times:
        return values[np.arange(n_times) * len(values) // n_times]
    result = resample(values[None], Fraction(n_times, len(values)).limit_denominator(10_000))[0, :n_times]
    return np.pad(result, (0, n_times - len(result)), "edge")
