import mpmath
import numpy as np
import pytest
import scipy.linalg
import torch
from oracles import assert_holds, gram

from torchdpp.numerics.linalg import jittered_cholesky, log_det, log_det_bounds, pivoted_cholesky


@pytest.mark.parametrize("lengthscale", [0.05, 0.15, 0.25, 0.3, 0.5, 2.0])
def test_log_det_bounds_hold_the_exact_value_as_the_matrix_turns_singular(lengthscale):
    points = np.linspace(0, 1, 14)[:, None]
    with mpmath.workdps(120):
        x = [mpmath.mpf(value) / lengthscale for value in points[:, 0]]
        truth = float(mpmath.log(mpmath.det([[mpmath.exp(-((a - b) ** 2) / 2) for a in x] for b in x])))
    bounds = log_det_bounds(torch.tensor(gram(points, points, lengthscale)))
    assert_holds(bounds, truth)
    assert bounds.gap < 1e-8 or lengthscale > 0.15


def test_a_singular_member_leaves_the_batch_finite():
    batch = torch.stack([torch.ones(2, 2), 2 * torch.eye(2)]).double().requires_grad_()
    lower = log_det_bounds(batch).lower
    lower.sum().backward()
    assert lower.tolist() == pytest.approx([-np.inf, np.log(4)])
    torch.testing.assert_close(batch.grad, torch.stack([torch.zeros(2, 2), torch.eye(2) / 2]).double())


def test_an_indefinite_matrix_is_not_repaired():
    matrix = torch.tensor([[1, 1.01], [1.01, 1]], dtype=torch.float64)
    for factorize in (log_det_bounds, lambda matrix: jittered_cholesky(matrix, 1e-14)):
        with pytest.raises(ValueError, match="not positive semidefinite"):
            factorize(matrix)


def test_pivots_are_lapacks():
    features = np.random.default_rng(0).normal(size=(30, 40))
    matrix = torch.tensor(features @ features.T)
    expected = scipy.linalg.lapack.dpstrf(matrix.numpy())[1][:12] - 1
    pivots = pivoted_cholesky(
        matrix.__getitem__, matrix.diagonal(), matrix.new_ones(30), start=matrix[:0], least=12, most=12, tolerance=0
    )
    assert pivots.tolist() == expected.tolist()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_large_log_determinant_has_right_derivatives_of_both_orders_and_modes(dtype):
    generator = torch.Generator().manual_seed(0)
    rows = torch.randn(3, 2, 60, 80, dtype=dtype, generator=generator)

    def through(function):
        return lambda x: (function((moved := rows[0] + x[0] * rows[1] + x[1] ** 2 * rows[2]) @ moved.mH) ** 2).sum()

    ours, theirs = through(log_det), through(lambda matrix: torch.linalg.eigvalsh(matrix).log().sum(-1))
    x = torch.tensor([0.3, 0.7], dtype=torch.float64)
    expected = torch.autograd.functional.hessian(theirs, x)
    torch.testing.assert_close(torch.autograd.functional.jacobian(ours, x), torch.func.grad(theirs)(x))
    torch.testing.assert_close(torch.autograd.functional.hessian(ours, x), expected)
    torch.testing.assert_close(torch.func.hessian(ours)(x), expected)
