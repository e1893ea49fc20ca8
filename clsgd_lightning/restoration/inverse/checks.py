"""The check of every restoration. Under the right model, the result explains the observation and does not ring.

Sharpening an edge makes it steeper, and adds no variation. Ringing and amplified noise do. So ringing is measured as
the total variation of the result, over that of the result degraded again.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from clsgd_lightning.restoration.inverse.evidence import Periodogram, busiest_crop
from clsgd_lightning.restoration.inverse.kernels import is_bell, narrowed, radius_of

_NARROWER = (0.85, 0.72, 0.6, 0.5, 0.35, 0.0)
# How much better another kernel explains the spectrum, in nats a frequency.
_SUSPICIOUS = 0.02
_TELLING = 0.04
_CALMER = 0.95  # times the ringing, under the kernel turned by 180°
_RINGING_OF_A_BELL = 2.6  # right kernels give up to 2.2 on photographs and textures, and 2.4 on small text
_MISFIT = 3.0  # in σ
_VISIBLE_MISFIT = 0.15  # in the observation's deviation


@dataclass
class Findings:
    """`notes` say how the input was read or mended. `doubts` each give a cause and a remedy."""

    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    noise: str = ""


def _variation(image: np.ndarray, counted: np.ndarray | None) -> float:
    smooth = ndimage.gaussian_filter(image, 0.5)
    slopes = np.sqrt(
        sum(np.square(np.diff(smooth, axis=axis, prepend=smooth.take([0], axis))) for axis in range(image.ndim))
    )
    return float((slopes if counted is None else slopes * counted).mean())


def ringing(result: np.ndarray, degraded: np.ndarray, counted: np.ndarray | None = None) -> float:
    return _variation(result, counted) / (_variation(degraded, counted) + 1e-30)


def most_ringing(kernel: np.ndarray) -> float:
    """Under a streak or a disc, thin lines fade more than under a bell, and so a right result regains more."""
    return _RINGING_OF_A_BELL if is_bell(kernel) else max(3.0, 1.7 * radius_of(kernel) ** 0.5)


def is_misfit(observed: np.ndarray, degraded: np.ndarray, sigmas: np.ndarray) -> bool:
    """Whether the result, degraded again, misses the observation by much more than the noise."""
    known = np.isfinite(sigmas)
    error = float(np.sqrt(np.square(observed - degraded)[known].mean()))
    return (
        error > _MISFIT * np.sqrt(np.square(sigmas[known]).mean()) and error > _VISIBLE_MISFIT * observed[known].std()
    )


def _rivals(kernel: np.ndarray) -> dict[str, np.ndarray]:
    rivals = {f"{factor:g} times as wide": narrowed(kernel, factor) for factor in _NARROWER}
    if is_bell(kernel) and kernel.shape == kernel.T.shape and np.allclose(kernel, kernel.T, atol=0.05 * kernel.max()):
        return rivals
    return rivals | {"mirrored": kernel[::-1], "transposed": kernel.T, "turned by 90°": np.rot90(kernel)}


def likelier_kernel(
    plane: np.ndarray, kernel: np.ndarray, ringing_in: Callable[[tuple[slice, ...], np.ndarray], float]
) -> tuple[np.ndarray, str] | None:
    """A variant of the kernel and its doubt, if the plane's spectrum speaks for it and the kernel itself rings."""
    crop = busiest_crop(plane)
    if min(plane[crop].shape) < max(48, 2 * max(kernel.shape)) or not np.ptp(plane[crop]):
        return None
    periodogram = Periodogram(plane)
    rivals = _rivals(kernel)
    misfits = {name: periodogram.misfit(rival) for name, rival in rivals.items()}
    best = min(misfits, key=misfits.__getitem__)
    lead = periodogram.misfit(kernel) - misfits[best]
    if lead < _SUSPICIOUS or ringing_in(crop, kernel) < most_ringing(kernel) * (0.7 if lead > _TELLING else 1):
        # A spectrum cannot tell a correlation from a convolution.
        turned = kernel[::-1, ::-1]
        is_lopsided = not is_bell(kernel) and np.abs(kernel - turned).sum() > 0.5
        if not is_lopsided or ringing_in(crop, turned) > _CALMER * ringing_in(crop, kernel):
            return None
        best = "turned by 180°"
        rivals[best] = turned
    if best.startswith("0 "):
        return rivals[best], "The image shows no such blur, so none was undone. Check the kernel, and its direction."
    return rivals[best], f"The kernel does not fit the image, and one that is {best} does, so that was used. Check it."
