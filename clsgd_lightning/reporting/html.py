"""Self-contained pages. Everything that a template prints is escaped."""

import base64
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.formats.provenance import require_same_kind

_IN_EVERY_PAGE = b"dt, figcaption { color: #57606a; }"


@dataclass(frozen=True)
class Media:
    """A .png or .wav file, by name."""

    name: str
    caption: str
    content: bytes

    @property
    def is_sound(self) -> bool:
        return self.name.endswith(".wav")

    @property
    def uri(self) -> str:
        return f"data:{'audio/wav' if self.is_sound else 'image/png'};base64,{base64.b64encode(self.content).decode()}"


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = [
            "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip() for line in lines
        ]
        return "\n".join([self.title, *body])


def require_page_name(path: Path, option: str) -> None:
    """Refuses a name that is not a page's, or that another page than one of ours has."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise UserError(f"{option} must name an .html file, not {path}.")
    require_same_kind(path, "a report", _IN_EVERY_PAGE)


def write_page(path: Path, title: str, tables: list[Table], media: list[Media], **notes: Any) -> None:
    """notes: `facts` (a dict), `warning` and `settings` (text), each optional."""
    pages = Environment(loader=PackageLoader("clsgd_lightning.reporting"), autoescape=True, undefined=StrictUndefined)
    context: dict[str, Any] = {"facts": {}, "warning": None, "settings": None} | notes
    write_atomically(path, pages.get_template("page.html").render(title=title, tables=tables, media=media, **context))
