"""Modules that have moved since a release. Their old names still import, and lead to the new places."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "signals.dct": ["dct"],
    "signals.folders": ["formats.folders", "signals.dataset"],
    "signals.image_files": ["formats.png", "formats.bitmaps", "formats.images"],
    "signals.image_writing": ["formats.bitmap_writing", "formats.image_writing"],
    "signals.levels": ["formats.levels"],
    "signals.noise": ["noise.estimate", "noise.sounds", "signals.dataset"],
    "signals.sound_files": ["formats.sounds", "formats.sound_writing"],
    "signals.tables": ["formats.tables", "formats.table_writing"],
    "sketching.simd": ["simd"],
    "cli.train": ["runs.pipeline"],
    **{
        f"cli.{name}": [f"runs.{name}"]
        for name in ("building", "job", "outcome", "processes", "recipe", "scoring", "sketch", "stages", "tracking")
    },
}
_PACKAGE = "clsgd_lightning."


class _Moved(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for name in MOVED[module.__name__.removeprefix(_PACKAGE)]:
            names = vars(import_module(_PACKAGE + name))
            vars(module).update({key: value for key, value in names.items() if not key.startswith("__")})


def keep_old_names() -> None:
    sys.meta_path.append(_Moved())
