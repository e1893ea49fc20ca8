"""Images as NumPy arrays."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.images import raw
from clsgd_lightning.formats.images.axes import guessed_axes
from clsgd_lightning.formats.images.lazy import Array, DiskArray, pages_of
from clsgd_lightning.formats.images.picture import Picture


def _is_like_a_table(shape: tuple[int, ...]) -> bool:
    return len(shape) < 2 or (len(shape) == 2 and shape[1] < max(8, min(64, shape[0] / 50)))


def is_narrow(path: Path) -> bool:
    try:
        return _is_like_a_table(np.lib.format.open_memmap(path, mode="r").shape)
    except (OSError, ValueError, EOFError, SyntaxError):  # reading it will say what is wrong
        return False


def read(path: Path, files: ExitStack) -> list[Picture]:
    shape = np.lib.format.open_memmap(path, mode="r").shape
    if _is_like_a_table(shape):
        raise UserError(
            f"{path} has shape {shape}, like a table of points and not an image. Pass --prior with one for points; "
            "`clsgd train dataset=array dataset.path=…` learns it."
        )
    return read_back(path, files)


def read_back(path: Path, files: ExitStack) -> list[Picture]:
    """A result is an image, however much its shape is like a table's."""
    mapped: np.memmap = np.lib.format.open_memmap(path, mode="r")
    shape = mapped.shape
    array: Array = mapped
    if mapped.flags.c_contiguous:
        array = DiskArray(files.enter_context(path.open("rb")), mapped.offset, shape, mapped.dtype)
    lost = raw.trailing_bytes(path.stat().st_size - mapped.offset - mapped.nbytes)  # as repeated saves leave them
    return [Picture(array, guessed_axes(shape), lost=lost)]


def check(path: Path, pictures: list[Picture]) -> tuple[list[str], tuple[str, ...]]:
    if len(pictures) > 1:
        raise UserError(f"{path} cannot hold {len(pictures)} separate images. Use the input's extension, or .tif.")
    return [], ()


def write(partial: Path, path: Path, pictures: list[Picture]) -> None:
    array = pictures[0].array
    dtype = pictures[0].dtype
    with partial.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": array.shape})
        for page in pages_of(array, min(pictures[0].axes.index("Y"), len(array.shape) - 2)):
            file.write(page.astype(dtype).tobytes())
