import math

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from laws import seeded
from scipy import stats

import torchdpp as td
from torchdpp.point_process.poisson import RepulsionTest, poisson_log_likelihood
from torchdpp.spatial import GeneralizedGammaDPP

WINDOW = [(0, 2), (1, 4)]


@pytest.fixture(params=["variational", "stationary"])
def model(request):
    if request.param == "variational":
        return td.VariationalDPP(RBFKernel(), td.UniformMeasure(WINDOW, 12))
    model = GeneralizedGammaDPP(2, 0.3, nu=2, gamma=1)
    model.window = td.BoxWindow(WINDOW)
    return model


def test_a_model_scores_its_own_draws_with_gradients(model):
    patterns = model.base_measure().check(model.simulate(3, generator=seeded()))
    bounds = model.log_likelihood(patterns)
    assert bounds.lower.shape == (3,) and (bounds.gap >= 0).all() and (bounds.gap < 1e-3).all()
    (bounds.lower.sum() + model.log_prior()).backward()
    assert all(raw.grad.abs() > 0 for raw in model.parameters())
    assert model.step_units().keys() <= set(model.parameters())


@pytest.mark.parametrize("trend", [False, True])
def test_a_family_says_that_its_likelihood_is_an_estimate_and_the_error_covers(trend):
    triangle, family = td.PolygonWindow([(0, 0), (1, 0), (1, 1)]), td.spatial.GaussianDPP(20, 0.08)
    patterns = family.sample_points(1, triangle, generator=seeded())
    model = family.with_trend(triangle, ["x"], {"x": 0.2}) if trend else family
    found, tight = model.log_likelihood(patterns, triangle), model.log_prob(patterns, triangle, tolerance=1e-4)
    assert found.is_estimate and found.lower < found.upper and found.lower - 1e-4 <= tight <= found.upper + 1e-4
    trained = td.training.DPPModule(model, window=triangle)(patterns)
    assert trained.lower.item() == trained.upper.item() == pytest.approx(model.log_prob(patterns, triangle).item())


def test_draws_lie_in_the_window_that_was_asked_for(model):
    part = model.checked_window([(0, 1), (1, 3)])
    points = torch.cat(model.simulate(5, part, seeded()))
    assert len(points) and part.contains(points).all()
    assert model.checked_window() == td.BoxWindow(WINDOW)
    with pytest.raises(td.InputError, match="1-dimensional"):
        model.checked_window([(0, 1)])


def test_every_parameter_lies_within_its_limits(model):
    values, limits = model.parameter_values(), model.parameter_limits()
    assert values.keys() == limits.keys()
    assert all(limits[name][0] < value < limits[name][1] for name, value in values.items())


def test_a_stationary_model_exists_up_to_its_limits_and_no_further():
    model = GeneralizedGammaDPP(2, 0.3, nu=2, gamma=1)
    limits = model.parameter_limits()
    for name, end, beyond in [("alpha", 1, 1.001), ("intensity", 1, 1.001), ("gamma", 0, 0.999)]:
        model.with_parameters(**{name: limits[name][end]})
        with pytest.raises(td.InputError, match="exists at"):
            model.with_parameters(**{name: limits[name][end] * beyond})


def test_the_baseline_is_the_best_poisson_process(model):
    patterns = [torch.tensor([[0.5, 2.0], [1.0, 3.0], [1.5, 1.5]]).double(), torch.empty(0, 2).double()]
    # The chance of each count, times the density of that many unordered uniform points.
    expected = sum(stats.poisson.logpmf(n, 1.5) + math.lgamma(n + 1) - n * math.log(6) for n in (3, 0))
    assert poisson_log_likelihood(model.base_measure(), patterns) == pytest.approx(expected, abs=1e-12)
    assert poisson_log_likelihood(model.base_measure(), patterns[1:]) == 0


def test_subsets_have_no_baseline():
    assert poisson_log_likelihood(td.CountingMeasure(np.eye(2)), [torch.tensor([0])]) is None


@pytest.mark.parametrize(
    ("test", "gain", "verdict"),
    [
        (RepulsionTest(1), (1.93, 2.0), True),
        (RepulsionTest(1), (1.8, 1.92), False),
        (RepulsionTest(1), (1.8, 2.0), None),
        (RepulsionTest(1), (0.0, 0.0, False), None),
        (RepulsionTest(2), (2.99, 2.99), False),
        (RepulsionTest(2, held_back=True), (3.0, 3.0), True),
        (RepulsionTest(2, held_back=True), (2.99, 2.99), None),
        (RepulsionTest(1, applies=False), (9.0, 9.0), None),
    ],
)
def test_repulsion_is_a_gain_beyond_half_the_chi_square_quantile(test, gain, verdict):
    assert test.verdict(*gain) is verdict


def test_both_kinds_of_fit_have_one_baseline_and_one_kind_of_score():
    data = td.data.caveolae()
    stationary = td.spatial.GaussianDPP.fit(data.realizations, data.window)
    variational = td.fit(td.VariationalDPP(RBFKernel(), td.UniformMeasure(data.window)), data.realizations)
    for fit in (stationary, variational):
        assert fit.poisson_log_likelihood == pytest.approx(138 * (math.log(138 / 500**2) - 1), abs=1e-9)
        assert fit.converged and fit.repulsion and fit.model.base_measure().window == data.window
        assert fit.score(data.realizations * 2).lower.item() == pytest.approx(2 * fit.score().lower.item(), abs=1e-2)
