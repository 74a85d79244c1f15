"""The package's exceptions, and the checks that raise the one for bad input."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches

BRAINDECODE_REMEDY = "braindecode imports torchaudio, whose build must match torch's: install both from PyPI."


class InputError(ValueError):
    """Bad input. The message names the file or option, the cause and the remedy."""


class UnimportableClass(InputError):
    """A stored network needs a class that only the program which trained it had."""


class Unsupported(Exception):
    """The export cannot trace this, or cannot tell which device runs it."""


def unknown(what: str, name: str, known: Iterable[str], listed: bool = True) -> InputError:
    """The error for a name that is not among ``known``, with the nearest one suggested."""
    choices = sorted(known)
    nearest = get_close_matches(name, choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listing = f" Choose from: {', '.join(choices)}." if listed and len(choices) <= 30 else ""
    return InputError(f"Unknown {what} {name!r}.{hint}{listing}")


def require(condition: object, message: str) -> None:
    """Raise :class:`InputError` with ``message`` unless ``condition`` holds."""
    if not condition:
        raise InputError(message)


def require_known(what: str, name: object, known: Collection[str]) -> None:
    """Raise :func:`unknown`'s error unless ``name`` is among ``known``."""
    if not isinstance(name, str) or name not in known:
        raise unknown(what, str(name), known)
