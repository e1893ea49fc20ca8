import numpy as np
import pytest
import torch
from conftest import psnr
from scipy.ndimage import gaussian_filter
from skimage import data

from clsgd_lightning import UserError, denoise, estimate_noise, train

SCENE = data.camera()[100:228:2, 180:308:2] / 255
OTHER = data.camera()[330:458:2, 200:328:2] / 255


def noisy(clean, sigma=0.08):
    return clean + sigma * np.random.default_rng(0).standard_normal(clean.shape)


def blobs(depth, side=48):
    field = gaussian_filter(np.random.default_rng(1).standard_normal((depth, side, side)), 3)
    return 0.5 + 0.3 * np.tanh(3 * field / field.std())


def test_like_slices_help_each_other_and_blocks_leave_no_seams():
    clean = blobs(60)
    together, alone = (denoise(noisy(clean), axes=axes) for axes in ("ZYX", "SYX"))
    assert psnr(clean, together) > psnr(clean, alone) + 1.5
    errors = (together - clean).std(axis=(1, 2))[2:-2]
    assert errors.max() < 1.25 * np.median(errors)


@pytest.mark.parametrize("count", [2, 3, 5])
def test_a_few_like_slices_gain_too(count):
    clean = np.stack([SCENE] * count)
    assert psnr(clean, denoise(noisy(clean), axes="TYX")) > psnr(clean, denoise(noisy(clean), axes="SYX")) + 0.4


def test_unrelated_and_copied_slices_are_denoised_alone():
    pages, copies = noisy(np.stack([SCENE, OTHER, SCENE.T])), np.stack([noisy(SCENE)] * 4)
    for stack in (pages, copies):
        np.testing.assert_array_equal(denoise(stack, axes="ZYX"), [denoise(page) for page in stack])


def test_a_scene_cut_and_a_moving_particle_leave_no_ghost():
    rows, columns = np.indices(SCENE.shape)
    spots = np.stack([0.5 * np.exp(-((rows - 8) ** 2 + (columns - 4 - 5 * t) ** 2) / 3) for t in range(12)])
    clean = 0.6 * np.stack([SCENE] * 7 + [OTHER] * 5) + spots
    result = denoise(noisy(clean, 0.05), axes="TYX")
    np.testing.assert_array_equal(result[7:], denoise(noisy(clean, 0.05)[7:], axes="TYX"))
    errors = result - clean
    assert abs(errors[spots > 0.3].mean()) < 0.06
    assert abs(errors[1:][spots[:-1] > 0.3].mean()) < 0.015


def test_each_channel_and_sample_has_its_own_noise():
    channels = np.stack(
        [noisy(SCENE, 0.1), noisy(900 * blobs(1, 64)[0], 30), 0 * SCENE, noisy(SCENE.T, 0.02), noisy(OTHER)]
    )
    apart = np.stack([denoise(channel) for channel in channels])
    np.testing.assert_array_equal(denoise(channels, axes="CYX"), apart)
    batch = torch.from_numpy(channels[:4].reshape(2, 2, 64, 64))
    np.testing.assert_array_equal(denoise(batch, axes="scyx").flatten(0, 1), apart[:4])
    assert estimate_noise(channels, axes="CYX").sigmas[:3] == pytest.approx([0.1, 30, 0], rel=0.25)


def test_axes_are_explained():
    stack = noisy(blobs(6))
    np.testing.assert_array_equal(denoise(stack, channel_axis=None), denoise(stack, axes="ZYX"))
    for options, message in (({}, 'axes="ZYX"'), ({"axes": "ZZX"}, "must name Y and X"), ({"axes": "YX"}, "names 2")):
        with pytest.raises(UserError, match=message):
            denoise(stack, **options)
    with pytest.raises(UserError, match="50/65535"):
        denoise(np.uint16(9000 * SCENE), sigma=50)


def test_a_prior_of_cubes_is_learned_from_a_noisy_volume():
    clean = blobs(16)
    settings = ["experiment=noisy", "dataset.vectors=cubes", "dataset.patch_size=3", "recipe=mixture", "logger=csv"]
    settings += ["dataset.patches=30000", "sketch.size=1500", "mixture.components=4", "mixture.steps=120"]
    prior = train(*settings, data=[noisy(clean)]).prior
    assert str(prior.layout) == "3×3×3 volume patches"
    assert psnr(clean, denoise(noisy(clean), prior)) > psnr(clean, denoise(noisy(clean), axes="SYX")) + 1
    np.testing.assert_array_equal(denoise(noisy(SCENE), prior), denoise(noisy(SCENE)))
