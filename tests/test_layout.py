import re
from pathlib import Path

import clsgd_lightning

ORDER = ["signals", "sketching", "priors", "restoration", "training", "reporting", "cli"]


def test_folders_import_only_from_those_before_them():
    for position, folder in enumerate(ORDER):
        sources = list(Path(clsgd_lightning.__file__).with_name(folder).glob("*.py"))
        assert sources
        for source in sources:
            imports = " ".join(re.findall(r"^\s*(?:from|import) (\S+)", source.read_text(), re.MULTILINE))
            assert not [later for later in ORDER[position + 1 :] if f"clsgd_lightning.{later}" in imports], source
            assert folder == "cli" or not re.search("hydra|omegaconf", imports), source
