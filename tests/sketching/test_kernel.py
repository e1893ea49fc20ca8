import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from clsgd_lightning.sketching.fourier.kernel import fourier_adjoint, fourier_sum, weighted_sketch
from clsgd_lightning.sketching.fourier.tiled import tiled_wave_sums


def dense(points, frequencies):
    return torch.exp(-1j * (frequencies.double() @ points.double().T))


@given(st.integers(1, 300), st.integers(1, 70), st.integers(1, 64))
def test_forward_and_adjoint_match_float64_at_any_shape(n, m, d):
    torch.manual_seed(n)
    points, frequencies = torch.randn(n, d), 3 * torch.randn(m, d) / d**0.5
    weights, residual = torch.randn(n), torch.randn(m, dtype=torch.complex64)
    matrix = dense(points, frequencies)
    assert (fourier_sum(points, frequencies, weights) - matrix @ weights.cdouble()).abs().max() < 1e-5 * n
    assert (
        fourier_adjoint(points, frequencies, residual) - (matrix.mH @ residual.cdouble()).real
    ).abs().max() < 1e-5 * m


def test_sketch_of_a_gaussian_is_its_characteristic_function():
    n, mean, factor = 400_000, torch.tensor([0.5, -1.0, 2.0]), torch.randn(3, 3)
    frequencies = 0.7 * torch.randn(200, 3)
    exact = torch.exp(-1j * (frequencies @ mean) - 0.5 * (frequencies @ factor).square().sum(1))
    sketch = fourier_sum(mean + torch.randn(n, 3) @ factor.T, frequencies) / n
    assert (sketch - exact).abs().max() < 4 / n**0.5


def test_a_long_sum_of_one_point_keeps_its_precision():
    point, frequencies = torch.randn(1, 9), torch.randn(64, 9)
    sketch = fourier_sum(point.expand(1_000_000, 9), frequencies) / 1e6
    assert (sketch - dense(point, frequencies)[:, 0]).abs().max() < 1e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_adjoint_identity(dtype):
    points, frequencies = torch.randn(1100, 5, dtype=dtype), torch.randn(600, 5, dtype=dtype)
    weights, residual = torch.randn(1100, dtype=dtype), torch.randn(600, dtype=dtype.to_complex())
    left = residual.cdouble().vdot(fourier_sum(points, frequencies, weights)).real
    right = fourier_adjoint(points, frequencies, residual) @ weights.double()
    assert left.item() == pytest.approx(right.item(), rel=1e-4 if dtype == torch.float32 else 1e-11)


def test_gradient_matches_dense_autograd():
    points, frequencies, z = torch.randn(203, 4), torch.randn(57, 4), torch.randn(57, dtype=torch.complex64)
    weights = torch.randn(203, requires_grad=True)
    (ours,) = torch.autograd.grad((weighted_sketch(weights, points, frequencies) - z).abs().square().sum(), weights)
    (exact,) = torch.autograd.grad((dense(points, frequencies) @ weights.cdouble() - z).abs().square().sum(), weights)
    assert (ours - exact).norm() < 1e-5 * exact.norm()


@pytest.mark.parametrize("summed", [fourier_sum, lambda points, w, weights: weighted_sketch(weights, points, w)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_gradient_in_the_points_matches_dense_autograd(summed, dtype):
    points = torch.randn(203, 4, dtype=dtype, requires_grad=True)
    frequencies, weights = torch.randn(57, 4, dtype=dtype), torch.randn(203, dtype=dtype)
    z = torch.randn(57, dtype=torch.complex64)
    (ours,) = torch.autograd.grad((summed(points, frequencies, weights) - z).abs().square().sum(), points)
    (exact,) = torch.autograd.grad((dense(points, frequencies) @ weights.cdouble() - z).abs().square().sum(), points)
    assert (ours - exact).norm() < 1e-5 * exact.norm()


def test_a_gradient_that_cannot_be_given_is_refused():
    points = torch.randn(20, 3, requires_grad=True)
    with pytest.raises(NotImplementedError, match="no gradient in its frequencies"):
        fourier_sum(points, torch.randn(5, 3, requires_grad=True))
    loss = fourier_sum(points, torch.randn(5, 3)).abs().square().sum()
    (slope,) = torch.autograd.grad(loss, points, create_graph=True)
    with pytest.raises(RuntimeError, match="differentiate twice"):
        slope.square().sum().backward()


def test_a_coarse_setting_for_products_does_not_reach_the_phases():
    points, frequencies, ones = torch.randn(600, 32), 5 * torch.randn(600, 32), torch.ones(600)
    products = torch.backends.mkldnn.matmul
    usual, products.fp32_precision = products.fp32_precision, "bf16"
    try:
        sums = torch.complex(*tiled_wave_sums(frequencies, points, ones, -ones))
    finally:
        products.fp32_precision = usual
    np.testing.assert_allclose(sums, dense(points, frequencies).sum(1), atol=1e-8)


def test_phases_stay_in_float32_under_mixed_precision():
    points, frequencies, ones = torch.randn(100, 6), 5 * torch.randn(40, 6), torch.ones(100)
    with torch.autocast("cpu", torch.bfloat16):
        fused, tiled = weighted_sketch(ones, points, frequencies), tiled_wave_sums(frequencies, points, ones, -ones)
    for result in (fused, torch.complex(*tiled)):
        np.testing.assert_allclose(result, dense(points, frequencies).sum(1), atol=1e-3)


def test_mismatched_shapes_are_refused():
    with pytest.raises(ValueError, match="do not fit"):
        fourier_sum(torch.randn(10, 3), torch.randn(5, 4))
