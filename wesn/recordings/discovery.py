"""Finding the recordings in a folder, and whose they are."""

import re
from pathlib import Path

from wesn.errors import require

SUFFIXES = (".edf", ".bdf", ".gdf", ".vhdr", ".set", ".cnt", ".fif", ".fif.gz")
_SUBJECT = re.compile(r"(?<![a-z])(sub(?:ject)?[-_]?\d+|sub-[a-z0-9]+|s\d{3}(?=r\d\d))", re.IGNORECASE)


def find_recordings(path: str | Path) -> list[Path]:
    """The recordings under a folder in natural order (run2 before run10), or the one file named."""
    path = Path(path).expanduser()
    require(path.exists(), f"{path} does not exist. Give a recording, or a folder of recordings.")
    if path.is_file():
        return [path]
    found = [file for file in _visible_files(path, set()) if file.name.lower().endswith(SUFFIXES)]
    require(found, f"{path} holds no recordings. Give a folder with {', '.join(SUFFIXES)} files.")
    return sorted(found, key=natural_order)


def subject_of(path: Path) -> str:
    """``sub-01``, ``subject1`` or PhysioNet's ``S001`` from the path; else the name of the file's folder."""
    path = path.absolute()
    for part in reversed(path.parts[-4:]):
        if match := _SUBJECT.search(part):
            return match.group()
    return path.parent.name


def natural_order(path: Path) -> list[str]:
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]


def _visible_files(folder: Path, seen: set[Path]) -> list[Path]:
    # Unlike rglob, this follows links to folders, which is how people assemble subsets of a data set.
    if folder.resolve() in seen:
        return []
    seen.add(folder.resolve())
    entries = [entry for entry in sorted(folder.iterdir()) if not entry.name.startswith(".")]
    return [
        file for entry in entries for file in (_visible_files(entry, seen) if entry.is_dir() else [entry])
    ]
