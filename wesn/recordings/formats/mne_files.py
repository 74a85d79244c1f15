"""The formats that MNE reads, continuous or in epochs."""

import logging
import re
import tempfile
import warnings
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import mne
import numpy as np

from wesn.errors import InputError, require
from wesn.recordings.formats.contents import Contents, Trace, check_size, end_to_end, note_cut_short
from wesn.recordings.formats.mne_readers import open_with_mne, stated
from wesn.recordings.recording import Event

log = logging.getLogger(__name__)

_SPLICES = ("boundary", "edge boundary", "new segment/")


def read_with_mne(path: Path, suffix: str, variable: str = "data") -> Contents:
    """``suffix`` is the format's, in lower case. ``variable`` is the name of a FieldTrip structure."""
    declares_types = suffix.startswith(".fif")
    try:
        with lower_case_alias(path) as alias, mne.use_log_level("critical"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they can quote the patient's fields
            header = path.read_text("latin-1") if suffix in (".vhdr", ".ahdr") else ""
            check_size(path, stated(header, "NumberOfChannels"))
            data = open_with_mne(alias, suffix, variable)
            if isinstance(data, mne.BaseEpochs):
                contents = from_mne_epochs(data, str(path), declares_types)
            else:
                contents = from_mne_raw(data, str(path), declares_types, _length(path, data, header))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # MNE's readers fail in many ways on a damaged file
        raise InputError(f"Cannot read {path}: {_cause(error, suffix)}") from None
    if suffix == ".mat":  # FieldTrip keeps the amplifier's unit, and MNE calls its untyped channels misc
        for trace in contents.traces:
            trace.unit, trace.type = "", None if trace.type == "misc" else trace.type
    if suffix == ".gdf":  # MNE takes every unit that it does not know for volts, such as one spelt with a mu
        for trace in contents.traces:
            trace.unit = "" if np.nanstd(trace.load()) > 1 else trace.unit
    return contents


def _length(path: Path, raw: mne.io.BaseRaw, header: str) -> int:
    """The samples to read, with a note if the file is cut short."""
    n_claimed, n_held = max(raw.n_times, stated(header, "DataPoints")), _readable_samples(raw)
    by_channel = re.search(r"(?im)^DataOrientation\s*=\s*VECTORIZED", header)
    require(
        n_held and not (by_channel and n_held < n_claimed),
        f"{path} is cut short of the {n_claimed:,} samples that its header claims. Copy it again.",
    )
    if n_held < n_claimed:
        note_cut_short(path, n_held / raw.info["sfreq"], n_claimed / raw.info["sfreq"])
    elif path.suffix.lower() == ".fif" and not _ends_in_a_closing_tag(path):
        log.warning("%s is cut short: it holds %g s.", path, n_held / raw.info["sfreq"])
    return n_held


def from_mne_raw(
    raw: mne.io.BaseRaw, name: str, declares_types: bool, n_times: int | None = None
) -> Contents:
    n_times = n_times or int(raw.n_times)
    traces = _traces(raw.info, name, n_times, partial(raw.get_data, stop=n_times), declares_types)
    notes = raw.annotations
    events = [
        Event(float(onset - raw.first_time), float(duration), str(label).strip())
        for onset, duration, label in zip(notes.onset, notes.duration, notes.description, strict=True)
    ]
    splices = sorted({event.onset_s for event in events if event.label.lower() in _SPLICES})
    pauses = [(time_s, 0.0) for time_s in splices if 0 < time_s < n_times / raw.info["sfreq"]]
    return Contents(traces, events, pauses, raw.info["meas_date"], first_sample=int(raw.first_samp))


def from_mne_epochs(epochs: mne.BaseEpochs, name: str, declares_types: bool) -> Contents:
    def joined(picks: list[int]) -> np.ndarray:
        return np.hstack(list(epochs.get_data(picks, verbose="error")))

    if not epochs.preload:  # loading would drop the bad epochs from the caller's object
        epochs = epochs.copy().drop_bad(verbose="error")
    require(len(epochs.events), f"No epoch is left in {name}. Its drop_log says why.")
    n_times, labels = len(epochs.times), {code: label for label, code in epochs.event_id.items()}
    traces = _traces(epochs.info, name, len(epochs.events) * n_times, joined, declares_types)
    return end_to_end(traces, n_times, [str(labels[code]) for code in epochs.events[:, 2]], epochs.tmin)


def _traces(
    info: mne.Info, name: str, n_times: int, get_data: Callable[[list[int]], np.ndarray], declares_types: bool
) -> list[Trace]:
    types = info.get_channel_types()
    picks = [index for index, kind in enumerate(types) if kind not in ("mag", "grad", "ref_meg")]
    check_size(name, len(picks), n_times)
    rows = dict(zip(picks, get_data(picks), strict=True)) if picks else {}
    traces = []
    for index, (channel, kind) in enumerate(zip(info["chs"], types, strict=True)):
        label, point = channel["ch_name"], channel["loc"][:3]
        trace = Trace(
            label, float(info["sfreq"]), n_times * (index in rows), partial(rows.__getitem__, index), "V"
        )
        trace.type = kind if declares_types or kind != "eeg" else None
        trace.position = point if np.isfinite(point).all() and point.any() else None
        trace.fault = "marked bad" if label in info["bads"] else ""
        traces.append(trace)
    return traces


def _readable_samples(raw: mne.io.BaseRaw) -> int:
    """How many of the samples that the header claims are there, found without loading them."""

    def is_absent(sample: int) -> bool:
        try:
            return not raw.get_data([0], sample, sample + 1).size
        except Exception:
            return True

    return (
        bisect_left(range(raw.n_times), True, key=is_absent)
        if is_absent(raw.n_times - 1)
        else int(raw.n_times)
    )


def _ends_in_a_closing_tag(path: Path) -> bool:
    """FIF states no length, but its last tag says that no other follows."""
    with path.open("rb") as file:
        file.seek(-16, 2)
        return file.read().endswith(b"\xff" * 4)


def _cause(error: Exception, suffix: str) -> str:
    # Other messages are not passed on, because a parser quotes the field that it failed on.
    if isinstance(error, OSError) and error.filename:
        return f"{Path(error.filename).name}: {error.strerror}. Keep all files of a recording together."
    if isinstance(error, FileNotFoundError) or "Split raw file" in str(error):
        return "a file that belongs to it is missing. Keep all files of a recording together."
    if isinstance(error, ImportError) or "pip install" in str(error):
        return f"its format needs another package. {error}"
    if isinstance(error, NotImplementedError):
        return f"MNE does not read this variant of the format. {error} Export it as EDF or FIF."
    return (
        f"MNE's reader of {suffix} files fails on it ({type(error).__name__}). Its header is invalid, "
        "or of a variant that MNE does not know. Export it again, as EDF or FIF if you can."
    )


@contextmanager
def lower_case_alias(path: Path) -> Iterator[Path]:
    """A path to the file with a lower-case extension, which several of MNE's readers need.

    If necessary, that is a link in a temporary folder, beside links to the file's neighbours.
    """

    def lowered(file: Path) -> str:
        return re.sub(r"(?i)(\.fif)?\.\w+$", lambda found: found[0].lower(), file.name)

    entries = list(path.absolute().parent.iterdir())
    names = {entry.name for entry in entries}
    if all(lowered(entry) in names for entry in entries if entry.stem.lower() == path.stem.lower()):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        links = {entry.name.lower(): entry for entry in entries} | {
            lowered(entry): entry for entry in entries
        }
        links |= {entry.name: entry for entry in entries} | {lowered(path): path.absolute()}
        for name, target in links.items():
            with suppress(FileExistsError):  # on a file system that ignores case
                (Path(folder) / name).symlink_to(target)
        yield Path(folder) / lowered(path)
