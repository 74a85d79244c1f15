"""Stored files: their format version, and writing them so that a crash never leaves half of one."""

import errno
import io
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from wesn.errors import InputError, require

FORMAT_VERSION = 1
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces ``path`` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield scratch
        scratch.replace(path)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise OSError(error.errno, f"No room to write {path}. Free some space, then run again") from error
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_tensors(path: Path, content: object) -> None:
    """``torch.save``, by way of memory because torch reports a full disk as an internal error."""
    import torch

    buffer = io.BytesIO()
    torch.save(content, buffer)
    with atomic(path) as scratch:
        scratch.write_bytes(buffer.getbuffer())


def check_format(version: object, source: str | Path) -> None:
    require(
        version == FORMAT_VERSION,
        f"{source} has format version {version}, and this wesn reads version {FORMAT_VERSION}. Upgrade wesn.",
    )


def require_no_way_out(folder: Path) -> None:
    """Refuse links in someone else's ``folder`` through which writing to it would land somewhere else."""
    for parent, folders, files in os.walk(folder):
        for path in (Path(parent, name) for name in (*folders, *files)):
            # Writing replaces a link to a file, so only logs and locks would be written through one.
            is_replaced = path.is_file() and not path.name.endswith((".log", ".lock"))
            if path.is_symlink() and not (is_replaced or path.resolve().is_relative_to(folder.resolve())):
                raise InputError(f"{path} is a link out of {folder}. If you trust it, add --trust_code.")
        folders[:] = [name for name in folders if name != "wandb"]  # whose client links to its own logs
