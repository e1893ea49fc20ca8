"""The one pass over a dataset, divided among ranks, cached by content, and resumable."""

import logging
import time
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path

import torch
from filelock import FileLock
from torch import Tensor

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.progress import progress_bar
from clsgd_lightning.errors import UserError, require_count
from clsgd_lightning.formats.container import FORMAT_VERSIONS
from clsgd_lightning.signals.dataset import Dataset, Survey, digest
from clsgd_lightning.sketching.frequencies import FrequencyLaw, MultiScale, Windowed
from clsgd_lightning.sketching.sketch import Sketch, load_sketch

log = logging.getLogger(__name__)

MAX_SIZE = 4_000_000
MAX_FREQUENCY_ENTRIES = 500_000_000
_READING = 3  # rises when the same files give other vectors, so that the cache does not serve the old ones
_PILOT_PARTS = 64
_PILOT_VECTORS_PER_PART = 2048
_SECONDS_BETWEEN_SAVES = 30.0


@dataclass(frozen=True)
class _Plan:
    """Everything that determines a sketch."""

    survey: Survey
    frequencies: Tensor
    seed: int

    def key(self, dataset: Dataset) -> str:
        survey = self.survey
        settings = [
            survey.layout.as_dict(),
            survey.keep,
            survey.symmetric,
            survey.noise_sigma,
            dataset.noise_sigma,
            self.seed,
        ]
        return digest(FORMAT_VERSIONS["sketch"], _READING, list(survey.parts), settings, self.frequencies.numpy())


def sketch_dataset(
    dataset: Dataset,
    size: int = 10_000,
    frequencies: FrequencyLaw | None = None,
    seed: int = 0,
    like: Sketch | None = None,
    cache: Path | None = None,
    device: str | torch.device = "cpu",
    progress: bool = True,
) -> Sketch:
    """Sketches a dataset in one pass. Under torch.distributed, every rank must call it.

    Parameters
    ----------
    dataset
        The vectors.
    size
        m, the number of frequencies.
    frequencies
        Their law. None is `MultiScale()`, or `Windowed()` for patches of pixels.
    seed
        Of the frequencies, and of the vectors that are picked.
    like
        Take this sketch's frequencies, seed and share of the vectors, so that the two can merge.
    cache
        A folder that keeps finished sketches and the progress of interrupted ones.
    device
        Where the sums are taken.
    progress
        Show a bar.

    Returns
    -------
    Sketch
        The same on every rank.

    Examples
    --------
    >>> sketch_dataset(SpiralDataset(points=1000), size=50, progress=False).values.shape
    torch.Size([50])
    """
    size = require_count("sketch.size", size, 1, MAX_SIZE)
    seed = require_count("sketch.seed", seed, 0, 2**63 - 1)
    if like is not None:
        dataset.follow(like.layout)
    survey = dataset.survey()
    if like is None:
        usual = Windowed() if survey.layout.kind == "pixels" else MultiScale()
        plan = ranks.on_first_rank(lambda: _fresh_plan(dataset, survey, size, frequencies or usual, seed))
    else:
        plan = _plan_like(dataset, survey, like)
    if cache is None:
        return _compute(dataset, plan, device, progress, None)

    path = cache / f"{plan.key(dataset)}.safetensors"
    with _lock(path) if ranks.rank() == 0 else nullcontext():
        sketch = ranks.on_first_rank(lambda: _load_if_whole(path))
        if sketch is not None:
            log.info("Reusing the cached sketch of %s.", dataset.describe())
            return sketch
        partial = path.with_suffix(f".{ranks.rank()}of{ranks.world_size()}.partial")
        computed = _compute(dataset, plan, device, progress, partial)
        ranks.on_first_rank(lambda: _keep(computed, path))
        with suppress(OSError):
            partial.unlink()
        return computed


def _lock(path: Path) -> AbstractContextManager[object]:
    """Jobs that want the same sketch wait for the first, if the cache can be written."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return FileLock(path.with_suffix(".lock")).acquire()
    except OSError:
        return nullcontext()


def _keep(sketch: Sketch, path: Path) -> None:
    try:
        sketch.save(path)
    except UserError as error:
        log.warning("Warning: %s The sketch is not cached.", error)


def _load_if_whole(path: Path) -> Sketch | None:
    try:
        return load_sketch(path)
    except UserError:
        return None


def _fresh_plan(dataset: Dataset, survey: Survey, size: int, law: FrequencyLaw, seed: int) -> _Plan:
    if size * survey.layout.dimension > MAX_FREQUENCY_ENTRIES:
        limit = MAX_FREQUENCY_ENTRIES // survey.layout.dimension
        raise UserError(f"sketch.size must be at most {limit:,} for {survey.layout}, not {size:,}.")
    survey = replace(survey, noise_sigma=dataset.noise_level(survey))
    pilot = []
    count = len(survey.parts)
    for part in range(0, count, -(-count // _PILOT_PARTS)):
        for chunk in dataset.read(part, replace(survey, keep=max(survey.keep, 0.01)), seed):
            pilot.append(chunk[:: -(-len(chunk) // _PILOT_VECTORS_PER_PART)].clone())
            break
    vectors = torch.cat(pilot).double() if pilot else torch.zeros(1, 1)
    centred = vectors.sub_(vectors.mean(0))
    covariance = centred.T @ centred / len(centred)
    if covariance.trace() < 1e-14:
        raise UserError(f"The data ({dataset.describe()}) is constant, so there is nothing to learn.")
    # Rounded, so that the order of a threaded sum cannot change the frequencies and miss the cache.
    scale = covariance.diag().mean().float().double()
    covariance = (covariance / scale).round(decimals=6) * scale
    frequencies = law.draw(size, covariance, torch.Generator().manual_seed(seed))
    return _Plan(survey, frequencies, seed)


def _plan_like(dataset: Dataset, survey: Survey, like: Sketch) -> _Plan:
    if str(survey.layout) != str(like.layout):
        raise UserError(
            f"sketch.like is of {like.layout}, and this dataset gives {survey.layout}. Use the same dataset settings."
        )
    survey = replace(survey, layout=like.layout, keep=like.keep, symmetric=like.symmetric)
    rescalable = dataset.noise_sigma and like.noise_sigma and like.layout.signal != "points"
    noise_sigma = like.noise_sigma if rescalable else dataset.noise_level(survey)
    return _Plan(replace(survey, noise_sigma=noise_sigma), like.frequencies, like.seed)


def _compute(dataset: Dataset, plan: _Plan, device: str | torch.device, progress: bool, partial: Path | None) -> Sketch:
    log.info("Sketching %s at %s frequencies.", dataset.describe(), f"{len(plan.frequencies):,}")
    shares = ranks.on_every_rank(lambda: _own_share(dataset, plan, device, progress and ranks.rank() == 0, partial))
    if not (sketches := [share for share in shares if share is not None]):
        raise UserError(f"No vector was picked from {dataset.describe()}. Give more data.")
    return replace(
        reduce(Sketch.plus, sketches),
        noise_sigma=plan.survey.noise_sigma,
        keep=plan.survey.keep,
        symmetric=plan.survey.symmetric,
        seed=plan.seed,
        sources=(digest(sorted(plan.survey.parts)),),
    )


def _own_share(
    dataset: Dataset, plan: _Plan, device: str | torch.device, progress: bool, partial: Path | None
) -> Sketch | None:
    """This rank's parts. A partial sketch's one source is the number of parts it has finished."""
    survey = plan.survey
    frequencies = plan.frequencies.to(device)
    parts = range(ranks.rank(), len(survey.parts), ranks.world_size())
    finished = _load_if_whole(partial) if partial else None
    done, count = (int(finished.sources[0]), finished.count) if finished else (0, 0)
    expected = round(survey.vectors * survey.keep / ranks.world_size())
    saved_at = time.monotonic()
    try:
        with progress_bar("sketch", expected, progress, initial=count, unit="vec", unit_scale=True) as bar:
            for position in range(done, len(parts)):
                total = finished
                for chunk in dataset.read(parts[position], survey, plan.seed):
                    piece = Sketch.of(chunk.to(device), frequencies, survey.layout)
                    total = piece if total is None else total.plus(piece)
                    bar.total = max(bar.total, bar.n + len(chunk))
                    bar.update(len(chunk))
                finished = total and replace(total, sources=(str(position + 1),))
                if partial and finished and time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES:
                    _keep(finished, partial)
                    saved_at = time.monotonic()
            bar.total = bar.n
    except KeyboardInterrupt:
        if partial and finished:
            _keep(finished, partial)
        raise
    return finished
