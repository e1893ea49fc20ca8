"""The noise model against simulations whose truth is known."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from conftest import psnr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.integrate import quad
from scipy.ndimage import gaussian_filter
from skimage import data

from clsgd_lightning import UserError, denoise, estimate_noise, load_noise
from clsgd_lightning.noise.level_function import NoiseLevelFunction

CELL = data.cell()[330:522, 330:522] / 255


@given(st.lists(st.floats(0.01, 100), min_size=1, max_size=5), st.floats(-3, 9))
def test_the_transform_is_the_integral_of_one_over_sigma_and_inverts(variances, value):
    curve, x = NoiseLevelFunction(tuple(range(len(variances))), tuple(variances)), np.array(value)
    integral = quad(lambda t: curve.variance(np.array(t)) ** -0.5, 0, value, points=range(5), limit=200)[0]
    assert curve.stabilise(x) == pytest.approx(integral, abs=1e-5)
    assert curve.invert(curve.stabilise(x)) == pytest.approx(value, abs=1e-8)


def test_gain_and_offset_are_found_and_pooling_frames_works(rng):
    frames = np.uint16(500 + 4 * rng.poisson(60 * CELL**2 + 1, (3, *CELL.shape)))
    for model in (estimate_noise(frames[0]), estimate_noise(frames), estimate_noise(list(frames))):
        levels = np.array([530, 600, 700])
        np.testing.assert_allclose(model.deviation(0, levels), np.sqrt(4 * (levels - 500)), rtol=0.08)
        assert "photon noise with gain" in str(model)
    assert "white noise of σ" in str(estimate_noise(frames, white=True))


def test_a_gamma_coded_curve_falls_towards_white(rng):
    light = np.tile(np.linspace(0.05, 1, 256), (256, 1))
    model = estimate_noise((light + 0.01 * rng.standard_normal(light.shape)) ** (1 / 2.2))
    levels = np.array([0.4, 0.6, 0.9])
    np.testing.assert_allclose(model.deviation(0, levels), 0.01 / 2.2 * levels**-1.2, rtol=0.12)


@pytest.mark.parametrize("photons", [1, 5, 100])
def test_photon_counts_keep_their_brightness_in_dark_and_bright_parts(rng, photons):
    truth = photons * CELL**2
    noisy = np.float32(rng.poisson(truth))
    result = denoise(noisy)
    assert psnr(truth, result) > psnr(truth, noisy) + 9
    for part in (CELL < 0.4, CELL > 0.6):
        assert result[part].mean() == pytest.approx(noisy[part].mean(), rel=0.05, abs=0.005)
    assert result.mean() == pytest.approx(noisy.mean(), rel=0.005)


@pytest.mark.parametrize("smoothing", [(0.7, 0.7), (0, 1.2)], ids=["demosaiced", "scanned"])
def test_correlated_noise_is_found_and_beats_taking_it_for_white(rng, smoothing):
    noise = gaussian_filter(0.1 * rng.standard_normal(CELL.shape), smoothing)
    model = estimate_noise(CELL + noise)
    assert "correlated" in str(model) and model.sigmas[0] == pytest.approx(noise.std(), rel=0.15)
    assert psnr(CELL, denoise(CELL + noise)) > psnr(CELL, denoise(CELL + noise, noise="white")) + 5


@pytest.mark.parametrize("name", ["grass", "gravel", "chelsea"])
def test_clean_texture_is_not_taken_for_noise(name):
    clean = getattr(data, name)()[:256, :256]
    assert psnr(clean / 255, denoise(clean) / 255) > 37


def test_a_texture_of_varying_strength_is_not_taken_for_correlated_noise(rng):
    blades, strength = (gaussian_filter(rng.standard_normal((192, 192)), width) for width in (0.55, 4))
    meadow = 0.5 + 0.1 * blades * np.exp(0.5 * strength / strength.std())
    noisy = meadow + 0.02 * rng.standard_normal(meadow.shape)
    assert "white" in str(estimate_noise(noisy)) and psnr(meadow, denoise(noisy)) > psnr(meadow, noisy)


@pytest.mark.parametrize("sigma", [0.01, 0.03])
def test_the_blotches_of_a_stain_are_not_taken_for_colour_noise(rng, sigma):
    clean = data.immunohistochemistry() / 255
    model = estimate_noise(clean + sigma * rng.standard_normal(clean.shape))
    assert "white" in str(model) and model.sigmas == pytest.approx([sigma] * 3, rel=0.15)


def test_the_noise_command_writes_a_model_that_denoise_uses(clsgd, refused, rng):
    Path("frames").mkdir()
    for index in range(3):
        tifffile.imwrite(f"frames/{index}.tif", np.uint16(100 + rng.poisson(50 * CELL)))
    assert "photon noise" in clsgd("noise", "frames", "-o", "noise.json")
    clsgd("denoise", "frames/0.tif", "-o", "out.tif", "--noise", "noise.json")
    frame = tifffile.imread("frames/0.tif")
    assert np.array_equal(tifffile.imread("out.tif"), denoise(frame, noise=load_noise("noise.json")))
    with pytest.warns(UserWarning, match="same units"):
        denoise(frame * 40.0 - 4000 + 2000 * rng.standard_normal(frame.shape), noise="noise.json")
    Image.fromarray(data.chelsea()[:64, :64]).save("colour.png")
    assert "1 channels" in refused("denoise", "colour.png", "-o", "x.png", "--noise", "noise.json")
    assert "same channels" in refused("noise", "frames", "colour.png")
    assert "not both" in refused("denoise", "colour.png", "-o", "x.png", "--noise", "noise.json", "--sigma", "0.1")
    assert "Cannot read the noise file" in refused("denoise", "colour.png", "-o", "x.png", "--noise", "pink")


@pytest.mark.parametrize(
    "damage",
    [
        {"curves": []},
        {"spectra": [[[1]]]},
        {"curves": [{"levels": [0], "variances": [-1]}]},
        {"version": 99},
        {"typical": 3},
        {"typical": [float("nan")]},
    ],
)
def test_damaged_noise_files(rng, damage):
    estimate_noise(rng.standard_normal((64, 64))).save("noise.json")
    Path("noise.json").write_text(json.dumps(json.loads(Path("noise.json").read_bytes()) | damage))
    with pytest.raises(UserError, match="noise.json"):
        load_noise("noise.json")
