"""The container of sketches and priors: safetensors, with one JSON description. No pickle."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import write_atomically

# What each version added:
# 2: the kind `cubes`, a layout's `columns`, and an estimator's `refinement` and `contrast`.
# 3: the kind `pixels`, `guarantee`, `teacher.*` and the convolutional prior.
# 4: the kind `traces`, a layout's `channels`, `strides` and `marginals`, a guarantee's `borrowed` budgets, an
#    estimator's `share`, `gauge.*`, the `class` of a user's prior, and `used`.
# 5: `features`, `products`, a column's `date_format`, a guarantee's `follows_exact`, and the autoregressive prior.
# 6: a layout's `rules` and `min_count`, a column's `field`, `steps` and `gaps`, tables of pairs, and `parts`.
FORMAT_VERSIONS = {"sketch": 6, "prior": 6}
MAX_FILE_BYTES = 8 << 30
_KEY = "clsgd"


def write_file(path: str | Path, kind: str, tensors: Mapping[str, Tensor], description: Mapping[str, Any]) -> None:
    header = {"format": kind, "version": FORMAT_VERSIONS[kind], **description}
    plain = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    write_atomically(path, save(plain, {_KEY: json.dumps(header, sort_keys=True)}))


def read_description(path: str | Path) -> dict[str, Any]:
    path = Path(path)
    if not path.is_file():
        raise UserError(f"{path} is not a file. Give the path of a .safetensors sketch or prior.")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise UserError(f"{path} is over {MAX_FILE_BYTES >> 30} GB, too large for a sketch or prior.")
    try:
        with safe_open(path, "pt") as file:
            description = json.loads((file.metadata() or {})[_KEY])
        supported = FORMAT_VERSIONS[description["format"]]
        version = description["version"]
    except (SafetensorError, OSError) as error:
        raise UserError(f"{path} is truncated, or is not a clsgd sketch or prior ({error}).") from error
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise UserError(f"{path} is a safetensors file, but not a clsgd sketch or prior.") from error
    if not isinstance(version, int) or version < 1:
        raise UserError(f"{path} is damaged: its format version is {version!r}.")
    if version > supported:
        raise UserError(
            f"{path} has format version {version}, and this release reads up to {supported}. Upgrade clsgd-lightning."
        )
    return description


def read_file(path: str | Path, kind: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    description = read_description(path)
    if description["format"] != kind:
        raise UserError(f"{path} is a {description['format']}, and a {kind} is needed here.")
    with reporting_damage(path), safe_open(path, "pt") as file:
        tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        for name, tensor in tensors.items():
            if not tensor.isfinite().all():
                raise ValueError(f"{name} holds NaN or infinity")
    return tensors, description


@contextmanager
def reporting_damage(path: str | Path) -> Iterator[None]:
    """Turns whatever goes wrong while a file's contents are interpreted into one clear error."""
    try:
        yield
    except KeyError as error:
        raise UserError(f"{path} is damaged: {error} is missing or unknown. Make it again.") from error
    except (
        ValueError,
        TypeError,
        AttributeError,
        IndexError,
        ArithmeticError,
        RuntimeError,
        SafetensorError,
    ) as error:
        cause = " ".join(str(error).split())[:300].rstrip(".")
        raise UserError(f"{path} is damaged: {cause}. Make it again.") from error


def require_shapes(tensors: Mapping[str, Tensor], shapes: Mapping[str, tuple[int, ...]]) -> None:
    if unknown := sorted(set(tensors) - set(shapes)):
        raise ValueError(f"it holds unexpected tensors {unknown}")
    for name, shape in shapes.items():
        if tuple(tensors[name].shape) != shape:
            raise ValueError(f"{name} has shape {tuple(tensors[name].shape)}, not {shape}")
        if not tensors[name].is_floating_point():
            raise ValueError(f"{name} has type {tensors[name].dtype}, not a float")
