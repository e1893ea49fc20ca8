"""A sketch and its file."""

import math
import pkgutil
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.compute.transfers import sent
from clsgd_lightning.errors import UserError, require_count, require_positive
from clsgd_lightning.formats.container import read_file, reporting_damage, require_shapes, write_file
from clsgd_lightning.formats.provenance import require_same_kind
from clsgd_lightning.signals.dataset import Dataset, Survey
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.taps import noise_covariance
from clsgd_lightning.sketching.fourier.features import FOURIER, FeatureMap, imported_feature_map
from clsgd_lightning.sketching.fourier.supports import supports_of, whole_support
from clsgd_lightning.sketching.privacy.budget import Guarantee
from clsgd_lightning.sketching.tables.pooling import Part
from clsgd_lightning.sketching.tables.products import ProductMap, Products

_MOMENTS = ("mean", "second_moment", "low", "high")


class Moments(NamedTuple):
    """The mean, the covariance and the extremes of vectors, in float64."""

    mean: Tensor
    covariance: Tensor
    low: Tensor
    high: Tensor


class ChunkFeatures:
    """z (m,) on the CPU, of one chunk of vectors after another. The frequencies are grouped, and sent, only once."""

    def __init__(self, frequencies: Tensor, features: FeatureMap = FOURIER, device: str | torch.device = "cpu") -> None:
        self.frequencies, self.features, self.device = frequencies.detach().cpu(), features, torch.device(device)
        supports = (
            supports_of(self.frequencies)
            if features == FOURIER and len(frequencies)
            else [whole_support(self.frequencies)]
        )
        self.groups = [
            (sent(coordinates, self.device), sent(self.frequencies[members][:, coordinates], self.device))
            for members, coordinates in supports
        ]
        self.order = torch.cat([support.members for support in supports]).argsort()

    def mean(self, vectors: Tensor) -> Tensor:
        if not len(self.frequencies):
            return torch.zeros(0, dtype=torch.complex128)
        ones = vectors.new_ones(len(vectors))
        sums = [self.features.sums(vectors[:, columns], frequencies, ones) for columns, frequencies in self.groups]
        return torch.cat(sums).cpu().to(torch.complex128)[self.order] / len(vectors)


@dataclass(frozen=True, eq=False)
class Sketch:
    """z_l = mean of exp(−j⟨ω_l, x⟩) over the vectors x, and what else training needs of them.

    Parameters
    ----------
    frequencies, values
        ω (m, d) in float32, and z (m,) in complex128.
    count
        How many vectors there were.
    mean, second_moment, low, high
        Those statistics of the vectors, in float64.
    layout
        How the signal was cut into them.
    noise_sigma
        White noise that they already carried.
    keep, symmetric, seed
        How they were picked, so that new data can be picked alike.
    sources
        A hash of each dataset in it, so that none is merged in twice. In a private sketch, a random name.
    guarantee
        The privacy of a private sketch, whose values, count and moments are all noisy.
    features
        The `FeatureMap`, if the values are the means of other features than exp(−j⟨ω_l, x⟩).
    products
        Of a table: the mean products of pairs and triples of its columns, and a few pairs' tables of counts.
    parts
        Of a table whose owners differ: the layout and the products of each, which `products` pools.

    Examples
    --------
    >>> sketch = Sketch.of(torch.randn(1000, 2), torch.randn(100, 2))
    >>> sketch.count, sketch.size, sketch.dimension
    (1000, 100, 2)
    >>> sketch.update(np.zeros((10, 2))).count
    1010
    """

    frequencies: Tensor
    values: Tensor
    count: int
    mean: Tensor
    second_moment: Tensor
    low: Tensor
    high: Tensor
    layout: Layout
    noise_sigma: float = 0.0
    keep: float = 1.0
    symmetric: bool = False
    seed: int = 0
    sources: tuple[str, ...] = ()
    guarantee: Guarantee | None = None
    features: FeatureMap = FOURIER
    products: Products | None = None
    parts: tuple[Part, ...] = ()

    @classmethod
    def of(
        cls, vectors: Tensor, frequencies: Tensor, layout: Layout | None = None, features: FeatureMap = FOURIER
    ) -> "Sketch":
        """The sketch of vectors (n, d) in memory, on their device."""
        return cls._of_chunk(vectors, ChunkFeatures(frequencies, features, vectors.device), layout)

    @classmethod
    def _of_chunk(cls, vectors: Tensor, waves: ChunkFeatures, layout: Layout | None) -> "Sketch":
        frequencies = waves.frequencies
        if vectors.shape[1:] != frequencies.shape[1:]:
            raise ValueError(f"Points and frequencies do not fit together: {vectors.shape}, {frequencies.shape}.")
        vectors = vectors.detach().to(waves.device)
        x = (vectors.cpu() if vectors.is_mps else vectors).double()  # MPS has no float64
        count = len(vectors)
        layout = layout or Layout("points", x.shape[1])
        mean, second_moment, low, high = (moment.cpu() for moment in (x.mean(0), x.T @ x / count, x.amin(0), x.amax(0)))
        values = waves.mean(vectors)
        return cls(frequencies, values, count, mean, second_moment, low, high, layout, features=waves.features)

    def __str__(self) -> str:
        if (guarantee := self.guarantee) is None:
            return f"{self.count:,} vectors in {self.moments:,} moments"
        return f"about {guarantee.units:,.0f} {guarantee.unit}s in {self.moments:,} moments, private with {guarantee}"

    @property
    def size(self) -> int:
        return len(self.frequencies)

    @property
    def moments(self) -> int:
        """m, or the number of products where there are no Fourier moments."""
        return self.size or (len(self.products.values) if self.products else 0)

    @property
    def product_map(self) -> ProductMap | None:
        return self.products.features if self.products else None

    @property
    def dimension(self) -> int:
        return self.layout.dimension

    @property
    def compression_ratio(self) -> float:
        """n·d / m, the numbers sketched for each one kept."""
        return self.count * self.dimension / self.moments

    @property
    def covariance(self) -> Tensor:
        """The covariance of the data without its noise, (d, d), kept positive definite."""
        covariance = self.second_moment - self.mean.outer(self.mean)
        white = self.noise_sigma**2
        if white and len(self.layout.strides) > 1:  # smoothing has coloured the noise
            covariance, white = covariance - white * noise_covariance(self.layout), 0.0
        variances, axes = torch.linalg.eigh(covariance)
        floor = max(1e-6 * float(variances.mean()), 0.02 * white, 1e-20)
        return ((axes * (variances - white).clamp_min(floor)) @ axes.T).float()

    @property
    def box(self) -> tuple[Tensor, Tensor]:
        """The domain of uniform grids: the data's bounds (d,), with a margin."""
        margin = 0.05 * (self.high - self.low) + 0.05 * self.covariance.diag().mean().sqrt()
        return (self.low - margin).float(), (self.high + margin).float()

    @property
    def noise_variance(self) -> float:
        """E|noise|² in each value, which privacy has added."""
        return 0.0 if self.guarantee is None else 2 * self.guarantee.noise**2

    def plus(self, other: "Sketch") -> "Sketch":
        """Returns the sum of two sketches that have the same layout and features, unchecked: see `merge`."""
        products = self.products.plus(other.products) if self.products and other.products else None
        count = self.count + other.count
        own, others = self.count / count, other.count / count
        guarantee = None
        if (first := self.guarantee) and (second := other.guarantee):
            errors = [sketch.noise_variance + 1 / sketch.count for sketch in (self, other)]
            own, others = errors[1] / sum(errors), errors[0] / sum(errors)
            noise = math.hypot(own * first.noise, others * second.noise)
            borrowed = {
                entry for entry in first.borrowed + second.borrowed if entry[0] not in self.sources + other.sources
            }
            units = first.units + second.units
            follows_exact = first.follows_exact or second.follows_exact
            budgets = first.budgets + second.budgets
            guarantee = Guarantee(budgets, first.unit, units, noise, tuple(sorted(borrowed)), follows_exact)
        return replace(
            self,
            count=count,
            guarantee=guarantee,
            products=products,
            values=own * self.values + others * other.values,
            mean=own * self.mean + others * other.mean,
            second_moment=own * self.second_moment + others * other.second_moment,
            low=self.low.minimum(other.low),
            high=self.high.maximum(other.high),
            sources=self.sources + other.sources,
        )

    def update(self, data: Any) -> "Sketch":
        """Returns the sketch of this one's data and more: rows in their own units, images or sounds, or a stream."""
        return pkgutil.resolve_name("clsgd_lightning.sketching.streaming:updated")(self, data)  # with the readers

    def survey_of(self, dataset: Dataset) -> Survey:
        """How a dataset is to be read, so that its sketch can be added to this one."""
        dataset.follow(self.layout)
        survey = dataset.survey()
        require_like(self, survey.layout)
        # A table that follows this one has its scales, and histograms of its own.
        layout = survey.layout if survey.layout.marginals and self.layout.marginals else self.layout
        survey = replace(survey, layout=layout, keep=self.keep, symmetric=self.symmetric)
        is_rescaled = dataset.noise_sigma and self.noise_sigma and not kind_of(self.layout).has_own_units
        return replace(survey, noise_sigma=self.noise_sigma if is_rescaled else dataset.noise_level(survey))

    def tensors(self) -> dict[str, Tensor]:
        tensors = {name: getattr(self, name) for name in ("frequencies", *_MOMENTS)}
        used = self.frequencies != 0
        if self.size and used.float().mean() < 0.5:  # a windowed frequency reads only a few of the taps
            tensors |= {"frequencies": self.frequencies[used], "used": torch.from_numpy(np.packbits(used.numpy(), 1))}
        for index, part in enumerate(self.parts):
            tensors |= {f"parts.{index}.{name}": tensor for name, tensor in part.products.tensors().items()}
        tensors |= self.products.tensors() if self.products else {}
        return tensors | {"values": torch.view_as_real(self.values)}

    def description(self) -> dict[str, Any]:
        """With `tensors`, all that `sketch_from` needs."""
        description = {name: getattr(self, name) for name in ("count", "noise_sigma", "keep", "symmetric", "seed")}
        if self.guarantee is not None:
            description["guarantee"] = asdict(self.guarantee)
        if self.products is not None:
            description["products"] = self.products.description()
        if self.parts:
            description["parts"] = [[part.layout.as_dict(), part.products.description()] for part in self.parts]
        if self.features != FOURIER:
            description["features"] = self.features.describe()
        return description | {"layout": self.layout.as_dict(), "sources": self.sources}

    def save(self, path: str | Path) -> None:
        write_file(path, "sketch", self.tensors(), self.description())


def pieces_of(
    dataset: Dataset, part: int, survey: Survey, seed: int, waves: ChunkFeatures, product_map: ProductMap | None
) -> Iterator[Sketch]:
    """The sketch of each chunk of one part of a dataset."""
    layout = survey.layout
    if not (dataset.has_rows and layout.marginals):
        for chunk in dataset.read(part, survey, seed):
            yield Sketch._of_chunk(chunk, waves, layout)
        return
    low, high = layout.to_vectors(np.array([marginal.range for marginal in layout.marginals]).T).double()
    for rows in dataset.rows(part):
        piece = Sketch._of_chunk(layout.to_vectors(layout.without_gaps(rows)), waves, layout)
        # The extremes of the rows themselves would be somebody's values.
        yield replace(piece, low=low, high=high, products=Products.of(rows, product_map) if product_map else None)


def require_sketch_name(output: Path) -> None:
    """No data file ends like this, so none can be overwritten by a slip."""
    if output.is_dir() or (output.exists() and output.suffix != ".safetensors"):
        raise UserError(f"{output} exists, and is not a sketch. Give a file name ending in .safetensors.")
    require_same_kind(output, "a sketch", rb"\"format\": \"sketch\"")


def load_sketch(path: str | Path) -> Sketch:
    """Opens a sketch of any released version. Nothing is unpickled.

    Parameters
    ----------
    path
        A file from `clsgd sketch` or `Sketch.save`.

    Returns
    -------
    Sketch
        As it was saved.

    Examples
    --------
    >>> sketch = Sketch.of(torch.randn(1000, 2), torch.randn(100, 2))
    >>> sketch.save("sketch.safetensors")
    >>> load_sketch("sketch.safetensors").count
    1000
    """
    return sketch_from(*read_file(path, "sketch"), path)


def sketch_from(tensors: dict[str, Tensor], description: dict[str, Any], path: str | Path) -> Sketch:
    """`path` is what error messages call it."""
    with reporting_damage(path):
        described = description.get("features", FOURIER.describe())
        name = str(described["class"])
    feature_map = imported_feature_map(name, path)
    with reporting_damage(path):
        features = feature_map(**described["arguments"])
        layout = Layout(**description["layout"])
        d = layout.dimension
        tensors = dict(tensors)
        products = None
        if "products" in description:
            products = Products.restored(tensors, description["products"])
            if len(products.columns) != d:
                raise ValueError("its products are of other columns")
        parts = []
        for index, (own_layout, own_products) in enumerate(description.get("parts", ())):
            names = [name for name in tensors if name.startswith(f"parts.{index}.")]
            own = {name.rpartition(".")[2]: tensors.pop(name) for name in names}
            parts.append(Part(Layout(**own_layout), Products.restored(own, own_products)))
        if "used" in tensors:
            require_shapes({"used": tensors["used"].float()}, {"used": (len(tensors["values"]), -(-d // 8))})
            used = torch.from_numpy(np.unpackbits(tensors.pop("used").numpy(), 1, d)).bool()
            require_shapes({"frequencies": tensors["frequencies"]}, {"frequencies": (int(used.sum()),)})
            tensors["frequencies"] = torch.zeros(used.shape).masked_scatter_(used, tensors["frequencies"].float())
        m = require_count("its size", len(tensors["frequencies"]), 0 if products else 1)
        shapes = {"frequencies": (m, d), "values": (m, 2), "second_moment": (d, d)}
        require_shapes(tensors, shapes | dict.fromkeys(("mean", "low", "high"), (d,)))
        mean, second_moment, low, high = (tensors[name].double() for name in _MOMENTS)
        values = torch.view_as_complex(tensors["values"].double())
        guarantee = Guarantee(**description["guarantee"]) if "guarantee" in description else None
        is_bounded = features == FOURIER and not guarantee
        if (is_bounded and (values.abs() > 1.001).any()) or (low > high).any() or (second_moment.diag() < 0).any():
            raise ValueError("its values are not the moments of any data")
        if (keep := require_positive("keep", description["keep"])) > 1:
            raise ValueError("it keeps more than all of the data")
        return Sketch(
            tensors["frequencies"].float(),
            values,
            require_count("count", description["count"], 1, 2**63),
            mean,
            second_moment,
            low,
            high,
            layout,
            require_positive("noise_sigma", description["noise_sigma"], allow_zero=True),
            keep,
            bool(description["symmetric"]),
            require_count("seed", description["seed"], 0),
            tuple(str(source) for source in description["sources"]),
            guarantee,
            features,
            products,
            tuple(parts),
        )


def require_like(like: Sketch, layout: Layout) -> None:
    if str(layout) != str(like.layout):
        raise UserError(
            f"sketch.like is of {like.layout}, and this dataset gives {layout}. Use the same dataset settings."
        )
