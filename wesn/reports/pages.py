"""Rendering HTML pages that need no other file."""

import base64
import io
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from wesn.files import write_text


def embed(figure: Figure) -> str:
    """A figure as the ``src`` of an image."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=160)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def write_page(path: Path, template: str, **values: Any) -> None:
    pages = Environment(loader=PackageLoader("wesn.reports"), autoescape=True, undefined=StrictUndefined)
    write_text(path, pages.get_template(template).render(**values))
