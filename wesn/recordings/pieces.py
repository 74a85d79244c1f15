"""Reading a long recording in pieces, so that it need not fit in memory."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from itertools import count
from pathlib import Path

from wesn.notes import silenced
from wesn.recordings.assembly import assemble
from wesn.recordings.discovery import suffix_of
from wesn.recordings.formats import edf
from wesn.recordings.formats.signatures import first_bytes
from wesn.recordings.options import ReadOptions
from wesn.recordings.reading import read_recording
from wesn.recordings.recording import Recording
from wesn.recordings.side_files import apply_channels_table

_PIECE_BYTES = 2**23


def read_pieces(path: Path, montage: str | None, options: ReadOptions) -> Iterator[Recording]:
    """Consecutive pieces, without events, of a long continuous EDF or BDF file; any other file whole."""
    if not _is_long_and_continuous(path):
        yield read_recording(path, montage, options)
        return
    with silenced():
        n_values = sum(trace.n_times for trace in edf.read_edf(path, slice(1)).traces)
    step = math.ceil(_PIECE_BYTES / (2 * max(n_values, 1)))
    for first in count(0, step):
        with silenced() if first else nullcontext():  # every piece would repeat the first one's notes
            contents = edf.read_edf(path, slice(first, first + step))
            if first and not any(trace.n_times for trace in contents.traces):
                return
            apply_channels_table(path, contents.traces)
            piece = assemble(replace(contents, events=[]), str(path), montage, options, {})
        options = replace(options, unit=options.unit or "uV")  # the only unit that is ever guessed
        yield piece


def _is_long_and_continuous(path: Path) -> bool:
    if suffix_of(path) not in edf.SUFFIXES or path.stat().st_size <= _PIECE_BYTES:
        return False
    return first_bytes(path, 197)[195:] != b"+D"  # the end of EDF+D, which marks a file with pauses
