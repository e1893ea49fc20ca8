"""Writing what Pillow writes."""

import io
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.images import png
from clsgd_lightning.formats.images.bitmaps import ORIENTATION, load_plugins, upright
from clsgd_lightning.formats.images.picture import Picture
from clsgd_lightning.formats.images.reading import planes_in
from clsgd_lightning.formats.levels import from_unit, full_scale, to_unit

_LONGEST_SIDE = {"JPEG": 65_500, "WEBP": 16_383}
_OPTIONS = {"colour profile": "icc_profile", "EXIF": "exif", "XMP": "xmp", "resolution": "dpi", "comment": "comment"}
_OPTIONS["IPTC and other JPEG segments"] = "extra"
_GIF_TICK = 10  # ms; the coarsest unit of a frame's duration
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


def _format(path: Path) -> str:
    load_plugins(path)
    if path.suffix.lower() not in Image.EXTENSION:
        Image.init()
    if (name := Image.EXTENSION.get(path.suffix.lower())) not in Image.SAVE:
        raise UserError(f"Pillow cannot write {path}. Use .png or .tif.")
    return name


def _holds_type(name: str, picture: Picture) -> bool:
    if picture.dtype == np.uint16:
        return name in ("PNG", "JPEG2000") and picture.planes == 1
    return picture.dtype == np.uint8


def _is_translucent(picture: Picture) -> bool:
    opacities = (frames.read(index, index + 1)[..., picture.alpha] for frames, index in planes_in([picture]))
    return any(((opacity > 0) & (opacity < full_scale(picture.dtype))).any() for opacity in opacities)


def check(path: Path, pictures: list[Picture]) -> tuple[list[str], tuple[str, ...]]:
    """Warnings, and the names of the metadata that is kept."""
    name = _format(path)
    picture = pictures[0]
    count = len(planes_in(pictures))
    keeps = _KEEPS.get(name, ())
    channels = len(picture.data_channels)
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
        "partial transparency": name == "GIF" and picture.alpha is not None and _is_translucent(picture),
    }
    advice = "Use .png or .tif to keep it."
    return [f"{path}: {name} cannot hold {what}. {advice}" for what, lost in losses.items() if lost], keeps


def _storable(samples: np.ndarray, picture: Picture, name: str) -> np.ndarray:
    if picture.alpha is not None and name not in _WITH_ALPHA:
        samples = samples[..., picture.data_channels]
    if not _holds_type(name, picture):
        samples = from_unit(to_unit(samples), np.dtype(np.uint8))
    if "EXIF" not in _KEEPS.get(name, ()):
        samples = upright(samples, picture.metadata.get("orientation", 1))
    if name == "QOI" and samples.shape[2] < 3:
        samples = samples[..., [0, 0, *range(samples.shape[2])]]
    return samples


def as_stored(path: Path, pictures: list[Picture]) -> list[Picture]:
    """One picture (T, H, W, C), with only what the format holds."""
    name = _format(path)
    picture = pictures[0]
    planes = [_storable(frames.read(index, index + 1)[0], picture, name) for frames, index in planes_in(pictures)]
    keeps = _KEEPS.get(name, ())
    metadata = {key: value for key, value in picture.metadata.items() if key in keeps}
    orientation = picture.metadata.get("orientation", 1)
    if orientation != 1 and "EXIF" in keeps and "EXIF" not in metadata:
        exif = Image.Exif()
        exif[ORIENTATION] = orientation
        metadata["EXIF"] = exif.tobytes()
    array = planes[0][None] if len(planes) == 1 else np.stack(planes)
    has_alpha = picture.alpha is not None and name in _WITH_ALPHA
    return [Picture(array, "TYXC", picture.colour, array.shape[3] - 1 if has_alpha else None, metadata)]


def _animation_options(name: str, picture: Picture) -> dict[str, Any]:
    animation = picture.metadata["animation"]
    durations = [round(duration) for duration in animation["duration"]]
    options: dict[str, Any] = {"save_all": True, "duration": durations}
    if name == "PNG" and animation.get("default_image"):  # the first is only for viewers that show no animation
        options |= {"default_image": True, "duration": durations[1:]}
    if animation.get("loop") is not None:
        options["loop"] = animation["loop"]
    elif name != "GIF":
        options["loop"] = 1
    if name == "GIF" and picture.alpha is not None:
        options["disposal"] = 2  # frames are whole, so each clears the one before
    return options


def _encoded(path: Path, name: str, picture: Picture) -> bytes:
    array = np.asarray(picture.array)
    metadata = picture.metadata
    planes = [np.ascontiguousarray(plane[..., 0] if plane.shape[2] == 1 else plane) for plane in array]
    is_bare = path.suffix.lower() == ".j2k"
    if name == "PNG" and len(planes) == 1:
        return png.encode(planes[0])
    if name == "JPEG2000" and planes[0].ndim == 3 and array.dtype == np.uint16:
        import imagecodecs

        return bytes(imagecodecs.jpeg2k_encode(planes[0], reversible=True, codecformat="j2k" if is_bare else "jp2"))
    if picture.colour == "CMYK":
        images = [Image.frombytes("CMYK", planes[0].shape[1::-1], planes[0].tobytes())]
    else:
        images = [Image.fromarray(plane) for plane in planes]
    if name == "GIF" and picture.alpha is not None:  # Pillow keeps transparency only from RGBA
        images = [image.convert("RGBA") for image in images]
    options = dict(_QUALITY.get(name, {}))
    if name != "PNG":
        options |= {_OPTIONS[key]: value for key, value in metadata.items() if key in _OPTIONS}
    if len(images) > 1:
        options |= {"append_images": images[1:], **_animation_options(name, picture)}
    if name == "JPEG2000":
        options["no_jp2"] = is_bare
    content = io.BytesIO()
    images[0].save(content, name, **options)
    return content.getvalue()


def write(partial: Path, path: Path, pictures: list[Picture]) -> None:
    """Takes the result of `as_stored`."""
    name = _format(path)
    picture = pictures[0]
    try:
        content = _encoded(path, name, picture)
    except (ValueError, OSError, RuntimeError) as error:
        raise UserError(f"Cannot write {path}: {error}. Use .png or .tif.") from error
    partial.write_bytes(png.with_metadata(content, picture.metadata) if name == "PNG" else content)


def _milliseconds(picture: Picture) -> float:
    return sum(picture.metadata.get("animation", {}).get("duration", ()))


def difference(path: Path, meant: list[Picture], found: list[Picture]) -> str | None:
    """How a file that was read back differs. Encoders may join equal frames, and drop an alpha that is all opaque."""
    (wanted,) = meant
    (read,) = found
    sides = [(picture.length("Y"), picture.length("X")) for picture in (wanted, read)]
    if sorted(sides[0]) != sorted(sides[1]) or read.dtype != wanted.dtype:  # some decoders turn it upright
        return f"it holds {read.dtype} of {sides[1]}, and not {wanted.dtype} of {sides[0]}"
    frames = np.asarray(wanted.array)
    distinct = 1 + sum(not np.array_equal(before, after) for before, after in pairwise(frames))
    if not distinct <= read.planes <= wanted.planes:
        return f"it holds {read.planes} frames, and not {wanted.planes}"
    if read.planes > 1 and abs(_milliseconds(read) - _milliseconds(wanted)) > _GIF_TICK * wanted.planes:
        return f"it lasts {_milliseconds(read):g} ms, and not {_milliseconds(wanted):g}"
    return None
