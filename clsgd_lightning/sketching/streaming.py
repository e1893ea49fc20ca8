"""The one pass over a dataset, divided among ranks, cached by content, and resumable."""

import logging
import time
import warnings
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from torch import Tensor

from clsgd_lightning import schema
from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.progress import progress_bar
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.container import FORMAT_VERSIONS
from clsgd_lightning.signals.dataset import GAPS_ARE_LEARNED, Dataset, SkippedDataWarning, Survey, digest
from clsgd_lightning.signals.in_memory import datasets_in
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.streams import is_stream
from clsgd_lightning.sketching.fourier.features import FOURIER, FeatureMap, require_fourier
from clsgd_lightning.sketching.fourier.frequencies import FOR_TABLES, FrequencyLaw, MultiScale, Windowed, drawn
from clsgd_lightning.sketching.privacy.budget import Privacy, PrivacyWarning
from clsgd_lightning.sketching.privacy.sketch import private_sketch
from clsgd_lightning.sketching.sketch import ChunkFeatures, Sketch, load_sketch, pieces_of
from clsgd_lightning.sketching.tables.products import ProductMap, product_map

log = logging.getLogger(__name__)

MAX_FREQUENCY_ENTRIES = 500_000_000
ONE_PASS_IS_NOT_PRIVATE = "A private sketch reads its data several times, so give files or arrays, and not a stream."
_READING = 4  # rises when the same files give other vectors, so that the cache does not serve the old ones
_SECONDS_BETWEEN_SAVES = 30.0
_MOST_STRANGE = 0.1  # of a column's values
_MOST_DRIFT = 2.0  # in the data's deviation


class DriftWarning(UserWarning):
    """The start of a stream, or the sketch that another follows, is unlike the rest of the data.

    Examples
    --------
    >>> import warnings
    >>> start, later = np.random.rand(1 << 20, 2), 50 * np.random.rand(1 << 18, 2)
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
            self.product_map and [self.product_map.contexts.tolist(), [x.as_dict() for x in self.product_map.columns]],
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
        m, the number of frequencies. None is 10,000, or what suits the budget of a private sketch.
    frequencies
        The law that draws them. None is `MultiScale()`, with a narrower band for plain rows, or `Windowed()` for
        patches of pixels.
    seed
        The seed of the frequencies, and of the vectors that are picked.
    like
        Take this sketch's frequencies, seed and fraction of the vectors, so that the two can merge.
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
        Whether a private table with words or few values spends most of its budget on products of its columns, for the
        autoregressive prior. If not, all goes to the Fourier moments, for the mixture. An exact table has both.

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
            return continued(start, datasets, device, progress)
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
    if like is not None and like.guarantee is not None:
        warnings.warn("like= is private, but this sketch is exact. Give privacy= too.", PrivacyWarning, stacklevel=2)
    for remark in dataset.remarks():
        warnings.warn(remark, SkippedDataWarning, stacklevel=2)
    if cache is None or features != FOURIER:  # a user's code may have changed since
        return _beside(_whole(dataset, plan, device, progress, None), like)

    path = cache / f"{plan.key(dataset)}.safetensors"
    with _lock(path) if ranks.rank() == 0 else nullcontext():
        sketch = ranks.on_first_rank(lambda: _load_if_whole(path))
        if sketch is not None:
            log.info("Reusing the cached sketch of %s.", dataset.describe())
            return _beside(sketch, like)
        partial = path.with_suffix(f".{ranks.rank()}of{ranks.world_size()}.partial")
        computed = _whole(dataset, plan, device, progress, partial)
        ranks.on_first_rank(lambda: _keep(computed, path))
        with suppress(OSError):
            partial.unlink()
        return _beside(computed, like)


def _beside(sketch: Sketch, like: Sketch | None) -> Sketch:
    """Warns if a table's rows are off the scales that it took over."""
    if like is not None and like.products is not None and sketch.products is not None:
        place, fraction = sketch.products.strangeness(like.products)
        if fraction > _MOST_STRANGE:
            name = repr(sketch.layout.columns[place]) if sketch.layout.columns else place
            warnings.warn(
                f"{fraction:.0%} of column {name} is off the scales of sketch.like, where it cannot be learned well. "
                "Make the first sketch from a fair sample of all sites' rows.",
                DriftWarning,
                stacklevel=3,
            )
    return sketch


def _usual_law(layout: Layout) -> FrequencyLaw:
    return Windowed() if kind_of(layout).is_convolutional else MultiScale()


def continued(sketch: Sketch, datasets: Iterable[Dataset], device: str | torch.device, progress: bool) -> Sketch:
    """With the later chunks of a stream, at the frequencies that its first chunk has settled."""
    total = sketch
    skipped = 0
    remarks: list[str] = []
    with progress_bar("stream", None, progress and ranks.rank() == 0, unit="vec", unit_scale=True, delay=2) as bar:
        for dataset in datasets:
            plan = _plan_like(dataset, sketch)
            part = _compute(dataset, plan, device, False, None)
            skipped += plan.survey.skipped
            remarks = dataset.remarks()[1:] or remarks  # the first is the count
            if part is not None:
                total = replace(total.plus(part), sources=(digest(total.sources, part.sources),))
            bar.update(total.count - bar.n)
    if skipped:
        message = " ".join([f"{skipped:,} later rows of the stream have gaps. {GAPS_ARE_LEARNED}", *remarks])
        warnings.warn(message, SkippedDataWarning, stacklevel=3)
    growth = float(total.covariance.trace() / sketch.covariance.trace()) ** 0.5
    if not 1 / _MOST_DRIFT < growth < _MOST_DRIFT:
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
    size = size or schema.Sketch.size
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
    has_products = dataset.has_rows and survey.layout.marginals and features == FOURIER
    # As many numbers as the Fourier moments take, which are complex.
    products = product_map(dataset.sample_of_rows(), survey.layout.words, 2 * size) if has_products else None
    return _Plan(survey, frequencies, seed, features, products)


def _plan_like(dataset: Dataset, like: Sketch) -> _Plan:
    return _Plan(like.survey_of(dataset), like.frequencies, like.seed, like.features, like.product_map)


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
