"""Writes docs/api.md from the docstrings of the public names."""

import inspect
import pkgutil
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import clsgd_lightning

ROOT = Path(__file__).parents[1]
INTRODUCTION = """# Python API

These are the names in each folder's `__all__`, which later releases keep. `python scripts/api_page.py` writes this
page from the docstrings. The main names, and those for [extending](extending.md), are here in full. `help(name)` has
the parameters and an example of every other. The examples assume these names, `np`, `torch`, `Path` and `Trainer`.
"""


def public_names() -> dict[str, dict[str, Any]]:
    """By folder. A name that several export is listed under the first."""
    folders = [
        found.name for found in pkgutil.walk_packages(clsgd_lightning.__path__, "clsgd_lightning.") if found.ispkg
    ]
    listed: dict[str, dict[str, Any]] = {}
    for folder in ["clsgd_lightning", *folders]:
        module = import_module(folder)
        earlier = {name for names in listed.values() for name in names}
        listed[folder] = {name: getattr(module, name) for name in module.__all__ if name not in earlier}
    return {folder: names for folder, names in listed.items() if names}


def parameters_of(thing: Any) -> list[inspect.Parameter]:
    if inspect.isclass(thing) and issubclass(thing, BaseException):
        return []
    return list(inspect.signature(thing).parameters.values())


def as_markdown(docstring: str, in_full: bool) -> Iterator[str]:
    summary, *sections = re.split(r"\n\n(\w+)\n-+\n", docstring)
    yield re.sub(r"^(\w+): ", r"- `\1`: ", summary, flags=re.MULTILINE)
    for title, body in zip(sections[::2], sections[1::2], strict=True) if in_full else ():
        if title == "Examples":
            yield f"```pycon\n{body}\n```"
        elif title == "References":
            yield body
        else:
            entries = re.findall(r"^(\S.*)((?:\n .*)+)", body, re.MULTILINE)
            yield "\n".join([f"**{title}**\n", *(f"- `{name}`: {' '.join(text.split())}" for name, text in entries)])


def page() -> str:
    paragraphs = [INTRODUCTION.strip()]
    for_extending = re.findall(r"`(\w+)`", (ROOT / "docs" / "extending.md").read_text())
    for folder, names in public_names().items():
        paragraphs.append(f"## {folder}")
        for name, thing in names.items():
            plain = inspect.Signature([p.replace(annotation=p.empty) for p in parameters_of(thing)])
            in_full = folder == "clsgd_lightning" or name in for_extending
            paragraphs += [f"### {name}", f"`{name}{plain}`", *as_markdown(inspect.getdoc(thing), in_full)]
    return "\n\n".join(paragraphs) + "\n"


if __name__ == "__main__":
    (ROOT / "docs" / "api.md").write_text(page())
