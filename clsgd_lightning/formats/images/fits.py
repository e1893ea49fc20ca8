"""FITS images and cubes, plain or tile-compressed, through astropy.

Only units that are known to hold the measurement are denoised. All others are copied byte for byte.
"""

import io
import re
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.images import raw
from clsgd_lightning.formats.images.axes import in_widest_plane
from clsgd_lightning.formats.images.lazy import Array, DiskArray, Mapped, pages_of, statistics_of
from clsgd_lightning.formats.images.picture import Picture

# The science array or a detector's part, alone or as the end of a name such as CHIP1.SCI.
_MEASURED = re.compile(
    r"PRIMARY|COMPRESSED_IMAGE|IMAGE|DATA|FLUX|(.*[._-])?(SCI|SCIENCE|INT)\d*"
    r"|(CCD|CHIP|DET|DETECTOR|AMP|IM|IMAGE|EXT|EXTENSION|SEGMENT)[ ._-]?\d+|[NS]\d+"
)
_LOSSLESS_FOR_INTEGERS = ("RICE_1", "GZIP_1", "GZIP_2")
_BLOCK = 2880


@dataclass(frozen=True)
class FitsSource:
    """`flipped`: whether the sign bit of the stored values is the other way round, as for unsigned integers."""

    stream: IO[bytes]
    unit: Any
    index: int
    flipped: bool
    family = "fits"


def _is_image(unit: Any) -> bool:
    kinds = fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU
    is_array = isinstance(unit, kinds) and not isinstance(unit, fits.GroupsHDU)
    return is_array and 0 not in unit.shape and sum(length > 1 for length in unit.shape) >= 2


def _measured(path: Path, images: list[Any]) -> list[Any]:
    """Those whose names say so. Failing that, all of them if they are of one kind, as a mosaic's detectors are."""
    known = [unit for unit in images if _MEASURED.fullmatch(unit.name) or unit.header.get("HDUCLAS2") == "DATA"]
    kinds = {(re.sub(r"\d", "", unit.name), unit.header["BITPIX"]) for unit in images}
    if not known and len(kinds) > 1:
        names = ", ".join(unit.name or "one without a name" for unit in images)
        raise UserError(f"{path} does not say which of its images is the measurement: {names}. Set its EXTNAME to SCI.")
    return known or images


def _flip_sign(values: np.ndarray) -> np.ndarray:
    """FITS has unsigned bytes and signed wider integers. It stores the other kinds offset by half their range."""
    size = values.dtype.itemsize
    bits = values.astype(values.dtype.newbyteorder("=")).view(f"u{size}") ^ (1 << 8 * size - 1)
    return bits.view(f"i{size}") if values.dtype.kind == "u" else bits


def _stored_type(header: Any) -> np.dtype:
    bits = header["BITPIX"]
    return np.dtype("u1" if bits == 8 else f">{'i' if bits > 0 else 'f'}{abs(bits) // 8}")


def _picture(stream: IO[bytes], unit: Any, index: int, copied: tuple[str, ...]) -> Picture:
    header = unit.header
    dtype = _stored_type(header)
    array: Array
    if isinstance(unit, fits.CompImageHDU):
        array = np.asarray(unit.data)
    else:
        array = DiskArray(stream, unit.fileinfo()["datLoc"], unit.shape, dtype)
    scale = (header.get("BSCALE", 1), header.get("BZERO", 0))
    blank = header.get("BLANK") if dtype.kind != "f" else None
    half_range = -128 if dtype.kind == "u" else 2 ** (8 * dtype.itemsize - 1)
    flipped = dtype.kind != "f" and scale == (1, half_range)
    if flipped:
        array = Mapped(array, _flip_sign, _flip_sign(np.zeros(1, dtype)).dtype)
        blank = None if blank is None else blank + half_range
        scale = (1, 0)
    return Picture(
        array,
        in_widest_plane("YX".rjust(len(unit.shape), "I"), unit.shape),
        metadata={"FITS headers and tables": None},
        source=FitsSource(stream, unit, index, flipped),
        scale=scale,
        no_data=blank,
        copied=copied,
    )


def read(path: Path, files: ExitStack) -> list[Picture]:
    stream = raw.opened(path, files)
    units = files.enter_context(fits.open(path, do_not_scale_image_data=True, lazy_load_hdus=False, memmap=False))
    images = {index: unit for index, unit in enumerate(units) if _is_image(unit)}
    if not images:
        raise UserError(f"{path} holds no image, only headers, tables or spectra. Leave it out.")
    measured = _measured(path, list(images.values()))
    copied = tuple(unit.name or f"extension {index}" for index, unit in images.items() if unit not in measured)
    return [_picture(stream, unit, index, copied) for index, unit in images.items() if unit in measured]


def _stored(picture: Picture, values: np.ndarray) -> np.ndarray:
    return _flip_sign(values) if picture.source.flipped and values.dtype.kind != "f" else values


def _declare_floats(header: Any, picture: Picture) -> None:
    bits = -8 * picture.dtype.itemsize
    if header["BITPIX"] != bits:
        header["BITPIX"] = bits
        for name in ("BLANK", "BZERO", "BSCALE") if picture.source.flipped else ("BLANK",):
            header.remove(name, ignore_missing=True)


def _header_for(picture: Picture) -> Any:
    """The unit's own, with the range of the result. Cards that break the standard stay as they are."""
    if isinstance(picture.source.unit, fits.CompImageHDU):
        header = picture.source.unit.header.copy()
    else:  # a copy would have its odd cards mended
        place = picture.source.unit.fileinfo()
        written = io.BytesIO()
        raw.copy_span(picture.source.stream, written, place["hdrLoc"], place["datLoc"])
        header = fits.Header.fromstring(written.getvalue())
    if picture.dtype.kind == "f":
        _declare_floats(header, picture)
    if "DATAMIN" in header or "DATAMAX" in header:
        slope, offset = picture.scale
        ends = sorted(end * slope + offset for end in statistics_of(picture.array, picture.no_data)[:2])
        for name, end in zip(("DATAMIN", "DATAMAX"), ends, strict=True):
            if name in header:
                header[name] = int(end) if end.is_integer() and abs(end) < 2**53 else end
    return header


def _header_bytes(header: Any) -> bytes:
    for card in header.cards:
        with suppress(fits.VerifyError):  # a card that has not been checked is mended as it is written
            card.verify("exception")
    return header.tostring().encode("ascii")


def _write_plain(out: IO[bytes], picture: Picture) -> None:
    header = _header_for(picture)
    out.write(_header_bytes(header))
    dtype = _stored_type(header)
    for page in pages_of(picture.array, len(picture.axes) - 2):
        out.write(_stored(picture, page).astype(dtype).tobytes())
    out.write(bytes(-out.tell() % _BLOCK))


def _write_compressed(out: IO[bytes], picture: Picture) -> None:
    """Without loss: quantising floats again would put noise back."""
    original = picture.source.unit
    header = _header_for(picture)
    values = _stored(picture, np.asarray(picture.array[...]))
    keeps_codec = values.dtype.kind != "f" and original.compression_type in _LOSSLESS_FOR_INTEGERS
    codec = original.compression_type if keeps_codec else "GZIP_2"
    unit = fits.CompImageHDU(values, header, compression_type=codec, tile_shape=original.tile_shape, quantize_level=0)
    for name in ("BSCALE", "BZERO"):  # astropy drops them, taking the values for scaled ones
        if name in header:
            unit.header[name] = header[name]
    primary = fits.PrimaryHDU()
    file = io.BytesIO()
    fits.HDUList([primary, unit]).writeto(file, "ignore", checksum="CHECKSUM" in header or "DATASUM" in header)
    out.write(file.getbuffer()[_BLOCK:])


def _renew_checksums(path: Path, indices: list[int]) -> None:
    """In place, since the cards are there already."""
    headers = {}
    with fits.open(path, do_not_scale_image_data=True, disable_image_compression=True) as units:
        for unit in (units[index] for index in indices):
            _header_bytes(unit.header)
            if "DATASUM" in unit.header:
                unit.add_datasum()
            if "CHECKSUM" in unit.header:
                unit.add_checksum(override_datasum=True)
            headers[unit.fileinfo()["hdrLoc"]] = _header_bytes(unit.header)
    with path.open("rb+") as file:
        for position, header in headers.items():
            file.seek(position)
            file.write(header)


def write(partial: Path, path: Path, pictures: list[Picture]) -> None:
    original = pictures[0].source.stream
    position = 0
    with partial.open("wb") as out:
        for picture in pictures:
            unit = picture.source.unit
            place = unit.fileinfo()
            raw.copy_span(original, out, position, place["hdrLoc"])
            if isinstance(unit, fits.CompImageHDU):
                _write_compressed(out, picture)
            else:
                _write_plain(out, picture)
            position = place["datLoc"] + place["datSpan"]
        raw.copy_span(original, out, position)
    _renew_checksums(partial, [picture.source.index for picture in pictures])
    raw.zip_if_asked(partial, path)
