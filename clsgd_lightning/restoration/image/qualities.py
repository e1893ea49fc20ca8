"""How much work each `quality` spends. The numbers were fitted on validation images, at several noise levels."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from clsgd_lightning.errors import require_choice
from clsgd_lightning.priors.choices import QUALITY_NAMES
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.image.block_matching import Iteration


class FurtherPass(NamedTuple):
    """The prior sees the estimate with a share `put_back` of the residual, and assumes noise of `level`·σ."""

    put_back: float
    level: float


@dataclass(frozen=True)
class Quality:
    """overlap: how many patches cover a pixel along each axis. `guide_overlap` is that of a pass that only guides.

    passes: of the prior after its first, where there is no non-local filtering.
    iterations, volume_iterations: of non-local filtering, within a plane and among correlated slices.
    faint: see `pyramid.blend`.
    full_colour: give colour differences the full effort at their full size, however little detail they show.
    """

    overlap: float
    guide_overlap: float
    passes: tuple[FurtherPass, ...]
    iterations: tuple[Iteration, ...]
    volume_iterations: tuple[Iteration, ...]
    faint: float = 0.025
    full_colour: bool = False

    def stride(self, prior: Prior, guiding: bool = False) -> int:
        return max(1, round(prior.layout.size / (self.guide_overlap if guiding else self.overlap)))


_FAST = Quality(
    overlap=1.6,
    guide_overlap=1.0,
    passes=(FurtherPass(put_back=0.3, level=0.45),),
    iterations=(
        Iteration(
            patch=(1, 8, 8),
            group_size=16,
            stride=(1, 7, 7),
            search=(1, 12, 16),
            put_back=0.39,
            level=0.52,
            guide=0.077,
            step=1.25,
            across=True,
        ),
    ),
    volume_iterations=(
        Iteration(
            patch=(4, 4, 4),
            group_size=24,
            stride=(4, 4, 4),
            search=(7, 9, 16),
            put_back=0.38,
            level=0.88,
            guide=0.105,
            step=1.64,
            across=True,
        ),
    ),
)
# For a colour difference that shows little detail.
LEAST = replace(_FAST, iterations=(replace(_FAST.iterations[0], group_size=12, stride=(1, 8, 8), search=(1, 8, 16)),))
_DEFAULT = Quality(
    overlap=2.7,
    guide_overlap=1.25,
    passes=(FurtherPass(put_back=0.5, level=0.6), FurtherPass(put_back=0.25, level=0.35)),
    iterations=(
        Iteration(
            patch=(1, 6, 6),
            group_size=24,
            stride=(1, 6, 6),
            search=(1, 16, 16),
            put_back=0.46,
            level=0.71,
            guide=0.087,
            step=1.47,
        ),
    ),
    volume_iterations=(
        Iteration(
            patch=(4, 4, 4),
            group_size=32,
            stride=(4, 4, 4),
            search=(7, 12, 16),
            put_back=0.79,
            level=0.82,
            guide=0.164,
            step=1.49,
            across=True,
        ),
        Iteration(
            patch=(4, 3, 3),
            group_size=32,
            stride=(4, 3, 3),
            search=(7, 12, 16),
            put_back=0.02,
            level=0.61,
            guide=0.065,
            step=1.6,
        ),
    ),
)
_BEST = Quality(
    overlap=4,
    guide_overlap=2.3,
    passes=_DEFAULT.passes,
    iterations=(
        Iteration(
            patch=(1, 8, 8),
            group_size=32,
            stride=(1, 5, 5),
            search=(1, 48, 48),
            put_back=1.11,
            level=1.42,
            guide=0.38,
            step=1.57,
        ),
        Iteration(
            patch=(1, 6, 6),
            group_size=64,
            stride=(1, 5, 5),
            search=(1, 48, 48),
            put_back=0.39,
            level=0.68,
            guide=-0.107,
            step=2.33,
            across=True,
        ),
        Iteration(
            patch=(1, 7, 7),
            group_size=32,
            stride=(1, 5, 5),
            search=(1, 48, 48),
            put_back=0.16,
            level=0.304,
            guide=0.017,
            step=2.47,
        ),
        Iteration(
            patch=(1, 5, 5),
            group_size=48,
            stride=(1, 4, 4),
            search=(1, 48, 48),
            put_back=0.01,
            level=0.387,
            guide=0.143,
            step=1.43,
            across=True,
        ),
    ),
    volume_iterations=(
        Iteration(
            patch=(5, 5, 5),
            group_size=48,
            stride=(4, 4, 4),
            search=(9, 16, 16),
            put_back=0.965,
            level=0.78,
            guide=0.19,
            step=1.43,
            across=True,
        ),
        Iteration(
            patch=(4, 3, 3),
            group_size=48,
            stride=(3, 3, 3),
            search=(9, 16, 16),
            put_back=0.29,
            level=0.52,
            guide=0.012,
            step=1.91,
        ),
        Iteration(
            patch=(3, 4, 4),
            group_size=64,
            stride=(3, 3, 3),
            search=(9, 16, 16),
            put_back=0.07,
            level=0.51,
            guide=0.033,
            step=1.66,
            across=True,
        ),
    ),
    faint=0.01,
    full_colour=True,
)


def quality_named(name: str) -> Quality:
    return (_FAST, _DEFAULT, _BEST)[QUALITY_NAMES.index(require_choice("quality", name, QUALITY_NAMES))]
