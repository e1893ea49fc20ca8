"""Results in another type than the input's. The numbers keep their units."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.images.lazy import Mapped
from clsgd_lightning.formats.images.picture import Picture
from clsgd_lightning.formats.images.reading import family_of


def holds(path: Path, dtype: np.dtype) -> bool:
    """Whether a file of this name can store such floats."""
    family = family_of(path)
    return family in ("tiff", "npy", "fits", "nifti") or (family == "mrc" and dtype == np.float32)


def _with_nan_for_blank(picture: Picture) -> Picture:
    blank = picture.no_data
    if blank is None or picture.dtype.kind != "f":
        return picture
    array = Mapped(picture.array, lambda values: np.where(values == blank, np.nan, values), picture.dtype)
    return replace(picture, array=array, no_data=None)


def retyped(results: list[Picture], originals: list[Picture]) -> list[Picture]:
    """Results whose arrays may have become floats, as the writers take them."""
    if [result.dtype for result in results] == [original.dtype for original in originals]:
        return results
    family = getattr(results[0].source, "family", None)
    if family == "fits":
        return list(map(_with_nan_for_blank, results))
    if family in ("nifti", "mrc"):
        return results
    if any(result.alpha is not None for result in results):
        raise UserError("An image with alpha keeps its type, which says what opaque is. Convert it to floats first.")
    return [result.as_meant() for result in results]
