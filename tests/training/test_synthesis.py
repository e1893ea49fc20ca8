"""From a sketch to an image to a convolutional prior, and what that prior can do."""

import copy
import json
import runpy
import signal
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import FIXTURES, ROOT, psnr
from PIL import Image
from pytorch_lightning import Callback
from scipy.ndimage import gaussian_filter
from skimage import data
from torch import nn

from clsgd_lightning import (
    UserError,
    denoise,
    load_prior,
    load_sketch,
    merge,
    restore,
    save_prior,
    schema,
    sketch_dataset,
    train,
)
from clsgd_lightning.cli import sampled_signals
from clsgd_lightning.compute.threads import serial_torch
from clsgd_lightning.errors import DoubtfulResultWarning
from clsgd_lightning.priors import ConvolutionalNetwork, ConvolutionalPrior
from clsgd_lightning.priors.convolutional import STARTS
from clsgd_lightning.restoration import NoiseRangeWarning
from clsgd_lightning.restoration.image import convolution
from clsgd_lightning.signals import ImageDataset, Layout
from clsgd_lightning.training import ScoreMatching

QUICK = ["sketch.size=1500", "dataset.patches=20000", "logger=csv", "evaluation.baselines=false"]
BRIEF = [*QUICK, "synthesis.side=32", "synthesis.steps=30", "score_matching.steps=30"]
DIRECT = ["score_matching.steps=30", "logger=csv", "evaluation.baselines=false"]


def dashes(seed):
    """Dark horizontal dashes, one pixel thick, which no photograph prepares for."""
    starts = np.random.default_rng(seed).random((64, 64)) < 0.025
    return np.where(sum(np.roll(starts, shift, 1) for shift in range(4)), 0.45, 0.9).astype(np.float32)


IMAGES = [np.uint8(255 * dashes(seed) + 0.5) for seed in range(10)]
CLEAN = dashes(99)
NOISY = np.float32(CLEAN + 0.1 * np.random.default_rng(1).standard_normal(CLEAN.shape))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    steps = ["synthesis.side=64", "synthesis.steps=400", "score_matching.steps=200"]
    return train(*QUICK, *steps, data=IMAGES, directory=tmp_path_factory.mktemp("run"))


@pytest.mark.slow
def test_the_image_looks_like_the_data_and_its_prior_beats_the_packaged_one(run):
    image = run.prior.image.numpy()
    assert (image < 0.675).mean() == pytest.approx((CLEAN < 0.675).mean(), rel=0.25)
    assert np.abs(np.diff(image, axis=0)).mean() > 2 * np.abs(np.diff(image, axis=1)).mean()
    assert run.metrics["status"] == "ok" and run.metrics["fit"]["synthesis"]["sketch_error"] < 0.06
    assert psnr(CLEAN, denoise(NOISY, run.prior, 0.1)) > psnr(CLEAN, denoise(NOISY, sigma=0.1)) + 3
    assert "as it forms" in (run.directory / "report.html").read_text()


@pytest.mark.slow
def test_tiles_leave_no_seam(run, monkeypatch):
    whole = denoise(NOISY, run.prior, 0.1)
    monkeypatch.setattr(convolution, "_SIDE", 16)
    np.testing.assert_allclose(denoise(NOISY, run.prior, 0.1), whole, atol=1e-5)
    monkeypatch.setattr(run.prior.network, "reach", 1)
    assert np.abs(denoise(NOISY, run.prior, 0.1) - whole).max() > 1e-3


@pytest.mark.slow
def test_any_units_sizes_colours_and_stacks(run, rng):
    result = denoise(NOISY, run.prior)
    np.testing.assert_allclose((denoise(4000.0 * np.float64(NOISY) + 1e5, run.prior) - 1e5) / 4000, result, atol=1e-3)
    assert np.isfinite(denoise(NOISY[:1, :3], run.prior, 0.1)).all()
    for clean, axes in ((CLEAN[..., None] * [1, 0.9, 0.7], "YXC"), (np.stack([CLEAN] * 6), "ZYX")):
        noisy = clean + 0.1 * rng.standard_normal(clean.shape)
        assert psnr(clean, denoise(noisy, run.prior, axes=axes)) > psnr(CLEAN, result)


@pytest.mark.slow
def test_under_correlated_noise_and_jpeg_it_still_beats_the_packaged_prior(run, rng):
    clean = np.tile(CLEAN, (2, 2))
    correlated = clean + gaussian_filter(0.2 * rng.standard_normal(clean.shape), 0.7)
    Image.fromarray(np.uint8(255 * clean + 0.5)).save("dashes.jpg", quality=30)
    for noisy in (correlated, np.array(Image.open("dashes.jpg")) / 255):
        with warnings.catch_warnings(action="ignore", category=DoubtfulResultWarning):
            packaged = psnr(clean, denoise(noisy))
        assert psnr(clean, denoise(noisy, run.prior)) > max(packaged, psnr(clean, noisy)) + 1.5


def test_a_released_prior_leaves_correlated_noise_to_the_packaged_one(rng):
    noisy = np.tile(CLEAN, (2, 2)) + gaussian_filter(0.5 * rng.standard_normal((128, 128)), 1)
    with pytest.warns(NoiseRangeWarning, match="packaged prior"):
        assert np.array_equal(denoise(noisy, load_prior(FIXTURES / "v3" / "convolutional.safetensors")), denoise(noisy))


@pytest.mark.slow
def test_a_share_mixes_the_result_with_the_packaged_priors(run):
    prior = copy.deepcopy(run.prior)
    prior.estimator = replace(prior.estimator, share=0.3)
    wanted = 0.3 * denoise(NOISY, run.prior, 0.1) + 0.7 * denoise(NOISY, sigma=0.1)
    np.testing.assert_allclose(denoise(NOISY, prior, 0.1), wanted, atol=1e-5)


def test_colour_images_give_a_prior_of_colours_that_cannot_lose(photos, clsgd, rng):
    run = train(*BRIEF, data=photos)
    assert (run.prior.layout.channels, run.prior.layout.strides) == (3, (1, 2))
    assert run.metrics["blend"]["validation_snr_gain_db"] >= run.metrics["packaged_validation_snr_gain_db"] - 1e-3
    clean = np.array(Image.open(photos / "0.png")) / 255
    for image in (clean, clean.mean(axis=2)):
        noisy = image + 0.1 * rng.standard_normal(image.shape)
        assert psnr(image, denoise(noisy, run.prior, 0.1)) > psnr(image, noisy) + 6
    clsgd("sample", run.directory / "prior.safetensors", "-o", "image.png")
    drawn = np.array(Image.open("image.png")).mean(axis=(0, 1))
    means = np.mean([np.mean(Image.open(file), axis=(0, 1)) for file in photos.iterdir()], axis=0)
    np.testing.assert_allclose(drawn, means, atol=25)


@pytest.mark.slow
def test_restoring(run, rng):
    blurred = gaussian_filter(CLEAN, 0.8, mode="wrap") + 0.02 * rng.standard_normal(CLEAN.shape)
    own, packaged = (psnr(CLEAN, restore(blurred, prior, 0.02, blur=0.8)) for prior in (run.prior, None))
    assert own > packaged + 1


@pytest.mark.slow
def test_sample_writes_the_priors_image_or_synthesises_new_ones(run, clsgd, refused, monkeypatch):
    clsgd("sample", run.directory / "prior.safetensors", "-o", "image.png")
    np.testing.assert_allclose(np.array(Image.open("image.png")) / 255, run.prior.image, atol=0.003)
    assert "sketch.safetensors" in refused("sample", run.directory / "prior.safetensors", "-n", 2, "-o", "two.npy")
    monkeypatch.setattr(
        sampled_signals, "schema", SimpleNamespace(Synthesis=partial(schema.Synthesis, steps=40, side=32))
    )
    clsgd("sample", run.directory / "sketch.safetensors", "-n", 2, "-o", "two.npy")
    first, second = np.load("two.npy")
    assert first.mean() == pytest.approx(CLEAN.mean(), abs=0.05) and not np.array_equal(first, second)


@pytest.mark.slow
def test_a_sample_of_amplified_images_is_not_clipped(run, clsgd):
    prior = load_prior(run.directory / "prior.safetensors")
    prior.image = 4 * prior.image
    save_prior(prior, "bright.safetensors")
    clsgd("sample", "bright.safetensors", "-o", "image.png")
    assert np.corrcoef(np.ravel(Image.open("image.png")), prior.image.ravel())[0, 1] > 0.999


@pytest.mark.parametrize(("stage", "algorithm"), [("synthesis", "naive"), ("score_matching", "unbiased")])
@pytest.mark.slow
def test_a_resumed_run_ends_like_one_left_alone(stage, algorithm):
    class Stop(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            if module.name == stage and trainer.global_step == 15:
                signal.raise_signal(signal.SIGTERM)

    settings = [f"algorithm={algorithm}", *BRIEF]
    whole = train(*settings, data=IMAGES)
    with pytest.raises(KeyboardInterrupt):
        train(*settings, data=IMAGES, directory="stopped", callbacks=[Stop()])
    resumed = train("resume=stopped", data=IMAGES)
    torch.testing.assert_close(resumed.prior.state_dict(), whole.prior.state_dict(), atol=0, rtol=0)
    assert (
        json.loads(Path("stopped/run.json").read_text())["settings"]["algorithm"]["_target_"]
        .lower()
        .endswith(f"{algorithm}clsgd")
    )


def test_direct_uses_no_sketch_and_keeps_no_image():
    run = train("recipe=direct", *DIRECT, data=IMAGES)
    assert run.metrics["sketch"] is None and not (run.directory / "sketch.safetensors").exists()
    assert run.prior.image.numel() == 0 and run.metrics["validation_snr_gain_db"] > 0
    with pytest.raises(UserError, match="clean images"):
        train("recipe=direct", "dataset.noise_sigma=0.1", *DIRECT, data=IMAGES)


class OneFilter(nn.Conv2d):
    convolutional = True

    def __init__(self, side):
        super().__init__(1, 1, side, padding="same")

    def forward(self, noisy, sigma):
        return noisy + sigma * super().forward(noisy)


@pytest.mark.slow
def test_a_network_of_ones_own_from_the_sketch_alone(run):
    network = [f"network._target_={__name__}.OneFilter", "+network.side=3"]
    own = train(*network, *BRIEF, data=run.directory / "sketch.safetensors")
    assert isinstance(load_prior(own.directory / "prior.safetensors", OneFilter).network, OneFilter)
    assert own.metrics["settings"]["recipe"] == "synthesis" and not own.metrics["evaluation"]


@pytest.mark.slow
def test_photographs_do_not_judge_a_prior_from_a_sketch_of_other_images(run):
    Image.fromarray(IMAGES[0]).save("test.png")
    given = f"sketch.file={run.directory / 'sketch.safetensors'}", "dataset.test_path=test.png"
    metrics = train(*given, *BRIEF, "evaluation.baselines=true").metrics
    assert metrics["validation"] == {} and metrics["evaluation"]
    assert list(metrics["baselines"]) == ["packaged"]  # the others would be untuned


@pytest.mark.slow
def test_a_merge_with_photographs_is_learned_gently_and_line_art_is_not(run):
    def drift(prior):
        start = load_prior(STARTS[1]).network.layers[0].weight
        return float(((prior.network.layers[0].weight - start).norm() / start.norm()).detach())

    own = load_sketch(run.directory / "sketch.safetensors")
    photographs = ImageDataset(
        data=data.immunohistochemistry()[:256, :256, 1] / 255, vectors="pixels", patch_size=9, symmetric=False
    )
    both = merge([own, sketch_dataset(photographs, like=own, progress=False)])
    steps = "synthesis.side=64", "synthesis.steps=300", "score_matching.steps=30", "logger=csv"
    assert drift(train(*steps, data=both).prior) < 0.2 * drift(train(*steps, data=own).prior)


@pytest.mark.slow
def test_the_papers_denoiser_works_with_the_explicit_prior():
    prior = train(*BRIEF, "denoiser.method=variational", data=IMAGES).prior
    assert prior.is_explicit and prior.estimator.method == "variational" and prior.estimator.strengths
    assert np.std(denoise(NOISY, prior, 0.1) - CLEAN) < 0.06


def test_a_sketch_of_patches_without_means_can_be_synthesised_too():
    sketch = sketch_dataset(ImageDataset(data=IMAGES, patch_size=4), 1000, progress=False)
    run = train("recipe=synthesis", *BRIEF[1:], "synthesis.steps=150", data=sketch)
    assert run.metrics["fit"]["synthesis"]["sketch_error"] < 0.2


@pytest.mark.parametrize("vectors", ["pixels", "patches"])
def test_line_art_and_photographs_get_their_own_windows(vectors, rng):
    def window(images):
        layout = ImageDataset(data=images, vectors=vectors, patch_size="auto", strides="auto").layout
        return layout.size, layout.strides

    text = runpy.run_path(ROOT / "scripts" / "example_data.py")["page"](rng) / 1.0
    text /= text.max()
    for_line_art, for_photographs = ((9, (1,)), (7, (1, 2))) if vectors == "pixels" else ((4, (1,)), (7, (1,)))
    for image in (CLEAN, 1 - CLEAN, text, 1 - text, text + 0.07 * rng.standard_normal(text.shape)):
        assert window([image]) == for_line_art
    stars = gaussian_filter(1.0 * (rng.random((128, 128)) < 0.005), 2) + 0.002 * rng.standard_normal((128, 128))
    for image in (data.camera() / 255, data.coins() / 255, data.brick() / 255, stars):
        assert window([image]) == for_photographs


def test_version_3_files():
    sketch, prior = (
        load_sketch(FIXTURES / "v3" / "pixels.safetensors"),
        load_prior(FIXTURES / "v3" / "convolutional.safetensors"),
    )
    assert float(sketch.mean.mean()) == pytest.approx(CLEAN.mean(), abs=0.01)
    assert (
        merge([sketch, sketch_dataset(ImageDataset(data=CLEAN, vectors="pixels", patch_size=5), like=sketch)]).count
        > sketch.count
    )
    assert psnr(CLEAN, denoise(NOISY, prior, 0.1)) > 28


@pytest.mark.slow
def test_each_of_eight_ranks_gets_a_crop(run, monkeypatch):
    monkeypatch.setattr("clsgd_lightning.compute.ranks.world_size", lambda: 8)
    clean, *_ = ScoreMatching(copy.deepcopy(run.prior), [torch.from_numpy(CLEAN)])._draw(0)
    assert clean.shape == (1, 1, 32, 32)


@pytest.mark.parametrize("threads", [2, 3, 16])
def test_crops_on_threads_give_the_gradient_of_the_whole_batch(threads):
    torch.manual_seed(0)
    network = ConvolutionalNetwork([6, 6], traits=2)
    prior = ConvolutionalPrior(network, Layout("pixels", 9), (0.01, 0.25), knows_real_noise=True)
    stage = ScoreMatching(prior, [torch.rand(40, 40)], crops=5, crop_side=16)
    batch = stage._draw(0)
    seen = []
    network.register_forward_hook(lambda _, given, result: seen.append(len(result)))

    def loss_and_gradients():
        loss = stage.training_step(batch, 0)
        return loss, *torch.autograd.grad(3 * loss, list(prior.parameters()))

    whole = loss_and_gradients()
    earlier = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        seen.clear()
        with serial_torch():
            divided = loss_and_gradients()
    finally:
        torch.set_num_threads(earlier)
    assert len(seen) == min(threads, 5) and sum(seen) == 5
    torch.testing.assert_close(divided, whole, atol=1e-5, rtol=1e-4)
