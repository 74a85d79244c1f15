"""The notes that the package logs: showing them, keeping them to show again, and hiding them."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager


class _Notes(logging.Handler):
    # Looks up stderr on each call, because progress bars redirect it while they run.
    def emit(self, record: logging.LogRecord) -> None:
        print(f"note: {record.getMessage()}", file=sys.stderr)


def show_notes() -> None:
    """Print what the package logs, on stderr."""
    logger = logging.getLogger("wesn")
    logger.handlers = [_Notes()]
    logger.setLevel(logging.INFO)


class _Collector(logging.Handler):
    def __init__(self, is_only_handler: bool) -> None:
        super().__init__()
        self.notes: list[str] = []
        # Python prints warnings itself only while there is no handler, so adding this one would hide them.
        self.fallback = logging.lastResort if is_only_handler else None

    def emit(self, record: logging.LogRecord) -> None:
        self.notes.append(record.getMessage())
        if self.fallback and record.levelno >= self.fallback.level:
            self.fallback.handle(record)


@contextmanager
def collected_notes() -> Iterator[list[str]]:
    """A list that gains every note that is logged inside the block. The notes are still shown."""
    logger = logging.getLogger("wesn")
    logger.addHandler(collector := _Collector(not logger.hasHandlers()))
    try:
        yield collector.notes
    finally:
        logger.removeHandler(collector)


@contextmanager
def silenced(package: str = "wesn", below: int = logging.ERROR) -> Iterator[None]:
    """Hide the notes of work that is only tried out or repeated, or those of another ``package``."""
    logger = logging.getLogger(package)
    level = logger.level
    logger.setLevel(below)
    try:
        yield
    finally:
        logger.setLevel(level)
