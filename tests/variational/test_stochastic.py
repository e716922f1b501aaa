"""The bound with an explicit q(u), against the collapsed bound and against the average over every minibatch."""

import itertools

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import variational
from oracles import gram, matern, rbf, scaled
from torch import nn

import torchdpp as td

SUBSETS = [[0, 3], [], [1, 2, 4], [5]]


def model_of(count=40, points=7):
    rng = np.random.default_rng(0)
    quality = nn.Parameter(torch.tensor(0.3 * rng.standard_normal(count)))
    measure = td.CountingMeasure(rng.random((count, 2)), log_quality=quality)
    return td.VariationalDPP(scaled(matern(0.4), 0.7), measure, points)


def gradient(value, parameters):
    return torch.cat([part.flatten() for part in torch.autograd.grad(value, list(parameters))])


@pytest.mark.parametrize("distribution", ["natural", "tril_natural", "cholesky"])
@pytest.mark.parametrize("build", [model_of, lambda: td.LowRankDPP(9, 4)])
def test_at_the_best_q_it_is_the_collapsed_bound(distribution, build):
    model = build()
    bound = td.StochasticBound(model, distribution).initialize()
    torch.testing.assert_close(bound(SUBSETS), model(SUBSETS).lower, rtol=0, atol=1e-10)
    learned = [parameter for parameter in bound.hyperparameters() if parameter.requires_grad]
    torch.testing.assert_close(gradient(bound(SUBSETS).sum(), learned), gradient(model(SUBSETS).lower.sum(), learned))
    assert gradient(bound.log_normalizer(), bound.variational_parameters()).abs().max() < 1e-9


def test_at_any_q_it_is_the_formula_of_the_appendix():
    rng = np.random.default_rng(1)
    features, points = rng.random((30, 2)), rng.random((5, 2))
    mean, root = rng.standard_normal(5), np.tril(rng.standard_normal((5, 5)))
    q = variational.CholeskyVariationalDistribution(5).double()
    q.variational_mean.data, q.chol_variational_covar.data = torch.tensor(mean), torch.tensor(root)
    bound = td.StochasticBound(td.VariationalDPP(rbf(0.3), td.CountingMeasure(features), points), q)
    # Unwhitened, as the paper has it.
    prior, cross = gram(points, points, 0.3), gram(features, points, 0.3)
    factor = np.linalg.cholesky(prior)
    mean, covariance, project = factor @ mean, factor @ root @ root.T @ factor.T, cross @ np.linalg.inv(prior)
    alphas = np.sum((project @ mean) ** 2) + np.trace(project @ covariance @ project.T)
    normal = torch.distributions.MultivariateNormal
    kl = torch.distributions.kl_divergence(
        normal(torch.tensor(mean), torch.tensor(covariance)), normal(torch.tensor(0 * mean), torch.tensor(prior))
    )
    expected = alphas + 30 - np.trace(project @ cross.T) + 2 * kl.item()
    assert bound.log_normalizer().item() == pytest.approx(expected, rel=1e-9)
    assert expected > np.linalg.slogdet(np.eye(30) + gram(features, features, 0.3))[1]


@pytest.mark.parametrize("distribution", ["natural", "tril_natural", "cholesky", "mean_field"])
def test_estimates_and_their_gradients_average_to_the_whole(distribution):
    bound = td.StochasticBound(model_of(6, 3), distribution).initialize([0, 1])
    whole = bound(SUBSETS).mean()
    batches = itertools.product([SUBSETS[:2], SUBSETS[2:]], itertools.combinations(range(6), 2))
    estimates = torch.stack([bound(subsets, items).mean() for subsets, items in batches])
    assert estimates.std() > 0.1
    torch.testing.assert_close(estimates.mean(), whole)
    torch.testing.assert_close(gradient(estimates.mean(), bound.parameters()), gradient(whole, bound.parameters()))


def test_drawn_items_repeat_under_a_generator_and_are_unbiased():
    bound, generator = td.StochasticBound(model_of()).initialize(), torch.Generator().manual_seed(0)
    with torch.no_grad():
        estimates = torch.stack([bound.log_normalizer(20, generator=generator) for _ in range(200)])
        assert estimates[0] == bound.log_normalizer(20, generator=generator.manual_seed(0))
        assert abs(estimates.mean() - bound.log_normalizer()) < 4 * estimates.std() / 200**0.5


def test_one_full_natural_step_reaches_the_best_q():
    model = model_of()
    bound = td.StochasticBound(model)
    assert (bound(SUBSETS) < model(SUBSETS).lower - 1).all()
    optimizer = gpytorch.optim.NGD(bound.variational_parameters(), num_data=1, lr=0.5)
    (-bound(SUBSETS).mean()).backward()
    optimizer.step()
    torch.testing.assert_close(bound(SUBSETS), model(SUBSETS).lower, rtol=0, atol=1e-9)


def test_a_mean_field_is_the_best_of_its_kind_and_looser():
    model = model_of()
    bound = td.StochasticBound(model, "mean_field").initialize()
    assert gradient(bound.log_normalizer(), bound.variational_parameters()).abs().max() < 1e-9
    assert bound.log_normalizer() > model.log_normalizer().upper + 0.01


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: td.StochasticBound(td.VariationalDPP(rbf(1.0), td.UniformMeasure([(0, 1)]))), "CountingMeasure"),
        (lambda: td.StochasticBound(model_of(points="exact")), "need inducing points"),
        (lambda: td.StochasticBound(model_of(), "delta"), "distribution must be 'natural' or"),
        (lambda: td.StochasticBound(model_of(), variational.DeltaVariationalDistribution(7)), "distribution must be"),
        (lambda: td.StochasticBound(model_of(), variational.NaturalVariationalDistribution(3)), r"shape \(7,\)"),
        (lambda: td.StochasticBound(model_of())(SUBSETS, []), "at least one index"),
        (lambda: td.StochasticBound(model_of())(SUBSETS, 0), "items must be a whole number"),
        (lambda: td.StochasticBound(model_of())(SUBSETS, 4, generator=0), "generator must be a torch.Generator"),
        (lambda: td.StochasticBound(model_of())(SUBSETS, [40]), "items holds item 40"),
    ],
)
def test_bad_input_is_named(act, message):
    with pytest.raises(ValueError, match=message):
        act()
