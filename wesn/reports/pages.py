"""Rendering HTML pages that need no other file."""

import base64
import io
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from wesn.errors import require
from wesn.files import write_text

PAGE_DPI = 160


def embed(figure: Figure) -> str:
    """A figure as the ``src`` of an image."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=PAGE_DPI)
    return embed_png(buffer.getvalue())


def embed_png(content: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(content).decode()


def check_page_path(path: Path, mark: bytes, kind: str, overwrite: bool) -> None:
    require(
        path.suffix.lower() in (".html", ".htm"),
        f"--out is a web page; give a file name that ends in .html, not {path}.",
    )
    check_replaceable(path, mark, kind, overwrite)


def check_replaceable(path: Path, mark: bytes, kind: str, overwrite: bool) -> None:
    """An earlier file of this ``kind``, known by its ``mark``, may be replaced; any other only on request."""
    require(not path.is_dir(), f"{path} is a folder. Choose another --out.")
    if path.exists() and not overwrite:
        with path.open("rb") as file:
            require(
                mark in (start := file.read(2**16)) or not start,
                f"{path} exists and is not {kind}. Choose another --out, or pass --overwrite.",
            )


def write_page(path: Path, template: str, **values: Any) -> None:
    pages = Environment(loader=PackageLoader("wesn.reports"), autoescape=True, undefined=StrictUndefined)
    write_text(path, pages.get_template(template).render(**values))
