from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import psnr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage import data
from skimage.restoration import denoise_nl_means

from clsgd_lightning import UserError, denoise, estimate_noise, load_prior
from clsgd_lightning.priors.file import DEFAULT_PRIOR
from clsgd_lightning.restoration import NoiseRangeWarning
from clsgd_lightning.restoration.image import patches, planes
from clsgd_lightning.restoration.image.qualities import Quality


@pytest.fixture
def noisy(camera, rng):
    return camera + 0.07 * rng.standard_normal(camera.shape)


def test_packaged_prior_beats_non_local_means_at_every_quality(camera, noisy):
    baseline = max(psnr(camera, denoise_nl_means(noisy, 5, 6, h * 0.07, sigma=0.07)) for h in (0.5, 0.6, 0.8))
    fast, default, best = (psnr(camera, denoise(noisy, quality=quality)) for quality in ("fast", "default", "best"))
    assert baseline < fast < default < best
    assert DEFAULT_PRIOR.stat().st_size < 2_000_000


def test_colour_is_better_than_channel_by_channel(rng):
    clean = data.chelsea()[80:200, 120:260] / 255
    noisy = clean + 0.07 * rng.standard_normal(clean.shape)
    apart = np.dstack([denoise(noisy[..., channel], sigma=0.07) for channel in range(3)])
    together = denoise(torch.from_numpy(noisy).permute(2, 0, 1), sigma=0.07, channel_axis=0)
    assert together.dtype == torch.float64
    assert psnr(clean, together.permute(1, 2, 0)) > psnr(clean, apart) + 1


@pytest.mark.parametrize("sigma", [0.02, 0.07, 0.2])
def test_noise_estimate(camera, rng, sigma):
    assert estimate_noise(camera + sigma * rng.standard_normal(camera.shape), white=True).sigmas[0] == pytest.approx(
        sigma, rel=0.12
    )


@pytest.mark.filterwarnings("ignore::clsgd_lightning.restoration.NoiseRangeWarning")
def test_clean_and_constant_images_come_back(camera):
    assert psnr(camera, denoise(camera)) > 45
    flat = np.full((40, 50, 3), 77, np.uint8)
    assert np.array_equal(denoise(flat), flat) and np.array_equal(denoise(flat, sigma=0.1), flat)


def test_tiles_of_a_large_image_leave_no_seam(monkeypatch, rng):
    noisy = data.camera()[:40] / 255 + 0.07 * rng.standard_normal((40, 512))
    prior = load_prior()
    prior.estimator = replace(prior.estimator, refinement="fine")
    monkeypatch.setattr(Quality, "stride", lambda *_, **__: 1)  # or each tile would have a grid of its own
    whole = denoise(noisy, prior, 0.07)
    monkeypatch.setattr(planes, "_VOXELS_AT_ONCE", 1)
    assert len(planes._tiles((1, 40, 512))) == 2
    np.testing.assert_allclose(denoise(noisy, prior, 0.07), whole, atol=1e-4)
    monkeypatch.setattr(planes, "_MARGIN", 0)
    assert np.abs(denoise(noisy, prior, 0.07) - whole).max() > 0.01


def test_torch_takes_patches_a_tile_at_a_time(monkeypatch, noisy):
    monkeypatch.setattr(patches, "_WIDEST_FUSED", 0)
    prior, sizes = load_prior(), []
    gradient = prior.gradient
    monkeypatch.setattr(prior, "gradient", lambda x, sigma: sizes.append(len(x)) or gradient(x, sigma))
    monkeypatch.setenv("CLSGD_FLOAT32", "1")
    tiled = denoise(noisy, prior, 0.07, tile=100)
    assert max(sizes) == 100
    np.testing.assert_allclose(tiled, denoise(noisy, prior, 0.07, tile=10**6), atol=2e-3)


@pytest.mark.parametrize(("scale", "offset"), [(255, 0), (4000, 1e6), (1 / 16, 0), (1e-6, 0), (2, -1)])
def test_floats_in_any_range(camera, noisy, scale, offset):
    result = (denoise(scale * noisy + offset) - offset) / scale
    assert psnr(camera, result) == pytest.approx(psnr(camera, denoise(noisy)), abs=0.15)


@given(
    st.integers(1, 40),
    st.integers(1, 40),
    st.sampled_from([(), (1,), (2,), (3,), (4,)]),
    st.sampled_from(["fast", "best"]),
)
def test_any_small_shape_keeps_its_shape_and_its_input(height, width, channels, quality):
    image = np.random.default_rng(0).integers(0, 256, (height, width, *channels), np.uint8)
    before = image.copy()
    result = denoise(image, sigma=0.1, quality=quality)
    assert result.shape == image.shape and result.dtype == np.uint8 and np.array_equal(image, before)
    assert abs(result.mean() - image.mean()) < 12


def test_sigma_outside_the_range_is_explained(noisy):
    with pytest.raises(UserError, match="25/255"):
        denoise(noisy, sigma=25)
    with pytest.warns(NoiseRangeWarning, match="outside the prior's range"):
        denoise(noisy, sigma=0.4)
    with pytest.raises(UserError, match="sigma must be"):
        denoise(noisy, sigma=-0.1)
    assert np.array_equal(denoise(noisy, load_prior(), "51/255"), denoise(noisy, sigma=0.2))


def test_progress_adds_up_to_one(noisy):
    shares = []
    denoise(np.dstack([noisy] * 3), sigma=0.07, quality="best", progress=shares.append)
    assert sum(shares) == pytest.approx(1)


def test_sigma_of_twelve_bit_data_in_either_reading(noisy):
    samples = np.uint16(4095 * noisy.clip(0, 1))
    with pytest.warns(NoiseRangeWarning, match="fraction of 4096"):
        assert np.array_equal(denoise(samples, sigma=0.07), denoise(samples, sigma=0.07 / 16))


def test_noise_is_found_behind_jpeg_compression(rng):
    clean = data.chelsea()[:256, :256]
    Image.fromarray(np.uint8((clean + 20 * rng.standard_normal(clean.shape)).clip(0, 255))).save("a.jpg", quality=80)
    noisy = np.array(Image.open("a.jpg"))
    assert psnr(clean, denoise(noisy)) > psnr(clean, noisy) + 4
