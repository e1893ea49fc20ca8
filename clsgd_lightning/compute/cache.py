"""Where sketches and compiled kernels are kept between runs."""

import os
from pathlib import Path

from platformdirs import user_cache_path


def cache_dir() -> Path:
    return Path(os.environ.get("CLSGD_CACHE") or user_cache_path("clsgd"))
