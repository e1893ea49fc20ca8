"""Cutting an axis into spans that overlap, so that each can be worked on alone and leaves no seam."""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import NamedTuple

CHUNK = 16_384  # rows or vectors that are read at once


class Span(NamedTuple):
    """`kept` is a part of the axis, and `wide` that part with its margins. `axis[wide][inner]` is `axis[kept]`."""

    kept: slice
    wide: slice
    inner: slice


class Tile(NamedTuple):
    """The same along several axes, as indices."""

    kept: tuple[slice, ...]
    wide: tuple[slice, ...]
    inner: tuple[slice, ...]


def even_cuts(length: int, count: int, multiple: int = 1) -> list[int]:
    """The ends of `count` nearly equal parts. Each part starts at a multiple of `multiple`."""
    starts = [length * index // count // multiple * multiple for index in range(count)]
    return [*starts, length]


def overlapping_spans(cuts: Sequence[int], margin: int) -> list[Span]:
    """The parts between the cuts. Their margins stay within the first and the last cut."""
    spans = []
    for start, stop in pairwise(cuts):
        low = max(cuts[0], start - margin)
        high = min(cuts[-1], stop + margin)
        spans.append(Span(slice(start, stop), slice(low, high), slice(start - low, stop - low)))
    return spans


def overlapping_tiles(cuts: Sequence[Sequence[int]], margin: int) -> list[Tile]:
    """Every combination of the spans between each axis's cuts."""
    spans = [overlapping_spans(axis, margin) for axis in cuts]
    return [Tile(*zip(*combination, strict=True)) for combination in product(*spans)]
