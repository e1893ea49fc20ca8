from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import psnr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.ndimage import convolve, gaussian_filter
from skimage.restoration import inpaint_biharmonic, wiener

from clsgd_lightning import load_prior, restore
from clsgd_lightning.restoration.inverse.operators import Convolution, Masking, downscale_operator, gaussian_kernel


def planes(image):
    return torch.from_numpy(np.float32(image))[None]


def resized(image, factor):
    size = tuple(int(length * factor) for length in image.shape[::-1])
    return np.array(Image.fromarray(np.float32(image)).resize(size, Image.Resampling.BICUBIC))


@given(
    st.integers(1, 8), st.integers(1, 8), st.integers(2, 5), st.sampled_from(["blur", "circular", "mask", "downscale"])
)
def test_adjoints(height, width, factor, kind):
    rng = np.random.default_rng(0)
    operators = {"blur": Convolution(rng.random((height, width))), "mask": Masking(rng.random((13, 11)) < 0.5)}
    operators["circular"] = Convolution(rng.random((height, width)), wraps=True)
    operator, y = operators.get(kind) or downscale_operator(factor), planes(rng.standard_normal((13, 11)))
    x = planes(rng.standard_normal(operator.first_guess(y).shape[1:]))
    assert np.vdot(operator.forward(x), y) == pytest.approx(np.vdot(x, operator.adjoint(y)), abs=1e-4)


@pytest.mark.parametrize("shape", [(5, 3), (4, 6)])
def test_convolution_is_scipys(camera, rng, shape):
    operator = Convolution(rng.random(shape))
    np.testing.assert_allclose(
        operator.forward(operator.first_guess(planes(camera)))[0], convolve(camera, operator.kernel), atol=1e-4
    )


@pytest.mark.parametrize("shape", [(5, 3), (4, 6)])
def test_circular_convolution_is_scipys(camera, rng, shape):
    kernel = rng.random(shape)
    np.testing.assert_allclose(
        Convolution(kernel, wraps=True).forward(planes(camera))[0], convolve(camera, kernel, mode="wrap"), atol=1e-4
    )


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_downscaling_is_pillows(camera, factor):
    operator, image = downscale_operator(factor), camera[:120, :120]
    ours = operator.forward(planes(np.pad(image, operator.margins)))[0]
    np.testing.assert_allclose(ours[2:-2, 2:-2], resized(image, 1 / factor)[2:-2, 2:-2], atol=1e-5)


@pytest.mark.parametrize("border", ["wrap", "reflect"])
def test_deblurring_beats_wiener(camera, rng, border):
    blurred = gaussian_filter(camera, 1.6, mode=border) + 0.01 * rng.standard_normal(camera.shape)
    peer = max(psnr(camera, wiener(blurred, gaussian_kernel(1.6), balance)) for balance in (0.003, 0.01, 0.03))
    assert psnr(camera, restore(blurred, blur=1.6)) > peer + 0.5


def test_inpainting_beats_biharmonic_and_keeps_known_pixels(camera, rng):
    known = rng.random(camera.shape) < 0.5
    result = restore(torch.from_numpy(camera * known), mask=torch.from_numpy(known)).numpy()
    assert psnr(camera, result) > psnr(camera, inpaint_biharmonic(camera * known, ~known)) + 0.3
    np.testing.assert_allclose(result[known], camera[known], atol=1e-6)


def test_upscaling_a_colour_file_beats_bicubic(clsgd, camera):
    small = resized(camera, 0.5).clip(0, 1)
    Image.fromarray(np.uint8(np.rint(255 * small))).convert("RGBA").save("small.png")
    clsgd("restore", "small.png", "-o", "large.png", "--upscale", 2)
    result = np.array(Image.open("large.png")) / 255
    assert psnr(camera, result[..., 1]) > psnr(camera, resized(small, 2)) + 1 and result[..., 3].min() == 1


def test_wrong_kernels_and_masks_are_refused(photos, refused):
    np.save("wide.npy", np.ones((3, 200)))
    np.save("cube.npy", np.ones((3, 3, 3)))
    np.save("edge.npy", np.array([[1.0, -1.0]]))
    np.save("black.npy", np.zeros((48, 64), bool))
    cases = {
        "--blur wide.npy": "smaller than the image",
        "--blur cube.npy": "(3, 3, 3)",
        "--blur edge.npy": "positive sum",
    }
    cases |= {
        "--mask wide.npy": "must be the same",
        "--mask black.npy": "no pixel as known",
        "--upscale 0": "at least 2",
    }
    for options, message in cases.items():
        assert message in refused("restore", photos / "0.png", "-o", "x.png", *options.split())


def test_the_schedule_follows_the_contrast_of_the_priors_images(camera, rng):
    blurred, faint = gaussian_filter(camera, 1.6) + 0.01 * rng.standard_normal(camera.shape), load_prior()
    faint.estimator = replace(faint.estimator, contrast=0.3)
    usual, result = (psnr(camera, restore(blurred, prior, 0.01, blur=1.6)) for prior in (None, faint))
    assert result > usual - 0.25


@pytest.mark.parametrize("kernel", ["1.5", "kernel.npy", "kernel.csv"])
def test_deblurring_a_file(clsgd, camera, kernel):
    blurred = gaussian_filter(camera, 1.5)
    Image.fromarray(np.uint8(np.rint(255 * blurred))).save("blurred.png")
    np.save("kernel.npy", gaussian_kernel(1.5))
    np.savetxt("kernel.csv", gaussian_kernel(1.5), delimiter=",")
    clsgd("restore", "blurred.png", "-o", "sharp.png", "--blur", kernel, "--fast")
    assert psnr(camera, np.array(Image.open("sharp.png")) / 255) > psnr(camera, blurred) + 3


def test_inpainting_a_file(clsgd, camera, rng):
    known, clean = rng.random(camera.shape) > 0.3, np.uint8(255 * camera)
    Image.fromarray(clean * known).save("holes.png")
    Image.fromarray(known).save("known.png")
    clsgd("restore", "holes.png", "-o", "whole.png", "--mask", "known.png", "--sigma", "0", "--fast")
    whole = np.array(Image.open("whole.png"))
    assert np.array_equal(whole[known], clean[known]) and psnr(camera, whole / 255) > 30
