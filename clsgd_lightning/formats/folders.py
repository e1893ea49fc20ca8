"""Finding a user's files, and telling their kind by their names."""

import os
from collections.abc import Callable, Collection
from pathlib import Path

from clsgd_lightning.errors import UserError

# The module of each family of image files, and its extensions.
FAMILIES = {
    "bitmaps": ".png .apng .jpg .jpeg .jpe .jfif .bmp .dib .webp .avif .gif .jp2 .j2k .jpx "
    ".tga .pcx .sgi .qoi .dds .psd .ras .heic .heif",
    "netpbm": ".pgm .ppm .pbm .pnm .pam .pfm",
    "tiff": ".tif .tiff .btf",
    "nifti": ".nii .nii.gz",
    "mrc": ".mrc .mrcs .map .rec .st .mrc.gz .map.gz",
    "fits": ".fits .fit .fts .fits.gz .fz",
    "ome_zarr": ".zarr",
}
IMAGE_SUFFIXES = tuple(suffix for suffixes in FAMILIES.values() for suffix in suffixes.split())
SOUND_SUFFIXES = (
    ".wav",
    ".flac",
    ".ogg",
    ".oga",
    ".opus",
    ".mp3",
    ".aiff",
    ".aif",
    ".aifc",
    ".au",
    ".caf",
    ".w64",
    ".rf64",
)
LOWEST_SOUND_RATE = 1000  # in Hz; anything slower is a trace
TABLE_SUFFIXES = (".npy", ".csv", ".tsv", ".parquet")
TRACE_SUFFIXES = (".npy", ".csv", ".tsv", ".txt", ".edf", ".bdf")
SUFFIXES = {"images": IMAGE_SUFFIXES, "audio": SOUND_SUFFIXES, "points": TABLE_SUFFIXES, "traces": TRACE_SUFFIXES}
# Beside ordinary images, these are more often labels, notes or projects.
_DOUBTFUL = (".npy", ".map", ".rec", ".st", ".fit", ".psd", ".dds", ".ras")
_CONVERSIONS = {
    ".dcm .dicom .ima": "DICOM. Convert its folder to NIfTI: dcm2niix FOLDER",
    ".cr2 .cr3 .nef .nrw .arw .dng .raf .orf .rw2 .pef .srw": "camera RAW. Develop it to TIFF: dcraw -T -6 -w FILE",
    ".czi .nd2 .lif .lsm .oib .oif .oir .vsi .ims .dv .svs .ndpi": "a microscope's own format. "
    "Convert it to OME-TIFF with Bio-Formats: bfconvert FILE out.ome.tif",
    ".m4a .aac .wma": "a sound that libsndfile does not read. Convert it: ffmpeg -i FILE out.wav",
    ".mp4 .mov .avi .mkv .webm": "a video. Convert it to frames or a sound: ffmpeg -i FILE out%05d.png, or out.wav",
    ".h5 .hdf5 .hdf .mat .npz": "a container of arrays. Save the one to denoise as .npy",
    ".exr .hdr .jxl": "an image that Pillow does not read. Convert it to TIFF: oiiotool FILE -o out.tif",
    ".xlsx .xls .ods": "a workbook. Export it as CSV",
}
UNSUPPORTED = {suffix: advice for suffixes, advice in _CONVERSIONS.items() for suffix in suffixes.split()}


def suffix_of(path: Path) -> str:
    """In lower case, and with what comes before .gz."""
    return "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :]).lower()


def is_store(path: Path) -> bool:
    """Whether a folder is one Zarr image, and not a folder of files."""
    return any(os.path.isfile(path / name) for name in (".zgroup", ".zarray", "zarr.json"))


def _starts_like_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def signal_of(path: Path) -> str:
    suffix = ".zarr" if is_store(path) else suffix_of(path)
    for signal, suffixes in SUFFIXES.items():
        if suffix in suffixes:
            return signal
    if suffix in UNSUPPORTED or (path.is_file() and _starts_like_dicom(path)):
        raise UserError(f"{path} is {UNSUPPORTED.get(suffix, UNSUPPORTED['.dcm'])}.")
    known = " ".join(dict.fromkeys(suffix for suffixes in SUFFIXES.values() for suffix in suffixes))
    raise UserError(f"{path} has no known extension. Use one of: {known}.")


def files_below(root: Path, is_one_image: Callable[[Path], bool] = is_store) -> list[Path]:
    """In name order, without hidden ones. A Zarr store counts as a file."""

    def refuse(error: OSError) -> None:
        raise UserError(f"Cannot list {error.filename}: {error.strerror}.")

    found = []
    visited = set()
    for folder, children, names in os.walk(root, onerror=refuse, followlinks=True):
        real = os.path.realpath(folder)
        if real in visited:  # a link back into the tree
            children.clear()
            continue
        visited.add(real)
        stores = [name for name in children if is_one_image(Path(folder, name))]
        children[:] = sorted(name for name in children if name[0] != "." and name not in ("__MACOSX", *stores))
        found += [Path(folder, name) for name in names + stores if not name.startswith(".")]
    return sorted(found)


def find_files(path: str | Path, suffixes: Collection[str]) -> list[Path]:
    """A file itself, or the files below a folder that have one of the suffixes."""
    root = Path(str(path)).expanduser()
    if root.is_file() or is_store(root):
        return [root]
    if not root.is_dir():
        raise UserError(f"{root} does not exist. Check the path.")
    return with_suffixes(root, files_below(root), suffixes)


def holds_tables(path: str | None) -> bool:
    """Whether a path is a table's file, or a folder that has such files and no image. A .npy file may be either."""
    files = files_below(Path(path)) if path and os.path.isdir(path) else [Path(path or "")]
    suffixes = {".zarr" if file.is_dir() else suffix_of(file) for file in files}
    return bool(suffixes & set(TABLE_SUFFIXES[1:])) and not suffixes & set(IMAGE_SUFFIXES)


def files_by_name(path: str | Path, suffixes: Collection[str]) -> list[Path]:
    """As `find_files`, but each file's own name alone says whether it counts."""

    def is_named_as_store(folder: Path) -> bool:
        return folder.suffix.lower() == ".zarr"

    root = Path(str(path)).expanduser()
    if not root.is_dir() or is_named_as_store(root):
        return find_files(root, suffixes)
    return [file for file in files_below(root, is_named_as_store) if suffix_of(file) in suffixes]


def with_suffixes(root: Path, candidates: list[Path], suffixes: Collection[str]) -> list[Path]:
    """Those of the files below `root` that have one of the suffixes. There must be some."""
    found = {file: ".zarr" if file.is_dir() else suffix_of(file) for file in candidates}
    files = [file for file, suffix in found.items() if suffix in suffixes]
    if ".tif" in suffixes:
        doubtful = [file for file, suffix in found.items() if suffix in _DOUBTFUL]
        files = [file for file in files if found[file] not in _DOUBTFUL] or doubtful
    if not files:
        hints = [f" {file} is {UNSUPPORTED[suffix]}." for file, suffix in found.items() if suffix in UNSUPPORTED]
        raise UserError(f"{root} holds no {', '.join(suffixes)} files.{hints[0] if hints else ' Check the path.'}")
    return files
