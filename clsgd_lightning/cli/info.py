"""`clsgd info`."""

import argparse
from pathlib import Path

from clsgd_lightning.formats.container import read_description, read_file, reporting_damage
from clsgd_lightning.priors.file import load_prior
from clsgd_lightning.priors.prior import Estimator
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.sketch import load_sketch

_MOST_RULES = 8
_ONLY_GUARANTEE = "Only privacy.epsilon is a guarantee."


def _column_facts(layout: Layout) -> dict[str, object]:
    if not layout.marginals:
        return {"columns": ", ".join(layout.columns)} if layout.columns else {}
    columns = [
        name if str(x) == "number" else f"{name} ({x})" for name, x in zip(layout.labels, layout.fields, strict=True)
    ]
    rules = [rule.text(layout.labels) for rule in layout.rules]
    more = f"; and {len(rules) - _MOST_RULES:,} more" * (len(rules) > _MOST_RULES)
    return {"columns": ", ".join(columns)} | ({"rules": "; ".join(rules[:_MOST_RULES]) + more} if rules else {})


def _what_it_reveals(layout: Layout) -> str:
    """Returns what a file tells of its data, if it is not private."""
    if not layout.marginals:
        return f"none: it tells of its data. {_ONLY_GUARANTEE}"
    if layout.min_count < 2:
        cause = "It is from an earlier release, or was made with sketch.min_count=1"
        return f"none. {cause}, so it may hold real values, also of a single row. {_ONLY_GUARANTEE}"
    return (
        f"none. It stores no word or number that fewer than {layout.min_count} rows have, and no identifier. It still "
        "reveals the columns' names, the common values with their counts, histograms, rules, and how columns go "
        f"together, down to combinations that a single row has. {_ONLY_GUARANTEE}"
    )


def _sketch_facts(path: Path) -> dict[str, object]:
    sketch = load_sketch(path)
    guarantee = sketch.guarantee
    count = f"{sketch.count:,} ({sketch.keep:.2%} of those available)"
    privacy = {"privacy": _what_it_reveals(sketch.layout)}
    if guarantee is not None:
        count = f"about {guarantee.units:,.0f} {guarantee.unit}s"
        privacy = {"privacy": str(guarantee)} | (
            {"privacy's noise": f"{guarantee.noise:.2g} in each number"} if sketch.size else {}
        )
    return {
        "vectors": sketch.layout,
        **_column_facts(sketch.layout),
        "dimension d": sketch.dimension,
        "count n": count,
        "size m": f"{sketch.size:,}" + (f", and {len(sketch.products.values):,} products" if sketch.products else ""),
        "compression": f"{sketch.compression_ratio:,.1f} (n·d / m)",
        "noise in the data": f"σ = {sketch.noise_sigma * sketch.layout.typical_unit:.4g}",
        "seed": sketch.seed,
        "datasets merged": f"{len(sketch.sources)}" + f", in {len(sketch.parts)} parts" * bool(sketch.parts),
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
            **({"privacy": _what_it_reveals(layout)} if layout.marginals else {}) | notes,
        }


def run(arguments: argparse.Namespace) -> None:
    (path,) = arguments.inputs
    description = read_description(path)
    facts = _sketch_facts(path) if description["format"] == "sketch" else _prior_facts(path)
    print(f"{path}: a {description['format']}, format version {description['version']}, {path.stat().st_size:,} bytes")
    for name, value in facts.items():
        print("".join(letter if letter.isprintable() else "?" for letter in f"  {name:<18} {value}"))
