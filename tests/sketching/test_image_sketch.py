"""The gradient in the points, and the sketch of an image's patches, against float64 autograd."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from clsgd_lightning.signals import Layout
from clsgd_lightning.signals.taps import noise_covariance, tap_vectors
from clsgd_lightning.sketching import Sketch, Windowed, fourier_gradient
from clsgd_lightning.sketching.fourier.image_sketch import patch_sums


def sums(points, frequencies):
    return torch.exp(-1j * (points.double() @ frequencies.double().T)).sum(dim=0)


def patches(image, size):
    shifted = [image.roll((-y, -x), (0, 1)) for y in range(size) for x in range(size)]
    return torch.stack(shifted, dim=2)


def windowed(count, size):
    return Windowed().draw(count, torch.eye(size**2), torch.Generator().manual_seed(count))


@given(st.integers(1, 2200), st.integers(1, 300), st.integers(1, 40), st.sampled_from([torch.float32, torch.float64]))
def test_the_gradient_in_the_points(count, size, dimension, dtype):
    points = torch.randn(count, dimension, dtype=torch.float64, requires_grad=True)
    frequencies = torch.randn(size, dimension, dtype=torch.float64)
    residual = torch.randn(size, dtype=torch.complex128)
    sums(points, frequencies).vdot(residual).real.backward()
    gradient = fourier_gradient(points.to(dtype), frequencies.to(dtype), residual)
    torch.testing.assert_close(gradient.double(), points.grad, atol=3e-5 * size**0.5, rtol=0)


@pytest.mark.parametrize(
    ("width", "size", "dtype"), [(32, 9, torch.float32), (64, 4, torch.float32), (21, 5, torch.float64)]
)
def test_an_images_sketch_and_its_gradient(width, size, dtype):
    exact = torch.rand(13, width, dtype=torch.float64, requires_grad=True)
    image = exact.detach().to(dtype).requires_grad_()
    frequencies, residual = windowed(203, size), torch.randn(203, dtype=torch.complex128)
    wanted = sums(patches(exact, size)[1::3].flatten(0, 1), frequencies)
    wanted.vdot(residual).real.backward()
    found = patch_sums(image, frequencies, range(1, 13, 3)).to(wanted.dtype)
    found.vdot(residual).real.backward()
    torch.testing.assert_close(found, wanted, atol=2e-3, rtol=0)
    torch.testing.assert_close(image.grad.double(), exact.grad, atol=2e-3, rtol=0)


def test_the_gradient_from_some_rows_is_unbiased():
    image, frequencies = torch.rand(14, 32, requires_grad=True), windowed(150, 5)

    def gradient(every, first):
        return torch.autograd.grad(patch_sums(image, frequencies, None, every, first).abs().sum(), image)[0]

    whole, parts = gradient(1, 0), torch.stack([gradient(3, first) for first in range(3)])
    torch.testing.assert_close(parts.mean(dim=0), whole, atol=1e-3, rtol=1e-4)
    assert (parts[0] - whole).std() > 0.1 * whole.std()


def test_windowed_frequencies_are_local_and_keep_the_spread_of_their_phase():
    points = torch.randn(4000, 81) @ torch.randn(81, 81) / 9
    frequencies = Windowed(low=2, high=2).draw(300, points.T.cov(), torch.Generator())
    torch.testing.assert_close((points @ frequencies.T).std(dim=0), torch.full((300,), 2.0), atol=0.01, rtol=0)
    assert frequencies.count_nonzero(dim=1).unique().tolist() == [9, 21, 37, 69]
    torch.testing.assert_close(
        Sketch.of(points, frequencies).values, sums(points, frequencies) / 4000, atol=1e-5, rtol=0
    )


LAYOUTS = [Layout("pixels", 5, channels=3, strides=(1, 2, 4)), Layout("traces", 7, channels=2, strides=(1, 4, 16))]


def windows_of(signal, layout):
    """By the definition: binomial filters one after another, and taps that share their centre."""
    planes = signal if layout.kind == "pixels" else signal.flatten(1)[:, None]
    axes = (1, 2) if layout.kind == "pixels" else (2,)
    middle, taps = layout.size // 2, []
    for stride in layout.strides:
        smooth = planes
        for step, axis in ((2**level, axis) for level in range(stride.bit_length() - 1) for axis in axes):
            smooth = (smooth.roll(step, axis) + 2 * smooth + smooth.roll(-step, axis)) / 4
        offsets = [middle + stride * (tap - middle) for tap in range(layout.size)]
        rows = offsets if layout.kind == "pixels" else [0]
        taps += [plane.roll((-y, -x), (0, 1)).flatten() for plane in smooth for y in rows for x in offsets]
    return torch.stack(taps, dim=1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_channels_and_strides_by_the_kernel_and_by_convolutions(layout, dtype):
    exact = torch.rand(layout.channels, 32, 32, dtype=torch.float64, requires_grad=True)
    signal = exact.detach().to(dtype).requires_grad_()
    frequencies = Windowed().draw(90, torch.eye(layout.dimension), torch.Generator(), layout)
    residual = torch.randn(90, dtype=torch.complex128)
    wanted = sums(windows_of(exact, layout), frequencies)
    wanted.vdot(residual).real.backward()
    found = patch_sums(signal, frequencies, layout=layout).to(wanted.dtype)
    found.vdot(residual).real.backward()
    torch.testing.assert_close(found, wanted, atol=5e-3, rtol=0)
    torch.testing.assert_close(signal.grad.double(), exact.grad, atol=2e-3, rtol=0)


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_the_vectors_of_white_noise_have_the_stated_covariance(layout, rng):
    shape = (layout.channels, 300, 300) if layout.kind == "pixels" else (layout.channels, 1, 90_000)
    vectors = torch.cat(list(tap_vectors(rng.standard_normal(shape), layout, 1.0, rng))).flatten(1)
    torch.testing.assert_close(vectors.T.cov().double(), noise_covariance(layout), atol=0.025, rtol=0)


def test_off_the_cpu_a_step_is_a_few_operations_with_no_wait():
    class Recording(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            calls.append(str(function))
            return function(*arguments, **keywords or {})

    calls, layout = [], LAYOUTS[0]
    signal = torch.empty(3, 64, 64, device="meta", requires_grad=True)  # which has no values to wait for
    with Recording():
        patch_sums(signal, torch.empty(96, layout.dimension, device="meta"), layout=layout).abs().sum().backward()
    assert signal.grad.shape == signal.shape
    assert len(calls) < 250 and not any("index" in name for name in calls)
