"""What datasets of images and of traces share: a list of files, some of which are held out."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.noise.collection import evenly
from clsgd_lightning.signals.dataset import Dataset, Split, arrays_in, hold_out_files, parse_noise_setting
from clsgd_lightning.signals.planes import Source

HELD_OUT_FILES = 4  # for each split


def sources_in(data: Any, is_one_signal: Callable[[np.ndarray], bool]) -> list[Source]:
    """From a list of Paths, or from one signal or several in memory."""
    if isinstance(data, list) and data and all(isinstance(item, Path) for item in data):
        return list(data)
    return list(arrays_in(data, is_one_signal))


class FileDataset(Dataset):
    """`files` were found at `path`, unless they were given as data."""

    def __init__(
        self,
        files: list[Source],
        path: str | Path | None,
        is_given_data: bool,
        validation_path: str | Path | None,
        test_path: str | Path | None,
        hold_out: bool,
        noise_sigma: float | str,
    ) -> None:
        self.path = "a list" if is_given_data else path
        self.folder = None if is_given_data else path
        self.given = {"validation": validation_path, "test": test_path}
        self.hold_out = hold_out
        self.noise_sigma = parse_noise_setting(noise_sigma)
        # Noisy signals cannot stand for the truth, so none is held out.
        self._may_spare = hold_out and not self.noise_sigma
        count = min(HELD_OUT_FILES, len(files) // 10) if self._may_spare else 0
        self.files, self.held_out = hold_out_files(files, count)

    def keep_validation_apart(self) -> None:
        if self.given["validation"] is None and not self.held_out["validation"] and self.own_examples("validation"):
            self._may_spare = False
            if len(self.files) > 1:
                self.held_out["validation"] = [self.files.pop(len(self.files) // 2)]

    def own_examples(self, split: Split) -> list[Source]:
        """Those held out. If there were too few to spare, some sketched ones validate: a sketch remembers none."""
        if not self.held_out[split] and split == "validation" and self._may_spare and self.path is not None:
            return list(evenly(self.files, HELD_OUT_FILES))
        return self.held_out[split]
