"""Which output file each input gets."""

import os
import unicodedata
from collections import Counter
from pathlib import Path

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.folders import SUFFIXES, find_files


def plan_outputs(inputs: list[Path], output: str, signal: str) -> tuple[list[tuple[Path, Path]], list[str]]:
    """(input, output) pairs, and the inputs that cannot be found. Folders keep their structure."""
    target = Path(output)
    names_a_file = any(target.suffix.lower() in suffixes for suffixes in SUFFIXES.values())
    names_a_folder = target.is_dir() or output.endswith(("/", os.sep))
    if len(inputs) == 1 and not inputs[0].is_dir() and not names_a_folder:
        return [(find_files(inputs[0], ())[0], target)], []
    if not names_a_folder and (names_a_file or target.exists()):
        raise UserError(f"Several inputs need a folder as -o, and {target} names a file.")
    sources: list[tuple[Path, Path]] = []
    failures = []
    for root in dict.fromkeys(inputs):
        try:
            files = find_files(root, SUFFIXES[signal])
        except UserError as error:
            failures.append(str(error))
            continue
        if not root.is_dir():
            sources.append((root, Path(root.name)))
            continue
        if target.resolve() != root.resolve() and target.resolve().is_relative_to(root.resolve()):
            files = [file for file in files if not file.resolve().is_relative_to(target.resolve())]  # earlier outputs
        prefix = Path(root.resolve().name if len(inputs) > 1 else "")
        sources += [(file, prefix / file.relative_to(root)) for file in files]

    def key(name: Path) -> str:  # some disks ignore case and Unicode forms
        return unicodedata.normalize("NFC", str(name)).casefold()

    wanted, taken, pairs = Counter(key(name) for _, name in sources), set(), []
    for source, name in sources:
        unique, number = name, 1
        while key(unique) in taken or (unique != name and wanted[key(unique)]):
            number += 1
            unique = name.with_stem(f"{name.stem}-{number}")
        taken.add(key(unique))
        pairs.append((source, target / unique))
    return pairs, failures
