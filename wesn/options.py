"""Option parsing shared by every command."""

import re
from dataclasses import fields
from typing import Any, NoReturn

from jsonargparse import ArgumentParser

from wesn.errors import InputError
from wesn.network import Hardware


class Parser(ArgumentParser):
    """A parser whose mistakes are :class:`InputError`, without the page of usage text."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if not self.exit_on_error:  # jsonargparse's own inner parsers, whose errors it catches
            super().error(message, ex)
        message = re.sub(r"\s*\n\s*", " ", message)
        raise InputError(f"{message}\n`{self.prog} --help` lists the options.") from ex

    def add_hardware(self) -> None:
        """Add ``--hardware.preset`` and an override for each figure; see :func:`hardware_from`."""
        self.add_argument("--hardware.preset", type=str, default="thesis", help="Named hardware figures.")
        for field in fields(Hardware):
            kind = int | None if field.type is int else float | None
            self.add_argument(f"--hardware.{field.name}", type=kind, help="Replaces the preset's figure.")


def hardware_from(options: dict[str, Any]) -> Hardware:
    """The hardware that the parsed ``hardware`` group describes."""
    overrides = {key: value for key, value in options.items() if key != "preset" and value is not None}
    return Hardware.preset(options["preset"], **overrides)
