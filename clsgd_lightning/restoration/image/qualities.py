"""How much work each `quality` spends. The numbers were fitted on validation images, at several noise levels."""

from dataclasses import dataclass

from clsgd_lightning.errors import require_choice
from clsgd_lightning.priors.choices import QUALITY_NAMES
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.image.non_local import Iteration


@dataclass(frozen=True)
class Quality:
    """overlap: how many patches cover a pixel along each axis. `guide_overlap` is that of a pass that only guides.

    passes: (share of the residual put back, share of σ assumed) for each further pass of the prior.
    iterations, volume_iterations: of pooling, within a plane and among like slices.
    faint: see `scales.blend`.
    full_colour: give colour differences the full effort at their full size, however little detail they show.
    """

    overlap: float
    guide_overlap: float
    passes: tuple[tuple[float, float], ...]
    iterations: tuple[Iteration, ...]
    volume_iterations: tuple[Iteration, ...]
    faint: float = 0.025
    full_colour: bool = False

    def stride(self, prior: Prior, guiding: bool = False) -> int:
        return max(1, round(prior.layout.size / (self.guide_overlap if guiding else self.overlap)))


_FAST = Quality(
    overlap=1.6,
    guide_overlap=1.0,
    passes=((0.3, 0.45),),
    iterations=(Iteration((1, 8, 8), 16, (1, 7, 7), (1, 12, 16), 0.39, 0.52, 0.077, 1.25, across=True),),
    volume_iterations=(Iteration((4, 4, 4), 24, (4, 4, 4), (7, 9, 16), 0.38, 0.88, 0.105, 1.64, across=True),),
)
_DEFAULT = Quality(
    overlap=2.7,
    guide_overlap=1.25,
    passes=((0.5, 0.6), (0.25, 0.35)),
    iterations=(Iteration((1, 6, 6), 24, (1, 6, 6), (1, 16, 16), 0.46, 0.71, 0.087, 1.47),),
    volume_iterations=(
        Iteration((4, 4, 4), 32, (4, 4, 4), (7, 12, 16), 0.79, 0.82, 0.164, 1.49, across=True),
        Iteration((4, 3, 3), 32, (4, 3, 3), (7, 12, 16), 0.02, 0.61, 0.065, 1.6),
    ),
)
_BEST = Quality(
    overlap=4,
    guide_overlap=2.3,
    passes=_DEFAULT.passes,
    iterations=(
        Iteration((1, 8, 8), 32, (1, 5, 5), (1, 48, 48), 1.11, 1.42, 0.38, 1.57),
        Iteration((1, 6, 6), 64, (1, 5, 5), (1, 48, 48), 0.39, 0.68, -0.107, 2.33, across=True),
        Iteration((1, 7, 7), 32, (1, 5, 5), (1, 48, 48), 0.16, 0.304, 0.017, 2.47),
        Iteration((1, 5, 5), 48, (1, 4, 4), (1, 48, 48), 0.01, 0.387, 0.143, 1.43, across=True),
    ),
    volume_iterations=(
        Iteration((5, 5, 5), 48, (4, 4, 4), (9, 16, 16), 0.965, 0.78, 0.19, 1.43, across=True),
        Iteration((4, 3, 3), 48, (3, 3, 3), (9, 16, 16), 0.29, 0.52, 0.012, 1.91),
        Iteration((3, 4, 4), 64, (3, 3, 3), (9, 16, 16), 0.07, 0.51, 0.033, 1.66, across=True),
    ),
    faint=0.01,
    full_colour=True,
)


def quality_named(name: str) -> Quality:
    return (_FAST, _DEFAULT, _BEST)[QUALITY_NAMES.index(require_choice("quality", name, QUALITY_NAMES))]
