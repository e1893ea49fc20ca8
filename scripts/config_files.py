"""Writes the files of conf/ that hold defaults, from the schema and the classes that declare them."""

import inspect
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

from clsgd_lightning import schema
from clsgd_lightning.priors.networks import ConditionalNetwork, ReluNetwork
from clsgd_lightning.sketching.fourier import frequencies
from clsgd_lightning.training.estimators import GridDescent, NaiveCLSGD, UnbiasedCLSGD

CONF = Path(__file__).parents[1] / "conf"
HEADER = "# Written by scripts/config_files.py. To change a default, change it in {}."
LAWS = {
    "gaussian": frequencies.Gaussian(),
    "folded_gaussian": frequencies.FoldedGaussian(),
    "adapted_radius": frequencies.AdaptedRadius(),
    "multiscale": frequencies.MultiScale(),
    "table": frequencies.FOR_TABLES,
    "windowed": frequencies.Windowed(),
}
ALGORITHMS = {
    "grid": (GridDescent, schema.Algorithm()),
    "naive": (NaiveCLSGD, schema.Algorithm()),
    "unbiased": (UnbiasedCLSGD, schema.Unbiased()),
}
NETWORKS = {"relu": ReluNetwork, "conditional": ConditionalNetwork}


def spelled(value: Any) -> str:
    if isinstance(value, tuple):
        return str(list(value))
    return "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def lines_of(section: schema.Section, are_open: bool = False) -> Iterator[str]:
    """Settings that `are_open` are left at `auto`, unless they are fixed."""
    for entry in fields(section):
        note = entry.metadata.get("note")
        value = entry.metadata.get("follows") or spelled(getattr(section, entry.name))
        if are_open and not entry.metadata.get("is_fixed") and value != schema.AUTO:
            value, note = schema.AUTO, "; ".join(filter(None, [f"usually {value}", note]))
        yield f"{entry.name}: {value}" + (f"  # {note}" if note else "")


def option(target: type, lines: list[str]) -> str:
    header = HEADER.format("the Python code")
    folder = ".".join(target.__module__.split(".")[:2])  # under which the name is public
    return "\n".join([header, f"_target_: {folder}.{target.__name__}", *lines, ""])


def files() -> dict[str, str]:
    lines = ["# @package _global_", HEADER.format("clsgd_lightning/schema.py")]
    for section in schema.SECTIONS:
        has_docstring = not section.__doc__.startswith(section.__name__)
        lines += ["", f"{section.key}:" + (f"  # {section.__doc__}" if has_docstring else "")]
        lines += [f"  {line}" for line in lines_of(section(), are_open=True)]
    written = {"schema.yaml": "\n".join([*lines, ""])}
    for name, law in LAWS.items():
        written[f"frequencies/{name}.yaml"] = option(type(law), list(lines_of(law)))
    for name, (target, section) in ALGORITHMS.items():
        written[f"algorithm/{name}.yaml"] = option(target, list(lines_of(section)))
    for name, target in NETWORKS.items():
        parameters = inspect.signature(target).parameters
        relative = ["relative: ${prior.scale_invariant}"] if "relative" in parameters else []
        written[f"network/{name}.yaml"] = option(
            target, [f"widths: {spelled(parameters['widths'].default)}", *relative]
        )
    return written


if __name__ == "__main__":
    for name, text in files().items():
        (CONF / name).write_text(text)
