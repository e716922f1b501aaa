"""Posteriors of the stationary families, against the posterior on a grid."""

import numpy as np
import pytest
import torch
from laws import seeded
from torch import distributions as d

import torchdpp as td
from torchdpp.spatial import GaussianDPP, MaternDPP

LINE, SQUARE = [(0, 1)], [(0, 1), (0, 1)]
TRIANGLE = [(0, 0), (1.5, 0), (0, 1.5)]


def uniform(low, high):
    return d.Uniform(*torch.tensor([low, high], dtype=torch.float64))


def grid_moments(model, patterns, window, ranges, steps):
    """The means and deviations under uniform priors, which give no weight to where no DPP exists."""
    axes = [low + (high - low) * (np.arange(steps) + 0.5) / steps for low, high in ranges.values()]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

    def log_likelihood(values):
        try:
            there = model.with_parameters(**dict(zip(ranges, values.tolist(), strict=True)))
        except td.InputError:
            return -np.inf
        return float(there.log_prob(patterns, window).sum())

    with torch.no_grad():
        weights = torch.tensor(list(map(log_likelihood, grid))).softmax(dim=0).numpy()
    return weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2)


def assert_agrees(model, patterns, window, ranges, steps, draws):
    priors = {name: uniform(*ends) for name, ends in ranges.items()}
    posterior = td.mcmc.sample(model, patterns, priors, draws, 1, window=window, warmup=200)
    assert not posterior.undecided.any()
    summary = posterior.summary()
    for name, mean, deviation in zip(ranges, *grid_moments(model, patterns, window, ranges, steps), strict=True):
        assert summary.loc[name, "mean"] == pytest.approx(
            mean, abs=3.5 * summary.loc[name, "mcse_mean"] + deviation / 20
        )
        assert summary.loc[name, "sd"] == pytest.approx(deviation, rel=0.3)
    return posterior


def test_alpha_on_a_line():
    model = GaussianDPP(20, 0.022, dim=1)
    assert_agrees(model, model.sample_points(2, LINE, generator=seeded()), LINE, {"alpha": (0.001, 0.025)}, 30, 400)


@pytest.mark.slow
def test_the_priors_are_cut_to_where_a_dpp_exists():
    model = GaussianDPP(20, 0.12)
    patterns = model.sample_points(1, SQUARE, generator=seeded(1))
    samples = assert_agrees(model, patterns, SQUARE, {"intensity": (8, 36), "alpha": (0.01, 0.2)}, 28, 3000).samples
    ratios = np.pi * samples["intensity"] * samples["alpha"] ** 2
    assert 0.95 < ratios.max() <= 1


@pytest.mark.slow
def test_a_trend_in_a_triangle():
    window = td.PolygonWindow(TRIANGLE)
    model = GaussianDPP(20, 0.06).with_trend(window, ["x"], {"x": -1.0})
    patterns = model.sample_points(1, generator=seeded(2))
    assert_agrees(model, patterns, window, {"trend.x": (-4, 2)}, 24, 400)


def test_a_resumed_run_makes_the_same_draws_and_refuses_another_problem(tmp_path):
    model, path = GaussianDPP(15, 0.03, dim=1), tmp_path / "chains.pt"
    patterns = model.sample_points(1, LINE, generator=seeded())
    priors = td.mcmc.default_priors(model, patterns, window=LINE)
    assert priors["alpha"].loc.exp().item() == pytest.approx(0.5 / np.sqrt(np.pi) / len(patterns[0]), rel=0.06)

    def run(steps, model=model, window=LINE, **options):
        return td.mcmc.sample(model, patterns, priors, steps, 1, window=window, warmup=10, **options).samples["alpha"]

    run(5, checkpoint=path)
    assert torch.equal(run(15, checkpoint=path, resume=True), run(15))
    for change, message in [
        ({"window": [(0, 1.1)]}, "window"),
        ({"model": MaternDPP(15, 0.01, dim=1, nu=2)}, "another family"),
        ({"likelihood": "window"}, "another likelihood"),
    ]:
        with pytest.raises(td.InputError, match=message):
            run(20, checkpoint=path, resume=True, **change)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": None}, "window"),
        ({"priors": {"alpha": uniform(1, 2)}}, "no GaussianDPP exists"),
        ({"priors": {"nu": uniform(1, 2)}}, "has intensity, alpha"),
        ({"realizations": [[(0.5, 0.5), (0.5, 0.5)]]}, "rows 0 and 1 of realization 0 are the same point"),
        ({"method": "grid"}, "for a VariationalDPP"),
    ],
)
def test_refusals(options, message):
    given = {"realizations": [[(0.2, 0.5), (0.7, 0.5)]], "priors": {"alpha": uniform(0, 0.1)}, "window": SQUARE}
    with pytest.raises(td.InputError, match=message):
        td.mcmc.sample(GaussianDPP(10, 0.05), **given | options)
