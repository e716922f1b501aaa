import numpy as np
import pytest
import torch
from gpytorch import kernels
from oracles import matern, rbf, scaled

import torchdpp as td

BOX = [(0, 1), (0, 2)]
PATTERNS = [[(0.1, 0.2), (0.7, 1.5), (0.4, 0.9)], [], [(0.9, 0.1)]]
Z = np.random.default_rng(0).random((4, 2))
ITEMS = np.random.default_rng(1).random((9, 8))


def gaussian(mass=6.0):
    return td.GaussianMeasure([0.4, 1.1], [0.3, 0.5], mass)


CASES = {
    "grid, box": lambda: td.VariationalDPP(scaled(rbf([0.3, 0.4]), 2.0), td.UniformMeasure(BOX, 6.0)),
    "grid, gaussian": lambda: td.VariationalDPP(rbf(0.3), gaussian()),
    "grid, tied eigenvalues": lambda: td.VariationalDPP(rbf(0.3), td.UniformMeasure([(0, 2)] * 2, 6.0)),
    "grid, axes alike": lambda: td.VariationalDPP(rbf([0.3, 0.3]), td.GaussianMeasure([0.4, 1.1], 0.5, 6.0)),
    "grid, quadrature": lambda: td.VariationalDPP(rbf(0.3), gaussian()).refined(1e-8),
    "grid, matern": lambda: td.VariationalDPP(
        matern(0.7, active_dims=[0]) * matern(0.9, active_dims=[1]), td.UniformMeasure(BOX, 6.0)
    ),
    "series, box": lambda: td.VariationalDPP(rbf(0.013), td.UniformMeasure(BOX, 300.0)),
    "series, strip": lambda: td.VariationalDPP(rbf([0.004, 0.3]), td.UniformMeasure(BOX, 100.0)),
    "series, gaussian": lambda: td.VariationalDPP(rbf(0.013), gaussian(300.0)),
    "free, box": lambda: td.VariationalDPP(rbf([0.3, 0.4]), td.UniformMeasure(BOX, 6.0), Z),
    "free, gaussian": lambda: td.VariationalDPP(scaled(rbf(0.3), 2.0), gaussian(), Z),
    "free, quadrature": lambda: td.VariationalDPP(matern(0.5, 1.5), gaussian(), Z),
    "free, varying": lambda: td.VariationalDPP(kernels.LinearKernel() + kernels.RQKernel(), gaussian(), Z),
    "items": lambda: td.VariationalDPP(
        scaled(matern(0.8), 2.0), td.CountingMeasure(torch.nn.Parameter(torch.tensor(ITEMS))), ITEMS[:3] + 0.1
    ),
}


class Everything(torch.nn.Module):
    def __init__(self, model, realizations):
        super().__init__()
        self.model, self.realizations = model, realizations

    def forward(self):
        likelihood, size = self.model(self.realizations), self.model.expected_size()
        return likelihood.lower, likelihood.upper, size.lower, size.upper


@pytest.mark.parametrize("case", CASES)
def test_gradcheck_in_every_parameter(case):
    module = Everything(CASES[case](), [[0, 4, 2], [], [7]] if case == "items" else PATTERNS)
    assert (module.model.method == "series") == case.startswith("series")
    names, values = zip(*module.named_parameters(), strict=True)

    def evaluate(*values):
        return torch.func.functional_call(module, dict(zip(names, values, strict=True)), ())

    assert torch.autograd.gradcheck(evaluate, [value.detach().clone().requires_grad_() for value in values])


def test_gradcheck_in_the_points():
    model = CASES["free, gaussian"]()
    points = torch.tensor(PATTERNS[0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda points: model([points]).lower, points)


@pytest.mark.parametrize("kernel", [rbf(0.3), matern(0.3, 0.5), matern(0.3, 1.5), kernels.PeriodicKernel()])
@pytest.mark.parametrize("finite", [False, True])
def test_gradients_are_finite_at_coincident_points(kernel, finite):
    points = np.array(PATTERNS[0])
    measure = td.CountingMeasure(points) if finite else td.UniformMeasure(BOX, 6.0)
    model = td.VariationalDPP(kernel, measure, np.vstack([points, points]))
    bounds = model([[0, 1]] if finite else [points]).sum()
    gradients = torch.autograd.grad(bounds.lower + bounds.upper, list(model.parameters()))
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("case", CASES)
def test_two_calls_and_two_models_agree_and_draw_no_random_numbers(case):
    state, model = torch.get_rng_state(), CASES[case]()
    values = [each.log_normalizer().upper for each in (model, model, CASES[case]())]
    with torch.no_grad():
        assert values[0] == values[1] == values[2] == model.log_normalizer().upper
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("case", CASES)
def test_the_normalizer_has_a_gradient_in_every_parameter(case):
    model = CASES[case]()
    model.log_normalizer().lower.backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())
