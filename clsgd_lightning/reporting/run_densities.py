"""The densities that several runs learned, side by side, as in the paper's figures."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from clsgd_lightning.errors import UserError
from clsgd_lightning.priors.file import load_prior
from clsgd_lightning.reporting.figures import densities
from clsgd_lightning.reporting.runs import RunSummary, groups_of
from clsgd_lightning.reporting.sweep_figures import swept_keys
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.sketching.sketch import load_sketch

_MOST_PANELS = 12


def side_by_side_densities(runs: Sequence[RunSummary]) -> Figure | None:
    """One for each group, from its first seed. None unless all are of the same vectors, in 2 or 3 dimensions."""
    groups = groups_of([run for run in runs if run.cause is None])
    if not 0 < len(groups) <= _MOST_PANELS:
        return None
    keys = swept_keys(groups)
    directories = [group.runs[0].directory for group in groups]
    try:
        priors = [load_prior(directory / "prior.safetensors") for directory in directories]
        sketch = load_sketch(directories[0] / "sketch.safetensors")
    except UserError:  # such as a network of the user's own, which a comparison does not import
        return None
    layout = sketch.layout
    if not kind_of(layout).is_point_cloud or layout.dimension not in (2, 3):
        return None
    if any(str(prior.layout) != str(layout) for prior in priors):
        return None
    titles = ["\n".join(f"{key}={group.settings[key]}" for key in keys) or group.runs[0].name for group in groups]
    corners = np.stack([layout.to_points(sketch.low), layout.to_points(sketch.high)])
    return densities(None, dict(zip(titles, priors, strict=True)), corners)
