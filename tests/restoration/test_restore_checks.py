"""Kernels and masks as people have them, wrong ones, stacks, and priors of one's own."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from conftest import psnr
from PIL import Image
from scipy import ndimage, signal
from skimage.restoration import richardson_lucy

from clsgd_lightning import DoubtfulResultWarning, load_prior, restore
from clsgd_lightning.priors.convolutional import STARTS
from clsgd_lightning.restoration.inverse import volumes
from clsgd_lightning.restoration.inverse.kernels import mended_kernel
from clsgd_lightning.restoration.inverse.operators import gaussian_kernel

pytestmark = pytest.mark.filterwarnings("error::clsgd_lightning.DoubtfulResultWarning")


def bell(side, centre, deviation=1.6):
    profile = np.exp(-((np.arange(side) - centre) ** 2) / (2 * deviation**2))
    return np.outer(profile, profile)


def blurred(scene, kernel):
    return ndimage.convolve(scene, kernel / kernel.sum()) + 0.008 * np.random.default_rng(0).standard_normal(
        scene.shape
    )


KERNELS = {
    "on an offset": 100
    + np.random.default_rng(0).poisson(3000 * bell(31, 15))
    + np.random.default_rng(1).normal(0, 2, (31, 31)),
    "dark on white": 255 - 255 * bell(21, 10),
    "on a corner": np.fft.ifftshift(bell(32, 16)),
    "of even size": bell(16, 7.5),
    "off its centre": bell(31, 18),
    "as large as an image": bell(200, 100),
}


@pytest.mark.parametrize("name", KERNELS)
def test_every_form_of_a_kernel_comes_to_the_same(name):
    impulse = signal.unit_impulse((41, 41), "mid")
    kernel, _ = mended_kernel(KERNELS[name])
    assert max(kernel.shape) < 41
    assert np.abs(ndimage.convolve(impulse, kernel) - ndimage.convolve(impulse, gaussian_kernel(1.6))).sum() < 0.06


@pytest.mark.parametrize(
    "kernel", [np.ones((9, 9)), np.ones((4, 4)), np.eye(11), bell(7, 3, 3), np.pad(np.ones((1, 5)), [(4, 4), (4, 0)])]
)
def test_a_sound_kernel_stays(kernel, rng):
    mended, notes = mended_kernel(kernel)
    image = rng.random((20, 20))
    np.testing.assert_allclose(ndimage.convolve(image, mended), ndimage.convolve(image, kernel / kernel.sum()))
    assert not notes


HOOK = np.pad(np.eye(7), 2) + 4 * np.pad(np.ones((1, 4)), [(2, 8), (2, 5)])


@pytest.mark.parametrize(
    ("true", "given", "sigma"),
    [
        (bell(15, 7), 2.6, None),
        (np.eye(9), np.eye(9)[::-1], None),
        (HOOK, HOOK[::-1, ::-1], None),
        (bell(15, 7), 1.6, 1e-4),
    ],
    ids=["too wide", "mirrored", "turned", "sigma too low"],
)
def test_a_wrong_model_is_named_and_does_no_harm(true, given, sigma, camera):
    observed = blurred(camera, true)
    with pytest.warns(DoubtfulResultWarning, match="kernel"):
        assert psnr(camera, restore(observed, sigma=sigma, blur=given)) > psnr(camera, observed) + 0.3


def test_clipped_lights_spoil_nothing_around_them(camera):
    scene = 0.4 * camera
    scene[30:33, 30:33] = scene[90:93, 70:73] = 20
    observed = blurred(scene, np.eye(11)).clip(0, 1)
    away = ~ndimage.binary_dilation(observed > 0.5)
    result = restore(observed, blur=np.eye(11))
    assert psnr(scene[away], result[away]) > psnr(scene[away], observed[away]) + 3 and result[31, 31] == 1


def test_an_image_without_antialiasing_is_no_worse_than_bicubic(camera):
    small = np.float32(camera[::2, ::2])
    bicubic = np.array(Image.fromarray(small).resize((128, 128), Image.Resampling.BICUBIC))
    assert psnr(camera, restore(small, upscale=2)) > psnr(camera, bicubic) - 0.02


@pytest.mark.parametrize("form", ["alpha", "inverted", "narrow"])
def test_every_form_of_a_mask_fills_the_damage(form, camera, clsgd):
    lost = np.abs(np.subtract(*np.indices(camera.shape))) < 3
    holes = np.uint8(np.where(lost, 255, 240 * camera))
    masks = {
        "alpha": np.dstack([holes, 255 * ~lost]),
        "inverted": 255 * lost,
        "narrow": 255 * ~ndimage.binary_erosion(lost),
    }
    Image.fromarray(holes).save("holes.png")
    Image.fromarray(np.uint8(masks[form])).save("mask.png")
    clsgd("restore", "holes.png", "-o", "out.png", "--mask", "mask.png", "--fast", "--report", "report.html")
    assert psnr(camera, np.array(Image.open("out.png")) / 240) > 30
    assert (form != "alpha") == ("The mask" in Path("report.html").read_text())


def test_a_mask_that_cannot_be_meant_is_named(camera):
    for mask, message in ((np.ones((48, 48)), "no pixel as lost"), (camera[:48, :48], "not two-valued")):
        with pytest.warns(DoubtfulResultWarning) as caught:
            restore(camera[:48, :48], mask=mask, quality="fast")
        assert message in str(caught[0].message)


def stack(kind):
    rng = np.random.default_rng(0)
    shape = 20, 48, 48
    if kind == "beads":
        scene = ndimage.gaussian_filter(1.0 * (rng.random(shape) < 0.001), 1)
    else:
        scene = 0.2 + ndimage.gaussian_filter(1.0 * (ndimage.gaussian_filter(rng.standard_normal(shape), 3) > 0), 0.5)
    scene = 100 + 3000 * scene / scene.max()
    psf = np.exp(-(np.arange(-5, 6) ** 2) / 8)[:, None, None] * bell(9, 4, 1.3)
    return scene, 100 + rng.poisson(ndimage.convolve(scene - 100, psf / psf.sum())), psf / psf.sum()


@pytest.mark.parametrize("kind", ["beads", "dense"])
def test_a_stack_beats_richardson_lucy_and_keeps_its_flux_and_metadata(kind, clsgd):
    scene, observed, psf = stack(kind)
    tifffile.imwrite("stack.tif", np.uint16(observed), imagej=True, metadata={"axes": "ZYX", "spacing": 0.3})
    tifffile.imwrite("psf.tif", np.float32(psf), imagej=True, metadata={"axes": "ZYX"})
    clsgd("restore", "stack.tif", "-o", "out.tif", "--blur", "psf.tif")
    with tifffile.TiffFile("out.tif") as file:
        result = file.asarray()
        assert file.imagej_metadata["spacing"] == 0.3 and result.dtype == np.uint16
    padded = np.pad(np.float32(observed), 8, "symmetric")
    peer = max(psnr(scene, richardson_lucy(padded, psf, count, clip=False)[8:-8, 8:-8, 8:-8]) for count in (5, 15, 40))
    assert psnr(scene, result) > peer + 1 and result.mean() == pytest.approx(observed.mean(), rel=0.005)


def test_light_beyond_the_type_of_a_file_is_written_as_floats(clsgd):
    _, observed, psf = stack("beads")
    tifffile.imwrite("stack.tif", np.uint8(observed * 250 / observed.max()), photometric="minisblack")
    np.save("psf.npy", psf)
    clsgd("restore", "stack.tif", "-o", "out.tif", "--blur", "psf.npy", "--fast")
    assert tifffile.imread("out.tif").max() > 300


def test_blocks_leave_no_seam_and_a_wrong_psf_or_an_overflow_is_named(monkeypatch):
    scene, observed, psf = stack("beads")
    whole = restore(np.float32(observed), blur=psf, quality="fast")
    with pytest.warns(DoubtfulResultWarning, match="does not match"):
        restore(np.float32(observed), blur=ndimage.gaussian_filter(np.pad(psf, 4), 2), quality="fast")
    with pytest.warns(DoubtfulResultWarning, match="beyond uint8"):
        restore(np.uint8(observed * 250 / observed.max()), blur=psf, quality="fast")
    monkeypatch.setattr(volumes, "_VOXELS_IN_A_BLOCK", 1)
    assert psnr(scene, restore(np.float32(observed), blur=psf, quality="fast")) > psnr(scene, whole) - 0.3


@pytest.mark.parametrize("task", ["blur", "mask", "upscale"])
def test_a_bad_prior_of_ones_own_does_not_lose_to_the_packaged_one(task, camera, rng):
    scene, known = camera[32:96, 32:96], rng.random((64, 64)) < 0.3
    prior = load_prior(STARTS[1])
    prior.image = torch.from_numpy(np.float32(camera))
    prior.network.head.weight.data *= -1
    observed, options = {
        "blur": (blurred(scene, bell(15, 7)), {"blur": 1.6}),
        "mask": (scene * known, {"mask": known}),
        "upscale": (np.array(Image.fromarray(np.float32(scene)).resize((32, 32))), {"upscale": 2}),
    }[task]
    with warnings.catch_warnings(action="ignore"):
        usual, own = (psnr(scene, restore(observed, x, quality="fast", **options)) for x in (None, prior))
    assert own > usual - 0.1


def test_hot_pixels_and_dark_objects_do_not_undo_a_deconvolution(rng):
    scene, observed, psf = stack("beads")
    control = psnr(scene, restore(np.float32(observed), blur=psf, quality="fast"))
    hot = np.float32(observed)
    hot[:, 10, 10], hot[:, 30, 20], hot[:, 5, 25] = 4000, 65_000, 0
    assert psnr(scene, restore(hot, blur=psf, quality="fast")) > control - 0.3

    dark = 5000 - scene
    observed = np.float32(ndimage.convolve(dark, psf) + 5 * rng.standard_normal(dark.shape))
    result = restore(observed, blur=psf, quality="fast")
    assert np.std(result - dark) < 0.6 * np.std(observed - dark) and result.max() < 4920


@pytest.mark.parametrize(
    "stated",
    [
        {"imagej": True, "metadata": {"axes": "ZYX", "spacing": 100, "unit": "nm"}},
        {"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeZ": 0.1}},
    ],
)
def test_a_psf_with_other_voxels_is_refused(stated, refused):
    _, observed, psf = stack("beads")
    own = {"imagej": True, "resolution": (10, 10), "metadata": {"axes": "ZYX", "spacing": 0.3, "unit": "um"}}
    tifffile.imwrite("stack.tif", np.uint16(observed), **own)
    tifffile.imwrite("psf.tif", np.float32(psf), **stated)
    message = refused("restore", "stack.tif", "-o", "out.tif", "--blur", "psf.tif")
    assert "0.1 µm along Z" in message and "0.3 µm" in message
