import json
import pkgutil
import re
from pathlib import Path

from conftest import FIXTURES

import clsgd_lightning

ORDER = ["formats", "noise", "signals", "sketching", "priors", "restoration", "training", "reporting", "runs", "cli"]


def test_folders_import_only_from_those_before_them():
    for position, folder in enumerate(ORDER):
        sources = list(Path(clsgd_lightning.__file__).with_name(folder).glob("*.py"))
        assert sources
        for source in sources:
            imports = " ".join(re.findall(r"^\s*(?:from|import) (\S+)", source.read_text(), re.MULTILINE))
            assert not [later for later in ORDER[position + 1 :] if f"clsgd_lightning.{later}" in imports], source
            assert folder in ("runs", "cli") or not re.search("hydra|omegaconf", imports), source


def test_every_released_name_still_imports():
    """names.json lists the modules of version 1, the names in its docs, and the targets in its configs and runs."""
    for name in json.loads((FIXTURES / "v1" / "names.json").read_text()):
        assert pkgutil.resolve_name(f"clsgd_lightning.{name}"), name
