import re
from pathlib import Path

import clsgd_lightning

PACKAGE = Path(clsgd_lightning.__file__).parent
ORDER = ["errors", "moved", "compute", "formats", "noise", "signals", "sketching", "priors", "training"]
ORDER += ["restoration", "evaluation", "reporting", "runs", "cli", "__init__", "__main__"]


def test_every_module_imports_only_from_those_before_it():
    sources = list(PACKAGE.rglob("*.py"))
    assert len(sources) > 100
    for source in sources:
        layer = source.relative_to(PACKAGE).parts[0].removesuffix(".py")
        imports = " ".join(re.findall(r"^\s*(?:from|import) (\S+)", source.read_text(), re.MULTILINE))
        for used in re.findall(r"clsgd_lightning\.(\w+)", imports):
            assert ORDER.index(used) <= ORDER.index(layer), source
        assert layer in ("runs", "cli") or not re.search("hydra|omegaconf", imports), source
