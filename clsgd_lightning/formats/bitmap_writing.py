"""Writing what Pillow writes."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats import png
from clsgd_lightning.formats.bitmaps import ORIENTATION, load_plugins
from clsgd_lightning.formats.images import planes_in
from clsgd_lightning.formats.levels import from_unit, to_unit
from clsgd_lightning.formats.picture import Picture

_LONGEST_SIDE = {"JPEG": 65_500, "WEBP": 16_383}
_OPTIONS = {"colour profile": "icc_profile", "EXIF": "exif", "XMP": "xmp", "resolution": "dpi", "comment": "comment"}
_OPTIONS["IPTC and other JPEG segments"] = "extra"
_PHOTO = ("colour profile", "EXIF", "XMP")
_KEEPS = {
    "PNG": (*_PHOTO, "resolution", "comment", "animation", *png.CARRIED),
    "JPEG": tuple(_OPTIONS),
    "WEBP": (*_PHOTO, "animation"),
    "AVIF": (*_PHOTO, "animation"),
    "HEIF": _PHOTO,
    "GIF": ("comment", "animation"),
    "BMP": ("resolution",),
    "JPEG2000": ("comment",),
}
_WITH_ALPHA = ("PNG", "WEBP", "AVIF", "HEIF", "GIF", "JPEG2000", "TGA", "SGI", "QOI", "DDS")
_QUALITY: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
    "AVIF": {"quality": 95, "subsampling": "4:4:4"},
    "HEIF": {"quality": 95, "chroma": 444},
}
# EXIF orientation → (transpose, flip rows, flip columns), applied in that order.
_UPRIGHT = {2: (0, 0, 1), 3: (0, 1, 1), 4: (0, 1, 0), 5: (1, 0, 0), 6: (1, 0, 1), 7: (1, 1, 1), 8: (1, 1, 0)}


def _format(path: Path) -> str:
    load_plugins(path)
    if path.suffix.lower() not in Image.EXTENSION:
        Image.init()
    if (name := Image.EXTENSION.get(path.suffix.lower())) not in Image.SAVE:
        raise UserError(f"Pillow cannot write {path}. Use .png or .tif.")
    return name


def _holds_type(name: str, picture: Picture) -> bool:
    grey = picture.length("C") == 1
    if picture.dtype == np.uint16:
        return (name == "PNG" and "animation" not in picture.metadata) or (grey and name in ("PPM", "JPEG2000"))
    return picture.dtype == np.uint8 or (picture.dtype == np.float32 and grey and name == "PPM")


def check(path: Path, pictures: list[Picture]) -> tuple[list[str], tuple[str, ...]]:
    """Warnings, and the names of the metadata that is kept."""
    name, picture, count = _format(path), pictures[0], len(planes_in(pictures))
    keeps, channels = _KEEPS.get(name, ()), len(picture.data_channels)
    obstacles = {
        f"{count} pages": count > 1 and not ("animation" in picture.metadata and "animation" in keeps),
        f"{picture.dtype} pixels": picture.dtype != np.uint16 and not _holds_type(name, picture),
        "CMYK": picture.colour == "CMYK" and name != "JPEG",
        f"{channels} channels": channels != {"CMYK": 4}.get(picture.colour, 3 if picture.may_be_colour else 1),
        "an image of this size": max(picture.length("Y"), picture.length("X")) > _LONGEST_SIDE.get(name, np.inf),
    }
    for what, present in obstacles.items():
        if present:
            raise UserError(f"{name} cannot hold {what}, so {path} was not written. Use .tif.")
    losses = {
        "16 bits, so it is rounded to 8": not _holds_type(name, picture),
        "the alpha channel, which is dropped": picture.alpha is not None and name not in _WITH_ALPHA,
        "more than 256 colours": name == "GIF" and channels > 1,
    }
    advice = "Use .png or .tif to keep it."
    return [f"{path}: {name} cannot hold {what}. {advice}" for what, lost in losses.items() if lost], keeps


def upright(array: np.ndarray, orientation: int) -> np.ndarray:
    """(H, W, …) as a viewer shows it."""
    transpose, rows, columns = _UPRIGHT.get(orientation, (0, 0, 0))
    array = array.swapaxes(0, 1) if transpose else array
    return array[:: -1 if rows else 1, :: -1 if columns else 1]


def _storable(samples: np.ndarray, picture: Picture, name: str) -> np.ndarray:
    if picture.alpha is not None and name not in _WITH_ALPHA:
        samples = samples[..., picture.data_channels]
    if not _holds_type(name, picture):
        samples = from_unit(to_unit(samples), np.dtype(np.uint8))
    if "EXIF" not in _KEEPS.get(name, ()):
        samples = upright(samples, picture.metadata.get("orientation", 1))
    if name == "QOI" and samples.shape[2] < 3:
        samples = samples[..., [0, 0, *range(samples.shape[2])]]
    return np.ascontiguousarray(samples[..., 0] if samples.shape[2] == 1 else samples)


def write(partial: Path, path: Path, pictures: list[Picture]) -> None:
    name, picture = _format(path), pictures[0]
    planes = [_storable(frames.read(index, index + 1)[0], picture, name) for frames, index in planes_in(pictures)]
    metadata = {key: value for key, value in picture.metadata.items() if key in _KEEPS.get(name, ())}
    if (orientation := picture.metadata.get("orientation", 1)) != 1 and "EXIF" not in metadata:
        exif = Image.Exif()
        exif[ORIENTATION] = orientation
        metadata["EXIF"] = exif.tobytes()
    if name == "PNG" and len(planes) == 1:
        partial.write_bytes(png.with_metadata(png.encode(planes[0]), metadata))
        return
    if picture.colour == "CMYK":
        first, others = Image.frombytes("CMYK", planes[0].shape[1::-1], planes[0].tobytes()), []
    else:
        first, *others = map(Image.fromarray, planes)
    options = {} if name == "PNG" else {_OPTIONS[key]: value for key, value in metadata.items() if key in _OPTIONS}
    if others:
        options |= {"save_all": True, "append_images": others, **metadata["animation"]}
    if name == "JPEG2000":
        options["no_jp2"] = path.suffix.lower() == ".j2k"
    try:
        first.save(content := io.BytesIO(), name, **options, **_QUALITY.get(name, {}))
    except (ValueError, OSError) as error:
        raise UserError(f"Cannot write {path}: {error}. Use .png or .tif.") from error
    partial.write_bytes(png.with_metadata(content.getvalue(), metadata) if name == "PNG" else content.getvalue())
