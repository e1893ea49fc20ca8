"""Which output file each input gets."""

import logging
import os
import unicodedata
from collections import Counter
from pathlib import Path

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.folders import SUFFIXES, UNSUPPORTED, files_below, find_files, is_store, suffix_of

log = logging.getLogger(__name__)


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not is_store(path)


def _warn_of_skipped(root: Path) -> None:
    skipped = [file for file in files_below(root) if suffix_of(file) in UNSUPPORTED]
    for suffix, count in Counter(map(suffix_of, skipped)).items():
        log.warning("Warning: %d %s files in %s are skipped. Each is %s.", count, suffix, root, UNSUPPORTED[suffix])


def plan_outputs(inputs: list[Path], output: str, *signals: str) -> tuple[list[tuple[Path, Path]], list[str]]:
    """(input, output) pairs, and the inputs that cannot be found. Folders keep their structure."""
    target = Path(output)
    names_a_file = any(suffix_of(target) in suffixes for suffixes in SUFFIXES.values())
    names_a_folder = _is_folder(target) or (output.endswith(("/", os.sep)) and suffix_of(target) != ".zarr")
    if len(inputs) == 1 and not _is_folder(inputs[0]) and not names_a_folder:
        return [(find_files(inputs[0], ())[0], target)], []
    if not names_a_folder and (names_a_file or target.exists()):
        raise UserError(f"Several inputs need a folder as -o, and {target} names a file.")
    sources: list[tuple[Path, Path]] = []
    failures = []
    for root in dict.fromkeys(inputs):
        try:
            files = find_files(root, [suffix for signal in signals for suffix in SUFFIXES[signal]])
        except UserError as error:
            failures.append(str(error))
            continue
        if not _is_folder(root):
            sources.append((root, Path(root.name)))
            continue
        if target.resolve() != root.resolve() and target.resolve().is_relative_to(root.resolve()):
            files = [file for file in files if not file.resolve().is_relative_to(target.resolve())]  # earlier outputs
        _warn_of_skipped(root)
        prefix = Path(root.resolve().name if len(inputs) > 1 else "")
        sources += [(file, prefix / file.relative_to(root)) for file in files]

    def key(name: Path) -> str:  # some disks ignore case and Unicode forms
        return unicodedata.normalize("NFC", str(name)).casefold()

    wanted, taken, pairs = Counter(key(name) for _, name in sources), set(), []
    for source, name in sources:
        unique, number = name, 1
        while key(unique) in taken or (unique != name and wanted[key(unique)]):
            number += 1
            cut = len(name.name) - len(suffix_of(name))
            unique = name.with_name(f"{name.name[:cut]}-{number}{name.name[cut:]}")
        taken.add(key(unique))
        pairs.append((source, target / unique))
    return pairs, failures
