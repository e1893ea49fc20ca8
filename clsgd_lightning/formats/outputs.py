"""Which output file each input gets."""

import logging
import os
import unicodedata
from collections import Counter
from pathlib import Path

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.folders import (
    SUFFIXES,
    UNSUPPORTED,
    files_below,
    find_files,
    is_store,
    suffix_of,
    with_suffixes,
)
from clsgd_lightning.formats.provenance import is_result

log = logging.getLogger(__name__)


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not is_store(path)


def _warn_of_skipped(root: Path, files: list[Path]) -> None:
    counts = Counter(suffix_of(file) for file in files if suffix_of(file) in UNSUPPORTED)
    for suffix, count in counts.items():
        log.warning("Warning: %d %s files in %s are skipped. Each is %s.", count, suffix, root, UNSUPPORTED[suffix])


def _inputs_in(root: Path, target: Path, suffixes: list[str]) -> list[Path]:
    """The files to process below a folder, without earlier results in a `target` inside it."""
    everything = files_below(root)
    files = with_suffixes(root, everything, suffixes)
    _warn_of_skipped(root, everything)
    inner = target.resolve()
    if inner == root.resolve() or not inner.is_relative_to(root.resolve()):
        return files
    files = [file for file in files if not (file.resolve().is_relative_to(inner) and is_result(file))]
    if not files:
        raise UserError(f"{root} holds only earlier results. Check the path.")
    return files


def _made_unique(names: list[Path]) -> list[Path]:
    """Equal names get -2, -3 and so on."""

    def key(name: Path) -> str:  # some disks ignore case and Unicode forms
        return unicodedata.normalize("NFC", str(name)).casefold()

    wanted = {key(name) for name in names}
    taken: dict[str, Path] = {}
    for name in names:
        unique = name
        number = 1
        while key(unique) in taken or (unique != name and key(unique) in wanted):
            number += 1
            cut = len(name.name) - len(suffix_of(name))
            unique = name.with_name(f"{name.name[:cut]}-{number}{name.name[cut:]}")
        taken[key(unique)] = unique
    return list(taken.values())


def plan_outputs(inputs: list[Path], output: str, *signals: str) -> tuple[list[tuple[Path, Path]], list[str]]:
    """(input, output) pairs, and the inputs that cannot be found. Folders keep their structure."""
    target = Path(output)
    names_a_file = any(suffix_of(target) in suffixes for suffixes in SUFFIXES.values())
    names_a_folder = _is_folder(target) or (output.endswith(("/", os.sep)) and suffix_of(target) != ".zarr")
    if len(inputs) == 1 and not _is_folder(inputs[0]) and not names_a_folder:
        return [(find_files(inputs[0], ())[0], target)], []
    if is_store(target) or (not names_a_folder and (names_a_file or target.exists())):
        raise UserError(f"Several inputs need a folder as -o, and {target} names a file.")
    suffixes = [suffix for signal in signals for suffix in SUFFIXES[signal]]
    sources: list[Path] = []
    names: list[Path] = []
    failures = []
    for root in dict.fromkeys(inputs):
        try:
            if _is_folder(root):
                files = _inputs_in(root, target, suffixes)
                prefix = Path(root.resolve().name if len(inputs) > 1 else "")
                sources += files
                names += [prefix / file.relative_to(root) for file in files]
            else:
                sources += find_files(root, suffixes)
                names.append(Path(root.name))
        except UserError as error:
            failures.append(str(error))
    return [(source, target / name) for source, name in zip(sources, _made_unique(names), strict=True)], failures
