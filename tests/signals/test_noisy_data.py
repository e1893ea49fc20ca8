from pathlib import Path

import numpy as np
import pytest
import soundfile
import tifffile
from PIL import Image

from clsgd_lightning import merge, sketch_dataset
from clsgd_lightning.signals.audio import AudioDataset, plucked_string
from clsgd_lightning.signals.images import ImageDataset


@pytest.mark.parametrize("signal", ["images", "audio"])
def test_shards_with_their_own_noise_merge_exactly(camera, rng, signal):
    for index, (folder, sigma) in enumerate([("a", 0.02), ("a", 0.03), ("b", 0.08)]):
        Path("all", folder).mkdir(parents=True, exist_ok=True)
        clean = camera if signal == "images" else 0.3 * plucked_string(index, 0.3)
        noisy = np.float32(clean + sigma * rng.standard_normal(clean.shape))
        if signal == "images":
            tifffile.imwrite(f"all/{folder}/{index}.tif", noisy)
        else:
            soundfile.write(f"all/{folder}/{index}.wav", noisy, 16_000)

    def dataset(path):
        kind = ImageDataset if signal == "images" else AudioDataset
        return kind(path, noise_sigma="auto", **({"patches": 5000} if signal == "images" else {"frames": 5000}))

    whole = sketch_dataset(dataset("all"), 50)
    merged = merge([sketch_dataset(dataset(f"all/{folder}"), like=whole) for folder in "ab"])
    assert merged.count == whole.count and (merged.values - whole.values).abs().max() < 1e-12


def test_images_in_memory_are_sketched_like_their_files(photos):
    arrays = np.stack([np.array(Image.open(path)) for path in sorted(photos.iterdir())])
    files, memory = (
        sketch_dataset(ImageDataset(patch_size=3, **given), 30) for given in ({"path": photos}, {"data": arrays})
    )
    assert (files.values - memory.values).abs().max() < 1e-12
