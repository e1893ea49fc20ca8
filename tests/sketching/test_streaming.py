import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image
from scipy.fft import dctn
from scipy.integrate import quad

from clsgd_lightning import load_sketch, merge, sketch_dataset
from clsgd_lightning.signals.images import ImageDataset
from clsgd_lightning.signals.spiral import SpiralDataset
from clsgd_lightning.sketching.fourier.frequencies import AdaptedRadius, FoldedGaussian, Gaussian, MultiScale


def test_image_sketch_equals_a_direct_sum_over_dct_patches(rng):
    image = rng.integers(0, 256, (20, 31), np.uint8)
    Image.fromarray(image).save("a.png")
    sketch = sketch_dataset(ImageDataset("a.png", 4, None, symmetric=False), 50)
    vectors = dctn(sliding_window_view(image / 255, (4, 4)), axes=(2, 3), norm="ortho").reshape(-1, 16)[:, 1:]
    assert sketch.count == 17 * 28
    np.testing.assert_allclose(sketch.values, np.exp(-1j * vectors @ sketch.frequencies.numpy().T).mean(0), atol=1e-5)
    np.testing.assert_allclose(sketch.second_moment, vectors.T @ vectors / len(vectors), atol=1e-6)
    np.testing.assert_allclose(sketch.high, vectors.max(0), atol=1e-6)


def adapted_rms():
    def moment(power):
        return quad(lambda r: r**power * np.sqrt(r**2 + r**4 / 4) * np.exp(-(r**2) / 2), 0, 20)[0]

    return np.sqrt(moment(2) / moment(0))


@pytest.mark.parametrize(
    ("law", "rms_radius"), [(Gaussian(2), 2), (FoldedGaussian(2), 2), (AdaptedRadius(2), 2 * adapted_rms())]
)
def test_isotropic_laws_take_their_scale_from_the_data(law, rms_radius):
    frequencies = law.draw(50_000, 100 * torch.eye(5), torch.Generator().manual_seed(0))
    assert 10 * frequencies.square().sum(1).mean().sqrt().item() == pytest.approx(rms_radius, rel=0.02)


def test_multiscale_phases_have_log_uniform_deviations():
    covariance = torch.diag(torch.tensor([9.0, 1.0, 0.01]))
    frequencies = MultiScale(0.5, 8).draw(20_000, covariance, torch.Generator().manual_seed(0))
    deviations = ((frequencies @ covariance) * frequencies).sum(1).sqrt()
    np.testing.assert_allclose(np.quantile(deviations, [0, 0.25, 0.5, 0.75, 1]), [0.5, 1, 2, 4, 8], rtol=0.03)


def test_cache_follows_content_settings_and_seed(photos):
    def cached_count(size=40, seed=0):
        sketch_dataset(ImageDataset(photos, 3, 5000), size, seed=seed, cache=Path("cache"))
        return len(list(Path("cache").glob("*.safetensors")))

    assert [cached_count(), cached_count(), cached_count(size=41), cached_count(seed=1)] == [1, 1, 2, 3]
    image = np.array(Image.open(photos / "5.png"))
    image[0, 0] ^= 1
    Image.fromarray(image).save(photos / "5.png")
    assert cached_count() == 4


def test_an_interrupted_pass_goes_on_where_it_stopped():
    reads = []

    class Interrupted(SpiralDataset):
        def read(self, part, survey, seed):
            reads.append(part)
            if reads == [0, 1, 2]:
                raise KeyboardInterrupt
            return super().read(part, survey, seed)

    whole = sketch_dataset(SpiralDataset(60_000), 30)
    with pytest.raises(KeyboardInterrupt):
        sketch_dataset(Interrupted(60_000), like=whole, cache=Path("cache"))
    resumed = sketch_dataset(Interrupted(60_000), like=whole, cache=Path("cache"))
    assert reads == [0, 1, 2, 2, 3]
    assert torch.equal(resumed.values, whole.values)


def test_merged_shards_equal_one_pass(photos, clsgd, refused):
    settings = ["dataset.patch_size=3", "dataset.patches=5000", "sketch.size=100"]
    clsgd("sketch", f"dataset.path={photos}", "output=all.safetensors", *settings)
    for name, files in (("a (old), é", "04"), ("b", "1235")):
        Path(name).mkdir()
        for file in files:
            shutil.copy(photos / f"{file}.png", name)
        clsgd("sketch", f"dataset.path={name}", f"output={name[0]}.safetensors", "sketch.like=all.safetensors")
    clsgd("merge", "a.safetensors", "b.safetensors", "-o", "merged.safetensors")
    whole, merged = load_sketch("all.safetensors"), load_sketch("merged.safetensors")
    assert merged.count == whole.count
    assert (merged.values - whole.values).abs().max() < 1e-12
    assert torch.equal(merged.low, whole.low)
    assert f"{whole.count:,}" in clsgd("info", "merged.safetensors")
    assert not Path("outputs").exists()
    assert "count twice" in refused("merge", "merged.safetensors", "a.safetensors", "-o", "x.safetensors")
    assert "replace the input" in refused("merge", "a.safetensors", "b.safetensors", "-o", "a.safetensors")


def test_sketches_that_do_not_match_are_refused_with_the_reason(photos):
    first = sketch_dataset(ImageDataset(photos, 3), 20)
    others = {
        "frequencies differ": sketch_dataset(ImageDataset(photos, 3), 20, seed=1),
        "21 frequencies": sketch_dataset(ImageDataset(photos, 3), 21),
        "4×4": sketch_dataset(ImageDataset(photos, 4), 20),
        "noise": sketch_dataset(ImageDataset(photos, 3, noise_sigma=0.1), like=first),
    }
    for reason, other in others.items():
        with pytest.raises(ValueError, match=reason):
            merge([first, other])


def test_held_out_images_are_not_sketched(rng):
    for index in range(20):
        Image.fromarray(rng.integers(0, 256, (9, 9), np.uint8)).save(f"{index}.png")
    dataset = ImageDataset(".", 3, hold_out=True)
    groups = [
        {file.name for file in dataset.files},
        *({e.name for e in dataset.examples(s)} for s in ("validation", "test")),
    ]
    assert [len(group) for group in groups] == [16, 2, 2]
    assert len(set.union(*groups)) == 20


@pytest.mark.parametrize("setting", ["auto", 100 / 65535])
def test_dark_and_bright_noisy_files_are_sketched_at_one_noise_level(rng, setting):
    for index, level in enumerate((900, 4000, 15_000)):
        Image.fromarray(np.uint16(level + 100 * rng.standard_normal((150, 150)))).save(f"{index}.png")
    sketch = sketch_dataset(ImageDataset(".", 3, None, noise_sigma=setting), 100)
    pure_noise = torch.exp(-0.5 * sketch.noise_sigma**2 * sketch.frequencies.square().sum(1))
    assert (sketch.values - pure_noise).abs().max() < 0.03
