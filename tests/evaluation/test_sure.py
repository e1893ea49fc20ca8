import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from clsgd_lightning.evaluation.metrics import snr_gain
from clsgd_lightning.evaluation.sure import estimated_gain


@pytest.mark.parametrize("width", [0.5, 1, 2])
def test_the_gain_is_estimated_without_the_clean_image(camera, rng, width):
    noisy = camera + 0.1 * rng.standard_normal(camera.shape)
    found = estimated_gain(lambda image, sigma: gaussian_filter(image, width), [noisy, np.flipud(noisy)], 0.1)
    assert found == pytest.approx(snr_gain(camera, noisy, gaussian_filter(noisy, width)), abs=0.6)


def test_denoisers_are_still_ranked_when_sigma_is_too_high(rng):
    noise = rng.standard_normal((128, 128))
    gains = [estimated_gain(lambda image, _, w=width: gaussian_filter(image, w), [noise], 1.1) for width in (1, 2, 4)]
    assert gains[0] < gains[1] < gains[2]
