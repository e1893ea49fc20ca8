"""The sketch of several datasets together."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import torch

from clsgd_lightning.errors import UserError
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.sketching.tables.layouts import places_in
from clsgd_lightning.sketching.tables.pooling import Part, fewer, pooled, summed_layout


def _other_data(first: Sketch, other: Sketch) -> str | None:
    """Returns why two sketches are of different kinds of data."""
    if first.layout.marginals and other.layout.marginals and places_in(other.layout, first.layout) is None:
        names = sorted(set(first.layout.columns) ^ set(other.layout.columns))
        if first.layout.columns and other.layout.columns and names:
            return f"only one of them has the column {names[0]!r}"
    if str(first.layout) != str(other.layout):
        return f"it is of {other.layout}, not of {first.layout}"
    if first.noise_sigma != other.noise_sigma:
        return f"its data has noise σ = {other.noise_sigma:.4g}, not {first.noise_sigma:.4g}"
    return None


def _other_moments(first: Sketch, other: Sketch) -> str | None:
    """Returns why the Fourier moments of two sketches do not add up."""
    if first.layout.columns and other.layout.columns not in ((), first.layout.columns):
        return "its columns have other names, or another order"
    if first.features != other.features:
        return f"its features are {other.features}, not {first.features}"
    if first.size != other.size:
        return f"it has {other.size} frequencies, not {first.size}"
    if not torch.equal(first.frequencies, other.frequencies):
        return "its frequencies differ"
    words = zip(first.layout.fields, other.layout.fields, strict=True)
    if first.layout != other.layout or any(a != b for x, y in words for a, b in zip(x.words, y.words, strict=False)):
        return "its columns have other scales or words"
    if first.symmetric != other.symmetric:
        return "only one of the two has its patches flipped and turned"
    return None


def parts_of(sketch: Sketch) -> Sequence[Part]:
    return sketch.parts or ([Part(sketch.layout, sketch.products)] if sketch.products else [])


def _without_fourier_moments(sketch: Sketch) -> Sketch:
    zeros = torch.zeros_like(sketch.mean)
    moments = {"mean": zeros, "second_moment": torch.eye(len(zeros)).double() / 4, "low": zeros - 2, "high": zeros + 2}
    return replace(sketch, frequencies=sketch.frequencies[:0], values=sketch.values[:0], **moments)  # type: ignore[arg-type]


def total_of(sketches: Sequence[Sketch]) -> Sketch:
    """Returns `merge` of sketches that are known to be of different data of one kind."""
    if len(sketches) == 1 or not sketches[0].layout.marginals:
        return reduce(Sketch.plus, sketches)
    longest = max(sketches, key=lambda sketch: sum(map(len, sketch.layout.words.values())))
    have_products = all(sketch.products for sketch in sketches)
    add_up = not have_products or (longest.size and not any(_other_moments(longest, other) for other in sketches))
    plain = [replace(x if add_up else _without_fourier_moments(x), products=None, parts=()) for x in sketches]
    total = reduce(Sketch.plus, plain)
    if not have_products:
        return replace(total, layout=summed_layout([x.layout for x in sketches], [x.count for x in sketches]))
    parts = fewer([part for sketch in sketches for part in parts_of(sketch)])
    layout, products = pooled(parts)
    if add_up:
        scaled = (own.on_scale_of(other) for own, other in zip(layout.marginals, longest.layout.marginals, strict=True))
        layout = replace(layout, marginals=tuple(scaled))
    return replace(total, layout=layout, products=products, parts=tuple(parts) if len(parts) > 1 else ())


def merge(sketches: Sequence[Sketch], names: Sequence[str] | None = None) -> Sketch:
    """Returns the sketch of all the data together.

    Parameters
    ----------
    sketches
        Of different data. Those of tables need only the same names of columns, and others the same frequencies.
    names
        What error messages call them.

    Returns
    -------
    Sketch
        At the same frequencies, its Fourier moments are those of one pass over all the data, though private ones are
        weighted by their noise. Tables at different frequencies keep only their products, and have a `size` of 0.

    Examples
    --------
    >>> north, south = (sketch_dataset(np.random.rand(500, 2) + shift, 100, progress=False) for shift in (0, 9))
    >>> merge([north, south]).count
    1000
    """
    if not sketches:
        raise UserError("There are no sketches to merge.")
    names = names or [f"sketch {index + 1}" for index in range(len(sketches))]
    first, sources = sketches[0], set(sketches[0].sources)
    have_products = all(sketch.products for sketch in sketches)
    for index, (name, sketch) in enumerate(zip(names[1:], sketches[1:], strict=True), 1):
        if (first.guarantee is None) != (sketch.guarantee is None):
            raise UserError(f"Cannot merge {name} with {names[0]}: only one is private, so the result would not be.")
        if have_products and (reason := _other_data(first, sketch)):
            raise UserError(f"Cannot merge {name} with {names[0]}: {reason}.")
        reasons = (_other_data(x, sketch) or _other_moments(x, sketch) for x in sketches[:index] if not have_products)
        if reason := next(filter(None, reasons), None):
            raise UserError(f"Cannot merge {name} with {names[0]}: {reason}. Make it with sketch.like={names[0]}.")
        if sources & set(sketch.sources):
            raise UserError(f"Cannot merge {name}: its data is in an earlier sketch, and would count twice.")
        sources |= set(sketch.sources)
    return total_of(sketches)
