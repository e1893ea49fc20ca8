"""The paper's three bands of a sound."""

import numpy as np
from scipy.signal import butter, sosfilt


def split_bands(samples: np.ndarray, rate: int) -> np.ndarray:
    """(T,) → (T, 3), split by 4th-order Butterworth filters at 1.5 and 3.75 kHz. They sum to the sound."""
    low = sosfilt(butter(4, 1500, fs=rate, output="sos"), samples)
    middle = sosfilt(butter(4, 3750, fs=rate, output="sos"), samples - low)
    return np.stack([low, middle, samples - low - middle], axis=1).astype(np.float32)


def band_noise_covariance(rate: int) -> np.ndarray:
    """(3, 3), of the bands of unit white noise: the Gram matrix of their impulse responses."""
    responses = split_bands(np.eye(1, rate // 10)[0], rate)
    return responses.T @ responses
