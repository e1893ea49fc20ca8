"""No decision hangs on an image's units or its extreme values."""

import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from conftest import psnr, run_process
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.ndimage import binary_dilation, gaussian_filter
from skimage import data

from clsgd_lightning import denoise, restore, sketch_dataset
from clsgd_lightning.noise.invalid_pixels import contrast_of
from clsgd_lightning.signals.images import ImageDataset

SCENE = data.camera()[100:292:2, 180:372:2] / 255
NOISE = np.random.default_rng(1).standard_normal(SCENE.shape)
NOISY = SCENE + 0.06 * NOISE
KINDS = {
    "white": NOISY,
    "photons": SCENE + 0.08 * np.sqrt(SCENE) * NOISE,
    "colour": data.chelsea()[80:176, 120:216] / 255 + 0.05 * np.dstack([NOISE, NOISE.T, NOISE[::-1]]),
    "correlated": SCENE + 0.1 * gaussian_filter(NOISE, 0.7),
}


@settings(max_examples=12)
@given(st.sampled_from(list(KINDS)), st.floats(-9, 9), st.floats(-1e4, 1e4))
def test_denoising_commutes_with_a_change_of_units(kind, exponent, offset):
    scale, noisy = 10.0**exponent, KINDS[kind]
    assert psnr(denoise(noisy), denoise(scale * (noisy + offset)) / scale - offset) > 65


@pytest.mark.parametrize(("span", "offset"), [(300, 29_000), (40, 2000)])
def test_a_faint_image_on_a_large_offset(span, offset):
    result = (denoise(np.uint16(np.rint(span * NOISY + offset))) - float(offset)) / span
    assert psnr(SCENE, result) > psnr(SCENE, denoise(NOISY)) - 0.3


@pytest.mark.parametrize("options", [{}, {"sigma": 0.06}, {"quality": "best"}], ids=str)
@pytest.mark.parametrize(
    ("where", "value"),
    [
        (np.s_[5, 7], 80.0),
        (np.s_[3::17, 2::19], 2.5),
        (np.s_[:12, :12], 80.0),
        (np.s_[:10], -9999.0),
        (np.s_[:, 40], -9999.0),
        (np.s_[:10], np.finfo("f4").min),
        (np.s_[40:50, 30:60], np.nan),
        (np.s_[3, 3], np.inf),
    ],
    ids=["hot", "many hot", "saturated", "no data", "lost column", "float minimum", "nan", "infinity"],
)
def test_pixels_that_measure_nothing_stay_and_do_not_leak(where, value, options):
    noisy, pinned = np.float32(NOISY), np.zeros(SCENE.shape, bool)
    noisy[where], pinned[where] = value, True
    result, plain = denoise(noisy, **options), denoise(NOISY, **options)
    np.testing.assert_array_equal(result[pinned], noisy[pinned])
    assert psnr(SCENE[~pinned], result[~pinned]) > psnr(SCENE[~pinned], plain[~pinned]) - 0.25
    rim = binary_dilation(pinned, iterations=3) & ~pinned
    assert psnr(plain[rim], result[rim]) > 33


@pytest.mark.parametrize("quality", ["default", "best"])
def test_a_star_keeps_its_flux_and_throws_no_halo(quality):
    rows, columns = np.indices(SCENE.shape)
    star = 500 * np.exp(-((rows - 30) ** 2 + (columns - 60) ** 2) / 3)
    errors = denoise(NOISY + star, quality=quality) - star - SCENE
    assert np.abs(errors).max() < 0.3 and errors.std() < 0.04


def test_stains_stay_apart_and_grey_stays_grey(rng):
    faint = np.uint8(np.rint(30 * SCENE.T + 10 + 2 * rng.standard_normal(SCENE.shape)))
    bright = np.uint8(np.rint(200 * NOISY + 25).clip(0, 255))
    result = denoise(np.dstack([bright, faint, 0 * faint]))
    np.testing.assert_array_equal(result, np.dstack([denoise(bright), denoise(faint), 0 * faint]))
    np.testing.assert_array_equal(
        denoise(np.dstack([bright] * 3), sigma=0.05), np.dstack([denoise(bright, sigma=0.05)] * 3)
    )


def test_strength_keeps_a_share_of_the_grain():
    full = denoise(NOISY)
    np.testing.assert_allclose(denoise(NOISY, strength=0.25), NOISY + 0.25 * (full - NOISY), atol=1e-6)
    assert np.array_equal(denoise(NOISY, strength=0), NOISY)
    assert np.std(denoise(NOISY, strength=2) - NOISY) > 1.1 * np.std(full - NOISY)


def test_restoring_ignores_units_hot_pixels_and_nan():
    blurred = gaussian_filter(SCENE, 1.2) + 0.01 * NOISE
    spoiled = 800 * blurred + 29_000
    spoiled[5, 7], spoiled[50, 50] = 65_535, np.nan
    result, ordinary = restore(spoiled, blur=1.2, quality="fast"), spoiled < 60_000
    assert result[5, 7] == 65_535 and np.isnan(result[50, 50])
    assert psnr(restore(blurred, blur=1.2, quality="fast")[ordinary], (result[ordinary] - 29_000) / 800) > 42


def test_sketching_leaves_out_hot_pixels_and_nan():
    spoiled = np.float32(800 * SCENE)
    tifffile.imwrite("plain.tif", spoiled)
    spoiled[5, 7], spoiled[50, 50] = 65_535, np.nan
    tifffile.imwrite("spoiled.tif", spoiled)
    plain, other = (sketch_dataset(ImageDataset(f"{name}.tif", 3, None), 20) for name in ("plain", "spoiled"))
    assert plain.count - other.count == 18
    assert float(other.covariance.trace()) == pytest.approx(float(plain.covariance.trace()), rel=0.02)


@pytest.mark.slow
def test_the_command_says_what_it_found_and_reports_it(refused):
    Path("in").mkdir()
    tifffile.imwrite("in/<b>.tif", np.where(SCENE > 0.9, np.nan, NOISY))
    Image.new("RGB", (40, 30), "red").save("in/flat.png")
    said = run_process("denoise", "in", "-o", "out", "--report", "report.html").stderr
    assert re.search(r"<b>.tif: white noise of σ = 0.0[56]", said) and "flat.png, so it is unchanged" in said
    page = Path("report.html").read_text()
    assert "&lt;b&gt;.tif" in page and "<b>" not in page and page.count("data:image/png") == 3
    assert ".html" in refused("denoise", "in", "-o", "out", "--report", "report.txt")


def test_thin_strokes_count_with_their_full_contrast():
    page = np.ones((96, 96))
    page[::8] = 0.25
    assert contrast_of(page + 0.1 * NOISE, 0.1) == pytest.approx(0.75, rel=0.12)


def test_holes_and_hot_pixels_at_the_seams_of_a_large_image_leak_nothing(rng):
    clean = np.tile(np.linspace(0.2, 0.8, 1281), (48, 1))
    noisy = clean + 0.02 * rng.standard_normal(clean.shape)
    noisy[10:30, 600:680], noisy[40, [639, 1280]], noisy[5, 640] = np.nan, 50, -50
    held, result = ~(np.abs(noisy) < 10), denoise(noisy)
    np.testing.assert_array_equal(result[held], noisy[held])
    assert np.abs(result - clean)[~held].max() < 0.02
