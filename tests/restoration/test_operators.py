"""`restore` with a user's own operator, with counts, with transparency and with complex numbers."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from conftest import psnr
from PIL import Image
from scipy.ndimage import gaussian_filter, uniform_filter
from scipy.sparse.linalg import LinearOperator
from skimage.restoration import inpaint_biharmonic, richardson_lucy

from clsgd_lightning import DoubtfulResultWarning, UserError, denoise, restore
from clsgd_lightning.restoration.inverse.operators import gaussian_kernel

pytestmark = pytest.mark.filterwarnings("error::clsgd_lightning.DoubtfulResultWarning")
LINES = (np.random.default_rng(0).random(64) < 0.3) | (np.abs(np.fft.fftfreq(64)) < 0.06)


def sampled(u):
    return torch.fft.fft2(u, norm="ortho") * torch.from_numpy(LINES)


def zero_filled(y):
    return np.fft.ifft2(np.asarray(y) * LINES, norm="ortho")


def rms(values):
    return np.sqrt(np.mean(np.abs(np.asarray(values)) ** 2))


@pytest.fixture
def scene(camera):
    return torch.tensor(camera[32:96, 32:96], dtype=torch.float32)


def test_every_form_and_scale_of_an_operator_gives_the_same_image(scene):
    y, told = sampled(scene) + 0.01 * sampled(torch.randn(64, 64)), {"quality": "fast"}
    usual = restore(y, sigma=0.01, operator=sampled, start=torch.zeros(64, 64), **told)
    assert psnr(scene, usual) > psnr(scene, zero_filled(y).real) + 3
    pair = (lambda u: np.fft.fft2(u, norm="ortho") * LINES, zero_filled)
    flat = (lambda u: pair[0](u.reshape(64, 64)).ravel(), lambda v: zero_filled(v.reshape(64, 64)).ravel())
    for operator in (pair, LinearOperator((64**2,) * 2, *flat, dtype=complex)):
        result = restore(y.numpy(), sigma=0.01, operator=operator, start=np.zeros((64, 64)), **told)
        assert result.dtype == np.float64 and rms(result - usual.numpy()) < 0.003
    for gain, brightness in ((1e-9, 1e-8), (1e7, 4000), (1e-6, 1e12)):
        scaled = {"operator": lambda u, gain=gain: gain * sampled(u), "start": torch.ones(64, 64)}
        result = restore(gain * brightness * y, sigma=0.01 * gain * brightness, **scaled, **told)
        assert rms(result / brightness - usual) < 0.003


@pytest.mark.parametrize("shape", [(48, 40, 3), (3, 48, 40), (2, 1, 48, 40)])
def test_any_layout_of_planes_and_lost_measurements(shape, camera):
    plane = np.float32(camera[40:88, 40:80])
    clean = torch.from_numpy(np.broadcast_to(plane[..., None] if shape[-1] == 3 else plane, shape).copy())
    y = torch.where(torch.rand(shape) < 0.5, clean, torch.nan)
    with torch.inference_mode():
        assert psnr(clean, restore(y, operator=lambda u: 1 * u, start=torch.zeros(shape), quality="fast")) > 26


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (torch.abs, "not linear"),
        (lambda u: u + 1, "not linear"),
        (lambda u: u.clamp(max=3), "not linear"),
        (lambda u: u.detach(), "not differentiable"),
        (lambda u: 0 * u, "only zeros"),
        (lambda u: u[1:], "shape"),
        ((lambda u: u.roll(1, 0), lambda y: y.roll(1, 0)), "adjoint is wrong"),
        ((lambda u: 2 * u, lambda y: y / 2), "adjoint is wrong"),
        ("blur", "must be a function"),
    ],
)
def test_what_is_no_linear_operator_is_refused(operator, message, scene):
    with pytest.raises(UserError, match=message):
        restore(scene, operator=operator, start=torch.zeros(64, 64))


def test_measurements_that_no_image_explains_are_doubted(scene):
    with pytest.warns(DoubtfulResultWarning, match="does not match"):
        restore(torch.stack([scene, scene.T]), operator=lambda u: torch.stack([u, u]), start=0 * scene, quality="fast")


def test_draws_fit_the_data_and_differ_where_the_result_errs(scene):
    y = sampled(scene)
    best = restore(y, operator=sampled, start=0 * scene, quality="fast")
    draws = restore(y, operator=sampled, start=best, draws=4, quality="fast")
    assert draws.shape == (4, 64, 64) and rms(sampled(draws) - y) < 0.002
    spread, error = (uniform_filter(x.numpy(), 8) ** 0.5 for x in (draws.var(dim=0), (best - scene) ** 2))
    assert np.corrcoef(spread.ravel(), error.ravel())[0, 1] > 0.6


@pytest.mark.parametrize(("background", "as_operator"), [(0, False), (0, True), (5, False)])
def test_counted_spots_keep_their_light_and_are_as_sharp_as_richardson_lucys(background, as_operator, rng):
    spots = np.zeros((96, 96))
    spots[*rng.integers(12, 84, (2, 12))] = rng.uniform(500, 5000, 12)
    spots = gaussian_filter(spots, 0.8) + background
    y = rng.poisson(gaussian_filter(spots, 2)).astype(np.uint16)
    told = {"operator": [lambda u: gaussian_filter(u, 2)] * 2, "start": 0.0 * y} if as_operator else {"blur": 2}
    result = restore(y, **told)
    plain = richardson_lucy(np.pad(1.0 * y, 16, "symmetric"), gaussian_kernel(2), 50, clip=False)[16:-16, 16:-16]
    assert result.mean() == pytest.approx(y.mean(), rel=0.02)
    assert rms(result - spots) < 1.05 * rms(plain - spots)


def test_inpainting_improves_known_pixels_and_fills_gaps_as_well_as_biharmonic(rng):
    radii = np.hypot(*(np.indices((128, 128)) - 50))
    rings = 20 + 2000 * np.exp(-radii / 15) + sum(300 * np.exp(-((radii - at) ** 2) / 8) for at in (30, 50, 72))
    known = np.ones(rings.shape, bool)
    known[:, 70:76] = known[85:98] = False
    counts = np.where(known, rng.poisson(rings), -1).astype(np.int32)
    errors = restore(counts, mask=known) - rings
    assert rms(errors[known]) < 0.6 * rms((counts - rings)[known])
    assert rms(errors[~known]) < 1.03 * rms((inpaint_biharmonic(1.0 * counts, ~known) - rings)[~known])


def test_a_sprite_gets_no_dark_rim():
    large = np.dstack([np.full((128, 128, 3), (240, 180, 140)), 255 * (np.hypot(*(np.indices((128, 128)) - 64)) < 45)])
    small = np.array(Image.fromarray(np.uint8(large)).resize((32, 32), Image.Resampling.BICUBIC))
    small[small[..., 3] == 0] = 0
    bicubic = Image.fromarray(small).resize((128, 128), Image.Resampling.BICUBIC)
    rgba = (np.asarray(x) / 255 for x in (large, restore(small, upscale=4), bicubic))
    truth, ours, plain = (x[..., :3] * x[..., 3:] + 1 - x[..., 3:] for x in rgba)
    assert psnr(truth, ours) > psnr(truth, plain) and ours[..., 0].min() > 235 / 255


def test_complex_images_keep_their_phase(clsgd, refused, rng):
    rows, columns = np.indices((96, 96))
    clean = (np.hypot(rows - 48, columns - 48) < 35) * np.exp(1j * (columns / 20 + rows / 40))
    noisy = np.complex64(clean + 0.05 * rng.standard_normal((96, 96, 2)) @ [1, 1j])
    np.save("in.npy", noisy)
    clsgd("denoise", "in.npy", "-o", "out.npy")
    for result in (np.load("out.npy"), denoise(noisy), denoise(torch.from_numpy(noisy)).numpy()):
        assert result.dtype == np.complex64 and rms(result - clean) < 0.5 * rms(noisy - clean)
    assert "complex" in refused("denoise", "in.npy", "-o", "out.png")
    assert "complex" in refused("denoise", "in.npy", "-o", "real.npy", "--dtype", "float32")
    blurred = gaussian_filter(clean, 1.5)
    assert rms(restore(blurred, blur=1.5) - clean) < 0.8 * rms(blurred - clean)


def test_the_report_shows_the_spread_of_draws(clsgd, refused, camera):
    np.save("small.npy", camera[:64, :64])
    clsgd("restore", "small.npy", "-o", "large.npy", "--upscale", 2, "--fast", "--report", "plain.html")
    clsgd("restore", "small.npy", "-o", "large.npy", "--upscale", 2, "--fast", "--report", "more.html", "--draws", 2)
    assert Path("more.html").read_text().count("<img") == Path("plain.html").read_text().count("<img") + 1
    assert "--report" in refused("restore", "small.npy", "-o", "large.npy", "--upscale", 2, "--draws", 2)


def test_imagejs_units_of_single_axes_count(clsgd, refused, rng):
    def write(name, shape, **spacing):
        values = np.float32(gaussian_filter(rng.random(shape) if shape[0] > 5 else np.pad([[[1.0]]], 2), 1))
        tifffile.imwrite(
            name, values, imagej=True, resolution=(10, 10), metadata={"axes": "ZYX", "unit": "um"} | spacing
        )

    write("stack.tif", (8, 32, 32), spacing=0.3)
    write("same.tif", (5, 5, 5), spacing=300, zunit="nm")
    write("other.tif", (5, 5, 5), spacing=0.3, yunit="mm")
    clsgd("restore", "stack.tif", "-o", "sharp.tif", "--blur", "same.tif", "--fast")
    assert "100 µm along Y" in refused("restore", "stack.tif", "-o", "sharp.tif", "--blur", "other.tif")
