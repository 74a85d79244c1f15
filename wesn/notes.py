"""How the package's notes reach the user of a command."""

import logging
import sys


class _Notes(logging.Handler):
    # Looks up stderr on each call, because progress bars redirect it while they run.
    def emit(self, record: logging.LogRecord) -> None:
        print(f"note: {record.getMessage()}", file=sys.stderr)


def show_notes() -> None:
    """Print what the package logs, on stderr."""
    logger = logging.getLogger("wesn")
    logger.handlers = [_Notes()]
    logger.setLevel(logging.INFO)
