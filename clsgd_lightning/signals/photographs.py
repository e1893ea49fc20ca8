"""The freely licensed photographs inside scikit-image's wheel. docs/credits.md names their authors."""

from importlib.resources import files
from pathlib import Path

from clsgd_lightning.errors import UserError

_NAMES = {
    "sketch": (
        "astronaut.png",
        "brick.png",
        "cell.png",
        "coins.png",
        "grass.png",
        "gravel.png",
        "ihc.png",
        "rocket.jpg",
        "text.png",
    ),
    "validation": ("coffee.png",),
    "test": ("camera.png", "chelsea.png"),
}


def bundled_photographs(split: str) -> list[Path]:
    """Read by path: skimage.data's own loaders download what is missing."""
    paths = [Path(str(files("skimage") / "data" / name)) for name in _NAMES[split]]
    if missing := [path.name for path in paths if not path.is_file()]:
        raise UserError(f"This scikit-image does not ship {', '.join(missing)}. Set dataset.path to your own images.")
    return paths
