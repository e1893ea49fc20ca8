"""Denoising rows of a table."""

import numpy as np
import torch

from clsgd_lightning.errors import UserError
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.noise_choice import check_sigma
from clsgd_lightning.restoration.vectors import TILE, vector_denoiser


def denoise_points(points: np.ndarray, prior: Prior, sigma: float | None, strength: float = 1.0) -> np.ndarray:
    """Points (n, d) in the units that the prior was learned in. Integers come back as floats; NaN rows stay."""
    layout = prior.layout
    if points.ndim != 2 or points.shape[1] != layout.dimension:
        raise UserError(f"This prior is for {layout}, shaped (n, {layout.dimension}), not {points.shape}.")
    if sigma is None:
        raise UserError("The noise on points cannot be estimated. Give sigma (--sigma), in the points' own units.")
    dtype = points.dtype if points.dtype.kind == "f" else np.float64
    if sigma == 0:
        return points.astype(dtype)
    check_sigma(prior, sigma, 1 / layout.unit)
    denoiser = vector_denoiser(prior, max(1.0, strength) * sigma / layout.unit)
    result = points.astype(dtype)
    whole = np.isfinite(points).all(axis=1)
    if whole.any():
        vectors = layout.to_vectors(points[whole])
        with torch.no_grad():
            estimates = torch.cat([denoiser(tile.to(prior.device)).cpu() for tile in vectors.split(4 * TILE)])
        result[whole] = layout.to_points(vectors.lerp(estimates, min(1.0, strength)))
    return result
