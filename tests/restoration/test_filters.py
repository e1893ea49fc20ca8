import numpy as np
import pytest
import torch
from scipy.ndimage import correlate1d

from clsgd_lightning.noise.power_spectrum import NoisePowerSpectrum
from clsgd_lightning.restoration.image.filters import Filter, filtered
from clsgd_lightning.restoration.image.pyramid import downsample, upsample
from clsgd_lightning.restoration.image.residual import give_back_signal


@pytest.mark.parametrize(("border", "mode"), [("symmetric", "reflect"), ("edge", "nearest"), ("constant", "constant")])
@pytest.mark.parametrize("shape", [(1, 1, 2), (3, 8, 13), (3, 171, 203)])
@pytest.mark.parametrize("axis", range(3))
def test_filters_match_scipy(border, mode, shape, axis):
    rng = np.random.default_rng(0)
    planes, taps = rng.normal(size=shape), rng.normal(size=5)
    result = filtered(torch.from_numpy(planes).float(), {axis: Filter((tuple(taps),), (-2,), border)})
    np.testing.assert_allclose(result, correlate1d(planes, taps, axis, mode=mode), atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 60, 64), (2, 61, 67), (1, 653, 641)])
def test_a_slow_wave_keeps_its_place_and_height_at_half_size_and_back(shape):
    def wave(rows, columns):
        return torch.sin(0.2 * rows[:, None] + 0.3 * columns).expand(shape[0], -1, -1)

    planes = wave(*(torch.arange(side) for side in shape[1:]))
    half, inside = downsample(planes), (..., slice(10, -10), slice(10, -10))
    expected = wave(*(2 * torch.arange(-(-side // 2)) + 0.5 for side in shape[1:]))
    torch.testing.assert_close(half[inside], expected[inside], atol=0.03, rtol=0)
    torch.testing.assert_close(upsample(half, planes.shape)[inside], planes[inside], atol=0.05, rtol=0)


def test_spots_are_given_back_all_over_a_plane_that_is_tested_in_tiles():
    noise = torch.randn(1, 31 * 48, 62 * 48, generator=torch.Generator().manual_seed(0))
    spots = torch.zeros(noise.shape, dtype=torch.bool)
    for row in range(4):
        for column in range(4):
            spots[:, 22 + row :: 48, 22 + column :: 48] = True  # some lie across the tiles' borders
    change = noise + 6 * spots
    give_back_signal(change, NoisePowerSpectrum.white(1.0))
    left = change[spots].view(31, 4, -1, 4).mean(dim=(1, 3))
    assert left.abs().max() < 1.5
    assert change[:, 10::48].std() == pytest.approx(1, abs=0.02)
