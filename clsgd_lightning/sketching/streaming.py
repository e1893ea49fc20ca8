"""The one pass over a dataset, divided among ranks, cached by content, and resumable."""

import logging
import math
import time
import warnings
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock
from torch import Tensor

from clsgd_lightning import schema
from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.progress import progress_bar
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.container import FORMAT_VERSIONS
from clsgd_lightning.signals.dataset import Dataset, SkippedDataWarning, Survey, digest
from clsgd_lightning.signals.in_memory import datasets_in
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.streams import is_stream
from clsgd_lightning.sketching.fourier.features import FOURIER, FeatureMap, require_fourier
from clsgd_lightning.sketching.fourier.frequencies import FOR_TABLES, FrequencyLaw, MultiScale, Windowed, drawn
from clsgd_lightning.sketching.merging import total_of
from clsgd_lightning.sketching.privacy.budget import Privacy
from clsgd_lightning.sketching.privacy.sketch import private_sketch
from clsgd_lightning.sketching.sketch import ChunkFeatures, Sketch, load_sketch, pieces_of
from clsgd_lightning.sketching.tables.pooling import MOST_PARTS
from clsgd_lightning.sketching.tables.products import USUAL_SIZE, ProductMap, product_map

log = logging.getLogger(__name__)

MAX_FREQUENCY_ENTRIES = 500_000_000
ONE_PASS_IS_NOT_PRIVATE = "A private sketch reads its data several times, so give files or arrays, and not a stream."
_READING = 5  # rises when the same files give other vectors, so that the cache does not serve the old ones
_SECONDS_BETWEEN_SAVES = 30.0
_ROW_FREQUENCIES = 1e9  # of a large table, whose Fourier moments would take longer than all else, and serve least
_FEWEST_FREQUENCIES = 1000
_MOST_DRIFT = 2.0  # in the data's deviation


class DriftWarning(UserWarning):
    """The start of a stream, which has set the frequencies, is unlike the rest. A table's products take no harm.

    Examples
    --------
    >>> import warnings
    >>> start, later = np.random.rand(1 << 21, 1), 50 * np.random.rand(1 << 18, 1)
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     sketch = sketch_dataset(iter([start, later]), size=10, progress=False)
    >>> caught[-1].category.__name__
    'DriftWarning'
    """


@dataclass(frozen=True)
class _Plan:
    """Everything that determines a sketch."""

    survey: Survey
    frequencies: Tensor
    seed: int
    features: FeatureMap
    product_map: ProductMap | None

    def key(self, dataset: Dataset) -> str:
        survey = self.survey
        settings = [
            survey.layout.as_dict(),
            survey.keep,
            survey.symmetric,
            survey.noise_sigma,
            dataset.noise_sigma,
            self.seed,
            self.product_map
            and [
                self.product_map.contexts.tolist(),
                self.product_map.tabled,
                [x.as_dict() for x in self.product_map.columns],
            ],
        ]
        return digest(FORMAT_VERSIONS["sketch"], _READING, list(survey.parts), settings, self.frequencies.numpy())


def sketch_dataset(
    dataset: Any,
    size: int | None = None,
    frequencies: FrequencyLaw | None = None,
    seed: int = 0,
    like: Sketch | None = None,
    cache: Path | None = None,
    device: str | torch.device = "cpu",
    progress: bool = True,
    privacy: Privacy | None = None,
    features: FeatureMap = FOURIER,
    products: bool = True,
) -> Sketch:
    """Sketches a dataset in one pass. Under torch.distributed, every rank must call it.

    Parameters
    ----------
    dataset
        A `Dataset`; or rows (n, d) as an array or a data frame; or any iterable of batches, such as a generator or a
        DataLoader, which is read once in flat memory. Labels beside a batch are dropped. Batches of three or more
        dimensions are images.
    size
        m, the number of frequencies. None is 10,000, fewer for a large table, or what suits the budget of a private
        sketch. A table also gets 2m products of its columns, or with None 60,000.
    frequencies
        The law that draws them. None is `MultiScale()`, with a narrower band for plain rows, or `Windowed()` for
        patches of pixels.
    seed
        The seed of the frequencies, and of the vectors that are picked.
    like
        Take this sketch's frequencies, seed and fraction of the vectors, so that their Fourier moments add up. If it is
        private, so is the new one, with the same budget unless `privacy` gives another.
    cache
        A folder that keeps finished sketches and the progress of interrupted ones.
    device
        Where the sums are taken.
    progress
        Show a bar.
    privacy
        Makes the sketch differentially private. The data is then read several times, and nothing is cached.
    features
        The `FeatureMap`. A sketch with `like` has that sketch's. Only Fourier moments are cached, or can be private.
    products
        Whether a private table spends most of its budget on products of its columns, for the autoregressive
        prior. If not, all goes to the Fourier moments, for the mixture. An exact table has both.

    Returns
    -------
    Sketch
        The same on every rank.

    Examples
    --------
    >>> sketch_dataset(SpiralDataset(points=1000), size=50, progress=False).values.shape
    torch.Size([50])
    >>> sketch_dataset((np.random.rand(100, 3) for _ in range(5)), size=50, progress=False).count
    500
    """
    settings = schema.Sketch(size, seed)  # type: ignore[arg-type]
    size, seed = settings.size, settings.seed
    if like is not None and features not in (FOURIER, like.features):
        raise UserError(f"sketch.like is of the features {like.features}, and not of {features}.")
    features = like.features if like else features
    if privacy is None and like is not None and like.guarantee is not None:
        privacy = Privacy(*min(like.guarantee.budgets))
    if privacy is not None:
        require_fourier(features, "Privacy")
    if not isinstance(dataset, Dataset):
        if privacy is not None and is_stream(dataset):
            raise UserError(ONE_PASS_IS_NOT_PRIVATE)
        joined = (like.layout, like.noise_sigma) if like else (None, 0.0)
        datasets = datasets_in(dataset, *joined)
        first = next(datasets)
        frequencies = frequencies or (FOR_TABLES if first.has_rows else None)
        if privacy is None:
            start = sketch_dataset(first, size, frequencies, seed, like, cache, device, progress, None, features)
            return continued(start, datasets, device, progress, products)
        dataset = kind_of(first.public_layout).dataset_in_memory(dataset, *joined)
    if privacy is not None:
        layout = dataset.public_layout
        law = frequencies or (FOR_TABLES if kind_of(layout).has_own_units else _usual_law(layout))
        return private_sketch(dataset, privacy, size, law, seed, like, torch.device(device), products)

    if like is None:
        survey = dataset.survey()
        law = frequencies or _usual_law(survey.layout)
        plan = ranks.on_first_rank(lambda: _fresh_plan(dataset, survey, size, law, seed, features))
    else:
        plan = _plan_like(dataset, like)
    for remark in dataset.remarks():
        warnings.warn(remark, SkippedDataWarning, stacklevel=2)
    if cache is None or features != FOURIER:  # a user's code may have changed since
        return _whole(dataset, plan, device, progress, None)

    path = cache / f"{plan.key(dataset)}.safetensors"
    with _lock(path) if ranks.rank() == 0 else nullcontext():
        sketch = ranks.on_first_rank(lambda: _load_if_whole(path))
        if sketch is not None:
            log.info("Reusing the cached sketch of %s.", dataset.describe())
            return sketch
        partial = path.with_suffix(f".{ranks.rank()}of{ranks.world_size()}.partial")
        computed = _whole(dataset, plan, device, progress, partial)
        ranks.on_first_rank(lambda: _keep(computed, path))
        with suppress(OSError):
            partial.unlink()
        return computed


def _usual_law(layout: Layout) -> FrequencyLaw:
    return Windowed() if kind_of(layout).is_convolutional else MultiScale()


def _with_chunks(sketch: Sketch, datasets: Iterable[Dataset], device: str | torch.device, progress: bool) -> Sketch:
    """Returns the sketch with more data, whose chunks have one source between them, after the sketch's own."""
    waiting, source = [sketch], None
    remarks: dict[str, None] = {}
    with progress_bar("stream", None, progress and ranks.rank() == 0, unit="vec", unit_scale=True, delay=2) as bar:
        for dataset in datasets:
            part = _compute(dataset, _plan_like(dataset, waiting[-1]), device, False, None)
            remarks |= dict.fromkeys(dataset.remarks()[: 3 - len(remarks)])
            if part is not None:
                source = part.sources if source is None else (digest(source, part.sources),)
                waiting = [*([total_of(waiting)] if len(waiting) > MOST_PARTS else waiting), part]
                bar.update(part.count)
    for remark in remarks:
        warnings.warn(remark, SkippedDataWarning, stacklevel=4)
    return replace(total_of(waiting), sources=sketch.sources + source) if source else sketch


def updated(sketch: Sketch, data: Any) -> Sketch:
    """Returns `sketch.update(data)`."""
    if sketch.guarantee is not None:
        raise UserError("The new data would not be private. Sketch it with privacy=, and merge the two.")
    total = _with_chunks(sketch, datasets_in(data, sketch.layout, sketch.noise_sigma), "cpu", progress=False)
    if total is sketch:
        raise UserError("No vector was picked from the new data. Give more data.")
    if total.sources[-1] in sketch.sources:
        raise UserError("This data is already in the sketch, and would count twice.")
    return total


def continued(
    sketch: Sketch, datasets: Iterable[Dataset], device: str | torch.device, progress: bool, has_products: bool = True
) -> Sketch:
    """Returns the sketch with the later chunks of a stream, at the frequencies that its first chunk has settled."""
    if (total := _with_chunks(sketch, datasets, device, progress)) is sketch:
        return sketch
    total = replace(total, sources=(digest(total.sources),))
    growth = float(total.covariance.trace() / sketch.covariance.trace()) ** 0.5
    if not 1 / _MOST_DRIFT < growth < _MOST_DRIFT and not (has_products and total.products):
        warnings.warn(
            f"The whole stream is {growth:.2g} times as wide as its start, which set the frequencies. "
            "Shuffle it, or take the frequencies of a fair sample with like= or sketch.like.",
            DriftWarning,
            stacklevel=3,
        )
    return total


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


def _fresh_plan(
    dataset: Dataset, survey: Survey, size: int | None, law: FrequencyLaw, seed: int, features: FeatureMap
) -> _Plan:
    has_products = dataset.has_rows and survey.layout.marginals and features == FOURIER
    # As many numbers as the Fourier moments take, which are complex.
    products = (
        product_map(dataset.sample_of_rows(), survey.layout, 2 * size if size else USUAL_SIZE) if has_products else None
    )
    affordable = max(_FEWEST_FREQUENCIES, round(_ROW_FREQUENCIES / survey.vectors, -2)) if products else math.inf
    size = size or int(min(schema.Sketch.size, affordable))
    if size * survey.layout.dimension > MAX_FREQUENCY_ENTRIES:
        limit = MAX_FREQUENCY_ENTRIES // survey.layout.dimension
        raise UserError(f"sketch.size must be at most {limit:,} for {survey.layout}, not {size:,}.")
    survey = replace(survey, noise_sigma=dataset.noise_level(survey))
    vectors = dataset.pilot(survey, seed).double()
    centred = vectors.sub_(vectors.mean(0))
    covariance = centred.T @ centred / len(centred)
    if covariance.trace() < 1e-14:
        raise UserError(f"The data ({dataset.describe()}) is constant, so there is nothing to learn.")
    # Rounded, so that the order of a threaded sum cannot change the frequencies and miss the cache.
    scale = covariance.diag().mean().float().double()
    covariance = (covariance / scale).round(decimals=6) * scale
    frequencies = drawn(law, size, covariance, seed, survey.layout)
    return _Plan(survey, frequencies, seed, features, products)


def _plan_like(dataset: Dataset, like: Sketch) -> _Plan:
    """A table takes over the cells of `like` only if they suit it. Then the products of both add up exactly."""
    survey, features = like.survey_of(dataset), None
    if like.products is not None and dataset.has_rows:
        sample, layout, features = dataset.sample_of_rows(), survey.layout, like.product_map
        columns = zip(layout.marginals, like.products.columns, sample.T, strict=True)
        is_alike = all(
            np.array_equal(np.array(x.bins)[:, 0], own.lows[:-1]) and own.suits(values) for x, own, values in columns
        )
        if not is_alike or layout.fields != like.layout.fields:
            size = max(like.products.features.size, min(USUAL_SIZE, 6 * like.size or USUAL_SIZE))
            features = product_map(sample, layout, max(size, layout.size**2))
    return _Plan(survey, like.frequencies, like.seed, like.features, features)


def _whole(dataset: Dataset, plan: _Plan, device: str | torch.device, progress: bool, partial: Path | None) -> Sketch:
    log.info("Sketching %s at %s frequencies.", dataset.describe(), f"{len(plan.frequencies):,}")
    sketch = _compute(dataset, plan, device, progress, partial)
    if sketch is None or not sketch.count:
        raise UserError(f"No vector was picked from {dataset.describe()}. Give more data.")
    return sketch


def _compute(
    dataset: Dataset, plan: _Plan, device: str | torch.device, progress: bool, partial: Path | None
) -> Sketch | None:
    shares = ranks.on_every_rank(lambda: _own_share(dataset, plan, device, progress and ranks.rank() == 0, partial))
    if not (sketches := [share for share in shares if share is not None]):
        return None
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
    parts = range(ranks.rank(), len(survey.parts), ranks.world_size())
    finished = _load_if_whole(partial) if partial else None
    done, count = (int(finished.sources[0]), finished.count) if finished else (0, 0)
    expected = round(survey.vectors * survey.keep / ranks.world_size())
    waves = ChunkFeatures(plan.frequencies, plan.features, device)
    saved_at = time.monotonic()
    try:
        with progress_bar("sketch", expected, progress, initial=count, unit="vec", unit_scale=True) as bar:
            for position in range(done, len(parts)):
                total = finished
                for piece in pieces_of(dataset, parts[position], survey, plan.seed, waves, plan.product_map):
                    total = piece if total is None else total.plus(piece)
                    bar.total = max(bar.total, bar.n + piece.count)
                    bar.update(piece.count)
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
