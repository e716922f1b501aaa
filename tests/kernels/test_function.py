import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels
from oracles import gram, matern, rbf, scaled

from torchdpp.kernels.function import KernelFunction
from torchdpp.kernels.structure import gaussian_form, is_separable, is_shift_invariant


def function(kernel, dim):
    return KernelFunction(kernel, torch.zeros(dim, dtype=torch.float64))


@pytest.mark.parametrize("dim", [1, 3, 40])
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_entries_are_exact_near_zero_distance_and_far_from_the_origin(dim, nu):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(30, dim)) + 1e3
    points = np.vstack([points, points + 1e-9, points])
    x = torch.tensor(points, requires_grad=True)
    matrix = function(matern(2.0, nu), dim)(x, x)
    np.testing.assert_allclose(matrix.detach(), gram(points, points, 2.0, nu), rtol=0, atol=1e-13)
    matrix.sum().backward()
    assert x.grad.isfinite().all()


def test_batches_in_many_dimensions():
    points = np.random.default_rng(0).normal(size=(3, 5, 20))
    matrices = function(rbf(4.0), 20)(torch.tensor(points), torch.tensor(points))
    np.testing.assert_allclose(matrices.detach(), [gram(x, x, 4.0) for x in points], atol=1e-14)


def test_a_product_of_linear_kernels_is_exact_above_gpytorchs_size_threshold():
    x = torch.randn(900, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    kernel = (kernels.LinearKernel() * kernels.LinearKernel()).double()
    torch.testing.assert_close(function(kernel, 3)(x, x), (np.log(2) * x @ x.T) ** 2, rtol=1e-12, atol=1e-12)


def test_second_derivatives_in_the_lengthscale():
    kernel, x = rbf(0.7), torch.tensor([[0.0], [0.9]], dtype=torch.float64)
    (first,) = torch.autograd.grad(function(kernel, 1)(x, x)[0, 1], kernel.raw_lengthscale, create_graph=True)
    (second,) = torch.autograd.grad(first, kernel.raw_lengthscale)
    raw, h = kernel.raw_lengthscale.item(), 1e-4
    values = [np.exp(-0.81 / 2 / np.log1p(np.exp(raw + step)) ** 2) for step in (-h, 0, h)]
    assert second.item() == pytest.approx(np.diff(values, 2)[0] / h**2, rel=1e-5)


def test_the_kernel_is_left_as_it_was_and_settings_change_nothing():
    kernel, x = kernels.ScaleKernel(kernels.MaternKernel()), torch.linspace(0, 1, 5).double()[:, None]
    before = set(vars(kernel.base_kernel))
    plain = function(kernel, 1)(x, x)
    with gpytorch.settings.max_cholesky_size(0), gpytorch.settings.lazily_evaluate_kernels(True):
        assert torch.equal(function(kernel, 1)(x, x), plain)
    assert set(vars(kernel.base_kernel)) == before
    assert (plain.dtype, kernel.raw_outputscale.dtype) == (torch.float64, torch.float32)


def test_a_kernel_that_draws_its_features_on_first_use_keeps_them():
    torch.manual_seed(0)
    kernel, x = kernels.RFFKernel(8).double(), torch.linspace(0, 1, 5).double()[:, None]
    assert torch.equal(function(kernel, 1)(x, x), function(kernel, 1)(x, x))


class Shifted(kernels.RBFKernel):
    def forward(self, x1, x2, **params):
        return super().forward(x1**2, x2**2, **params)


@pytest.mark.parametrize(
    ("kernel", "invariant", "separable", "gaussian"),
    [
        (scaled(rbf([1.0, 2.0]), 3.0), True, True, True),
        (kernels.RBFKernel(active_dims=[1]) * kernels.RBFKernel(active_dims=[0]), True, True, True),
        (kernels.RBFKernel(active_dims=[1]), True, True, False),
        (matern(1.0, active_dims=[0]) * scaled(matern(1.0, active_dims=[1]), 2.0), True, True, False),
        (kernels.PeriodicKernel() * rbf(1.0), True, True, False),
        (scaled(matern(1.0), 2.0), True, False, False),
        (scaled(rbf(1.0) + rbf(2.0), 2.0), True, False, False),
        (kernels.LinearKernel() * rbf(1.0), False, False, False),
        (Shifted(), False, False, False),
    ],
)
def test_structure(kernel, invariant, separable, gaussian):
    assert (is_shift_invariant(kernel), is_separable(kernel, 2)) == (invariant, separable)
    assert (gaussian_form(kernel, 2) is not None) == gaussian


def test_the_gaussian_form_of_a_product():
    form = gaussian_form(scaled(rbf([3.0, 1.0]), 2.0) * scaled(rbf(4.0), 5.0), 2)
    assert form.amplitude.item() == pytest.approx(10)
    assert form.lengthscale.tolist() == pytest.approx([12 / 5, 4 / 17**0.5])
