"""Preprocessed recordings on disk, opened as memory maps so that they need not fit in memory."""

import hashlib
import json
import os
from collections.abc import Callable
from functools import lru_cache
from glob import escape
from pathlib import Path
from typing import Any

import numpy as np

from wesn.files import atomic, write_text
from wesn.network import Layout
from wesn.recordings.recording import Event, Recording

_VERSION = 1  # raise it when reading or preprocessing gives other samples


class Cache:
    """A folder of entries, by default ``$WESN_CACHE`` or ``~/.cache/wesn``. It is safe to share or delete."""

    def __init__(self, folder: str | Path | None = None) -> None:
        default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "wesn"
        self.folder = Path(folder or os.environ.get("WESN_CACHE") or default).expanduser()

    def fetch(self, key: Any, compute: Callable[[], Recording]) -> Recording:
        """The recording stored under ``key``, computed first if it is absent or damaged."""
        digest = hashlib.sha256(repr((_VERSION, key)).encode()).hexdigest()[:32]
        entry = self.folder / f"{digest}.npy"
        try:
            return _open(entry)
        except (OSError, ValueError, KeyError, TypeError):
            _store(compute(), entry)
            _map.cache_clear()
            return _open(entry)


def fingerprint(path: Path) -> list[tuple[str, int, int, int]]:
    """What changes when a recording, or a companion file of the same stem, is edited."""
    path = path.resolve()
    files = sorted({path, *path.parent.glob(f"{escape(path.stem)}.*")})
    return [
        (str(f), f.stat().st_size, f.stat().st_mtime_ns, f.stat().st_ctime_ns) for f in files if f.exists()
    ]


class _StoredSignals:
    """Stands in for an array and maps its file on use: every live map holds one of few file descriptors."""

    def __init__(self, path: Path) -> None:
        self.path, self.shape = path, _map(path).shape

    def __getitem__(self, index: Any) -> np.ndarray:
        return _map(self.path)[index]


@lru_cache(maxsize=128)
def _map(path: Path) -> np.ndarray:
    return np.asarray(np.load(path, mmap_mode="r"))


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _store(recording: Recording, entry: Path) -> None:
    with atomic(entry) as scratch:
        np.save(scratch, recording.signals)
        checksum = _checksum(scratch)
    facts = {name: getattr(recording, name) for name in ("sfreq", "events", "gaps", "name")}
    facts |= {"layout": recording.layout.to_dict(), "checksum": checksum}
    write_text(entry.with_suffix(".json"), json.dumps(facts))


def _open(entry: Path) -> Recording:
    facts = json.loads(entry.with_suffix(".json").read_text(encoding="utf-8"))
    if facts["checksum"] != _checksum(entry):
        raise ValueError(f"{entry} is damaged")
    return Recording(
        _StoredSignals(entry),  # type: ignore[arg-type]
        facts["sfreq"],
        Layout.from_dict(facts["layout"]),
        tuple(Event(*event) for event in facts["events"]),
        tuple((start, stop) for start, stop in facts["gaps"]),
        facts["name"],
    )
