"""The fused CPU kernels against plain torch, which other devices use."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from clsgd_lightning import load_prior
from clsgd_lightning.priors.network_prior import NetworkPrior
from clsgd_lightning.priors.networks import ConditionalNetwork
from clsgd_lightning.restoration.image import patches
from clsgd_lightning.restoration.image.aggregation import Aggregation, corners
from clsgd_lightning.restoration.image.block_matching import Iteration, Search
from clsgd_lightning.restoration.image.non_local import filter_in_torch, non_local_filter
from clsgd_lightning.signals.layout import Layout


def small_prior(kind, size, widths, relative):
    layout = Layout(kind, size)
    prior = NetworkPrior(ConditionalNetwork(layout.dimension, widths, 5, relative), layout, (0.01, 0.3))
    prior.mean, prior.deviation = 0.05 * torch.randn(layout.dimension), torch.tensor(0.3)
    return prior


@pytest.mark.parametrize("shape", [(), ("patches", 8, [9], True), ("cubes", 3, [7, 6, 5, 3], False)], ids=str)
def test_the_network_kernel(monkeypatch, shape):
    prior = small_prior(*shape) if shape else load_prior()
    planes = 0.2 * torch.randn(4, 23, 310)
    planes[1, 5, 7] = 300
    fused = patches.patch_pass(planes, prior, 0.1, 3, 1)
    monkeypatch.setenv("CLSGD_FLOAT32", "1")
    monkeypatch.setattr(patches, "_WIDEST_FUSED", 0)
    torch.testing.assert_close(fused, patches.patch_pass(planes, prior, 0.1, 3, 1), atol=2e-5, rtol=1e-5)
    assert (fused - planes).std() > 1e-4


@settings(max_examples=12)
@given(st.sampled_from([(1, 5, 5), (1, 8, 8), (2, 3, 3)]), st.integers(3, 21), st.integers(9, 21), st.booleans())
def test_the_non_local_kernel(patch, group, wide, across):
    torch.manual_seed(group)
    noisy, guide, window = torch.randn(4, 16, 210), torch.randn(4, 16, 210), (3, 7, wide)
    result = non_local_filter(noisy, guide.clone(), 0.8, Iteration(patch, group, (2, 4, 5), window, 1, 1, 0, 1, across))
    aggregation, grid = (
        Aggregation(noisy, patch, 0.4),
        [corners(*x) for x in zip(noisy.shape, patch, (2, 4, 5), strict=True)],
    )
    filter_in_torch(noisy, guide, 0.64, Search(patch, window, group, across, noisy.shape), grid, aggregation)
    # Of two candidates that are nearly as far, the kernel may take the other. That moves a few pixels a little.
    errors = (result - aggregation.finish()).abs()
    change = (result - noisy).std()
    assert change > 0.1 and errors.median() < 1e-4 and errors.square().mean().sqrt() < 0.06 * change


@pytest.mark.parametrize("across", [False, True])
def test_the_non_local_kernel_on_every_pixel_where_no_two_candidates_tie(across):
    """Along a steep ramp, the distance between patches grows with their offset, whatever their texture."""
    noisy = torch.randn(1, 9, 150)
    guide = 0.05 * torch.randn(1, 9, 150) + 0.3 * torch.arange(150.0)
    iteration = Iteration((1, 5, 5), 15, (1, 2, 3), (1, 5, 11), put_back=1, level=1, guide=0, step=1, across=across)
    result = non_local_filter(noisy, guide.clone(), 0.8, iteration)
    grid = [corners(*sizes) for sizes in zip(noisy.shape, iteration.patch, iteration.stride, strict=True)]
    aggregation = Aggregation(noisy, iteration.patch, 0.4)
    filter_in_torch(noisy, guide, 0.64, Search((1, 5, 5), (1, 5, 11), 15, across, noisy.shape), grid, aggregation)
    torch.testing.assert_close(result, aggregation.finish(), atol=2e-3, rtol=0)


def test_the_result_does_not_depend_on_the_threads():
    planes, prior, results = torch.rand(1, 300, 420), load_prior(), []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        results.append(patches.patch_pass(planes, prior, 0.1, 5))
    assert torch.equal(*results)
