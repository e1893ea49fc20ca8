"""Small noisy scenes with their truth, for the tests of files."""

import numpy as np


def truth(phase=0.0, shape=(64, 72)):
    rows, columns = np.indices(shape)
    return 0.5 + 0.3 * np.sin(rows / 8 + phase) * np.sin(columns / 11 - 2 * phase)


def shot(phase=0.0, top=255, dtype="u1", shape=(64, 72), seed=0):
    noise = np.random.default_rng([seed, round(100 * phase)]).normal(0, 0.04, shape)
    values = top * (truth(phase, shape) + noise)
    return (values if np.dtype(dtype).kind == "f" else np.rint(values)).astype(dtype)


def colour_shot(**options):
    return np.dstack([shot(seed=seed, **options) for seed in range(3)])


def assert_clean(result, phase=0.0, top=255, where=True):
    """At most half of the noise is left."""
    result = np.asarray(result, float)
    expected = truth(phase, result.shape[:2]).reshape(result.shape[:2] + (1,) * (result.ndim - 2))
    assert np.sqrt(np.mean((result / top - expected) ** 2, where=where)) < 0.02
