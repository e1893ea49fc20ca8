import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from clsgd_lightning.reporting.metrics import snr_gain
from clsgd_lightning.reporting.risk import estimated_gain


@pytest.mark.parametrize("width", [0.5, 1, 2])
def test_the_gain_is_estimated_without_the_clean_image(camera, rng, width):
    noisy = camera + 0.1 * rng.standard_normal(camera.shape)
    found = estimated_gain(lambda image, sigma: gaussian_filter(image, width), [noisy, np.flipud(noisy)], 0.1)
    assert found == pytest.approx(snr_gain(camera, noisy, gaussian_filter(noisy, width)), abs=0.6)
