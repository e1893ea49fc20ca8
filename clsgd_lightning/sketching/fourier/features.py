"""The feature map Φ, of which a sketch is the mean."""

import inspect
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from clsgd_lightning.errors import UserError
from clsgd_lightning.sketching.fourier.kernel import fourier_sum

_FEATURES_AT_ONCE = 1 << 22


class FeatureMap:
    """Φ_l(x), a function of a vector x and of a frequency ω_l. A sketch holds z_l = mean of Φ_l(x) over the data.

    A subclass gives `__call__`. A sketch's file names the class, and holds the arguments that it was made with, which
    must be plain values.

    Parameters
    ----------
    arguments, keywords
        Those of the subclass's own constructor, if it has one.

    Examples
    --------
    >>> class Cosines(FeatureMap):
    ...     def __call__(self, points, frequencies):
    ...         return (points @ frequencies.T).cos()
    >>> Sketch.of(torch.zeros(10, 2), torch.randn(3, 2), features=Cosines()).values.real.float()
    tensor([1., 1., 1.])
    """

    subclasses: ClassVar[dict[str, type["FeatureMap"]]] = {}
    _arguments: dict[str, Any]

    def __init_subclass__(cls) -> None:
        FeatureMap.subclasses[f"{cls.__module__}.{cls.__qualname__}"] = cls

    def __new__(cls, *arguments: Any, **keywords: Any) -> "FeatureMap":
        features = super().__new__(cls)
        _, *parameters = inspect.signature(cls.__init__).parameters.values()
        usual = {entry.name: entry.default for entry in parameters if entry.default is not entry.empty}
        features._arguments = (
            usual | dict(zip((entry.name for entry in parameters), arguments, strict=False)) | keywords
        )
        return features

    def __call__(self, points: Tensor, frequencies: Tensor) -> Tensor:
        """Points (P, d) and frequencies (m, d) → features (P, m), real or complex."""
        raise NotImplementedError

    def sums(self, points: Tensor, frequencies: Tensor, weights: Tensor) -> Tensor:
        """Σ_i w_i Φ(p_i), complex, of shape (m,). The P × m features are made a block at a time, and never kept."""

        def of_block(some_points: Tensor, their_weights: Tensor) -> Tensor:
            with torch.autocast(points.device.type, enabled=False):
                features = self(some_points, frequencies.to(some_points.dtype))
                if features.shape != (len(some_points), len(frequencies)):
                    raise UserError(f"{self} must give features of shape (points, frequencies), not {features.shape}.")
                dtype = torch.promote_types(torch.promote_types(features.dtype, weights.dtype), torch.complex64)
                return their_weights.to(dtype) @ features.to(dtype)

        size = max(1, _FEATURES_AT_ONCE // len(frequencies))
        if len(points) <= size:
            return of_block(points, weights)
        blocks = zip(points.split(size), weights.split(size), strict=True)
        first, *others = (checkpoint(of_block, *block, use_reentrant=False) for block in blocks)
        return sum(others, first)

    def has_gradient(self, points: Tensor, frequencies: Tensor) -> bool:
        """Whether Φ changes with the points near these. Quantised features do not."""
        with torch.inference_mode(False), torch.enable_grad():
            some = points[:64].detach().clone().requires_grad_()
            total = self.sums(some, frequencies.clone(), some.new_ones(len(some))).sum()
            return total.requires_grad and bool(torch.autograd.grad(total.real + total.imag, some)[0].any())

    def describe(self) -> dict[str, Any]:
        """This map's part of a sketch's file."""
        return {"class": f"{type(self).__module__}.{type(self).__qualname__}", "arguments": self._arguments}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FeatureMap) and self.describe() == other.describe()

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in self._arguments.items())})"


class Fourier(FeatureMap):
    """Φ_l(x) = exp(−j⟨ω_l, x⟩), the paper's random Fourier moments. Fused kernels take their sums.

    Parameters
    ----------
    arguments, keywords
        It takes none.

    Examples
    --------
    >>> Fourier()(torch.zeros(1, 2), torch.randn(2, 2)).real
    tensor([[1., 1.]])
    """

    def __call__(self, points: Tensor, frequencies: Tensor) -> Tensor:
        return torch.exp(-1j * (points @ frequencies.T))

    def sums(self, points: Tensor, frequencies: Tensor, weights: Tensor) -> Tensor:
        return fourier_sum(points, frequencies, weights)


FOURIER = Fourier()


def require_fourier(features: FeatureMap, what: str) -> None:
    if features != FOURIER:
        raise UserError(
            f"{what} needs Fourier moments, and this sketch is of {features}. "
            "Other features are for recipe=paper, with sampler=uniform or sobol, and a network that takes no σ."
        )


def imported_feature_map(name: str, path: object) -> type[FeatureMap]:
    """A file never causes an import."""
    if name not in FeatureMap.subclasses:
        raise UserError(
            f"{path} is a sketch of the features {name}. If you trust that code, import it first, "
            "or name it in the run's features=."
        )
    return FeatureMap.subclasses[name]
