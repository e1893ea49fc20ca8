"""NIfTI volumes, through nibabel."""

from contextlib import ExitStack
from pathlib import Path

import nibabel
import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.images import raw
from clsgd_lightning.formats.images.lazy import DiskArray
from clsgd_lightning.formats.images.picture import Picture

# Intent codes of images: none, statistics, estimates, matrices and vectors, plain values, series and colours.
_IMAGE_INTENTS = (*range(1002), 1004, 1005, 1007, 1011, 2001, 2003, 2004)


def read(path: Path, files: ExitStack) -> list[Picture]:
    image = nibabel.load(path)
    if isinstance(image, nibabel.Cifti2Image):
        raise UserError(f"{path} is CIFTI, a matrix over surface vertices, and not an image. Denoise the volume first.")
    intent = int(image.header["intent_code"])
    if intent not in _IMAGE_INTENTS:
        name = nibabel.nifti1.intent_codes.label.get(intent, intent)
        raise UserError(f"{path} has the intent '{name}', so its values are not a measured image. Leave it out.")
    proxy = image.dataobj
    if sum(length > 1 for length in proxy.shape[:3]) < 2:
        raise UserError(f"{path} has shape {proxy.shape}, and an image needs two axes in space. Leave it out.")
    # X runs fastest in the file, so its axes are nibabel's in reverse.
    stored = DiskArray(raw.opened(path, files), proxy.offset, proxy.shape[::-1], proxy.dtype)
    axes = "SSSTZYX"[-len(stored.shape) :]
    scale = float(proxy.slope), float(proxy.inter)
    return [raw.picture_in(stored, axes, "nifti", "NIfTI header", image.header.endianness, scale=scale)]


def _declare_type(path: Path, dtype: np.dtype) -> None:
    with path.open("rb+") as file:
        start = file.read(nibabel.Nifti2Header.sizeof_hdr)
        kind = nibabel.Nifti2Header if nibabel.Nifti2Header.may_contain_header(start) else nibabel.Nifti1Header
        header = kind(start[: kind.sizeof_hdr], check=False)
        header.set_data_dtype(dtype)
        file.seek(0)
        file.write(header.binaryblock)


def write(partial: Path, path: Path, pictures: list[Picture]) -> None:
    picture = pictures[0]
    raw.write_copy(partial, pictures)
    if raw.is_retyped(picture):
        _declare_type(partial, picture.dtype)
    raw.zip_if_asked(partial, path)
