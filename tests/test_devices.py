"""The meta device has no values: a tensor left on the CPU, or a read that would make a GPU wait, fails on it."""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from clsgd_lightning import Sketch, load_prior
from clsgd_lightning.noise.power_spectrum import NoisePowerSpectrum
from clsgd_lightning.restoration.image.planes import denoise_plane
from clsgd_lightning.restoration.image.qualities import quality_named
from clsgd_lightning.training.mixture_fit import MixtureFit


class OneDevice(TorchFunctionMode):
    """Stricter than the meta kernels, some of which accept a CPU operand."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        assert name != "take", "MPS has no kernel for it"
        devices = {x.device.type for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor) and x.ndim}
        assert len(devices) < 2 or name in ("to", "copy_"), name
        return function(*args, **(kwargs or {}))


def test_the_guard_catches_both_faults():
    with OneDevice(), pytest.raises(AssertionError):
        torch.ones(2, 2, device="meta") @ torch.ones(2, 2)
    with pytest.raises(RuntimeError):
        bool(torch.ones(2, device="meta").any())


@pytest.mark.parametrize("quality", ["default", "best"])
def test_denoising_stays_on_its_device(quality):
    prior, plane = load_prior().to("meta"), torch.empty(30, 34, device="meta")
    with OneDevice():
        result = denoise_plane(plane, prior, NoisePowerSpectrum.white(0.1), quality_named(quality))
    assert result.is_meta and result.shape == plane.shape


def test_a_mixture_stays_on_its_device():
    mixture = MixtureFit(Sketch.of(torch.randn(50, 3), torch.randn(40, 3)), 4).to_prior((0.1, 1)).to("meta")
    points, sigma = torch.empty(5, 3, device="meta"), torch.empty(2, 4, 1, device="meta")
    with OneDevice():
        results = [
            mixture(points),
            mixture.gradient(points),
            mixture.sketch(points),
            *mixture.sample_groups(sigma, torch.Generator()),
        ]
    assert all(result.is_meta for result in results)
