"""NIfTI volumes, through nibabel."""

from contextlib import ExitStack
from pathlib import Path

import nibabel

from clsgd_lightning.formats import raw
from clsgd_lightning.formats.lazy import DiskArray
from clsgd_lightning.formats.picture import Picture


def read(path: Path, files: ExitStack) -> list[Picture]:
    proxy = nibabel.load(path).dataobj
    # X runs fastest in the file, so its axes are nibabel's in reverse.
    stored = DiskArray(raw.opened(path, files), proxy.offset, proxy.shape[::-1], proxy.dtype)
    axes = "SSSTZYX"[-max(2, len(stored.shape)) :]
    return [raw.picture_in(stored, axes, "nifti", "NIfTI header", scale=(float(proxy.slope), float(proxy.inter)))]


def write(partial: Path, path: Path, pictures: list[Picture]) -> None:
    raw.write_copy(partial, pictures)
    raw.zip_if_asked(partial, path)
