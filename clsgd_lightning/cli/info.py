"""`clsgd info`."""

import argparse
from pathlib import Path

from clsgd_lightning.formats.container import read_description, read_file, reporting_damage
from clsgd_lightning.priors.file import load_prior
from clsgd_lightning.priors.prior import Estimator
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.sketch import load_sketch


def _column_facts(layout: Layout) -> dict[str, object]:
    words = layout.words
    names = [
        f"{name} ({len(words[index])} words)" if index in words else name for index, name in enumerate(layout.columns)
    ]
    return {"columns": ", ".join(names)} if names else {}


def _sketch_facts(path: Path) -> dict[str, object]:
    sketch = load_sketch(path)
    guarantee = sketch.guarantee
    count = f"{sketch.count:,} ({sketch.keep:.2%} of those available)"
    privacy = {"privacy": "none: this sketch tells of its data"}
    if guarantee is not None:
        count = f"about {guarantee.units:,.0f} {guarantee.unit}s"
        privacy = {"privacy": str(guarantee), "privacy's noise": f"{guarantee.noise:.2g} in each number"}
    return {
        "vectors": sketch.layout,
        **_column_facts(sketch.layout),
        "dimension d": sketch.dimension,
        "count n": count,
        "size m": f"{sketch.size:,}",
        "compression": f"{sketch.compression_ratio:,.1f} (n·d / m)",
        "noise in the data": f"σ = {sketch.noise_sigma * sketch.layout.typical_unit:.4g}",
        "seed": sketch.seed,
        "datasets merged": len(sketch.sources),
        **privacy,
    }


def _prior_facts(path: Path) -> dict[str, object]:
    tensors, description = read_file(path, "prior")
    if "." not in str(description.get("model")):  # a user's own network is described without importing it
        load_prior(path)
    with reporting_damage(path):
        layout = Layout(**description["layout"])
        sigmas = description["sigma_range"]
        estimator, notes = Estimator(**description["estimator"]), dict(description["notes"])
        scores = {name: notes.pop(name) for name in ("its own score", "its blend") if name in notes}
        if estimator.share < 1:
            scores.setdefault("its blend", f"{estimator.share:.0%} of it, with {kind_of(layout).no_prior_label}")
        return {
            "vectors": layout,
            **scores,
            "model": f"{description['model']} {description.get('arguments', '')}",
            "parameters": f"{sum(tensor.numel() for tensor in tensors.values()):,}",
            **_column_facts(layout),
            "σ": "any"
            if sigmas is None or layout.marginals
            else f"{sigmas[0] * layout.unit:.4g} to {sigmas[1] * layout.unit:.4g}",
            "denoiser": estimator.method,
            "quality": estimator.quality,
            **notes,
        }


def run(arguments: argparse.Namespace) -> None:
    (path,) = arguments.inputs
    description = read_description(path)
    facts = _sketch_facts(path) if description["format"] == "sketch" else _prior_facts(path)
    print(f"{path}: a {description['format']}, format version {description['version']}, {path.stat().st_size:,} bytes")
    for name, value in facts.items():
        print("".join(letter if letter.isprintable() else "?" for letter in f"  {name:<18} {value}"))
