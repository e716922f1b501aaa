"""Stored models of the kinds that the other files lack, and checkpoints of every kind of fit and chain.

The files under format-2 are never written again. The numbers are those that were computed when they were written.
"""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from oracles import matern, rbf
from torch import nn
from torch.distributions import LogNormal, Normal

import torchdpp as td

KEPT = Path(__file__).parent / "format-2"
SQUARE, TRIANGLE = [(0, 1), (0, 1)], [(0, 0), (1, 0), (0, 1)]
PATTERNS = [[(0.1, 0.2), (0.7, 0.1), (0.2, 0.6)], [(0.3, 0.1), (0.05, 0.8)]]
IDS, ITEMS = ["tea", "milk", "ale", "rye"], np.cos(np.arange(1.0, 9.0) ** 2).reshape(4, 2)
BASKETS = 6 * [["tea", "milk"], ["ale"], ["rye", "ale"], ["tea"], ["milk", "rye", "tea"]]


def bend(points):
    return points.prod(dim=1)


class Ripple(nn.Module):
    def __init__(self, height=0.0):
        super().__init__()
        self.height = nn.Parameter(torch.tensor(height, dtype=torch.float64))

    def forward(self, points):
        return self.height * points[:, 0].sin()


def mask():
    return td.MaskWindow([[1, 1, 1], [1, 0, 0]], SQUARE)


def fitted_by(likelihood, window):
    model = td.spatial.CauchyDPP(4, 0.1, 1.5)
    model.window, model.likelihood = window, likelihood
    return model


def second_order():
    model = td.VariationalDPP(rbf(0.7), td.CountingMeasure(ITEMS, ids=IDS), ITEMS[:2])
    model.inducing.second_order, model.penalty = True, 0.5
    return model


def trend(window, covariates, coefficients=None):
    return td.TrendMeasure(window, covariates, 4.0, coefficients=coefficients)


# What was stored under each name, what td.load needs for it, and the lower bound on its total log-likelihood.
MODELS = {
    "family on a mask": (lambda: fitted_by("window", mask()), {}, 1.6773),
    "family by neighbors": (lambda: fitted_by("neighbors", td.BoxWindow(SQUARE)), {}, -1.0361),
    "family with a function": (
        lambda: td.spatial.GaussianDPP(4, 0.1).with_trend(mask(), {"bend": bend}, {"bend": -1.5}),
        {"covariates": {"bend": bend}},
        2.2454,
    ),
    "trend on the grid": (lambda: td.VariationalDPP(rbf(0.3), trend(SQUARE, ["y"], {"y": -0.8})), {}, 1.1043),
    "own trend network": (
        lambda: td.VariationalDPP(rbf(0.3), trend(SQUARE, Ripple(0.6))),
        {"covariates": Ripple()},
        0.0045,
    ),
    "second order": (second_order, {}, -81.1596),
}


def total(model):
    bounds = model.log_likelihood(BASKETS if model.base_measure().is_finite else PATTERNS)
    return bounds.lower.sum().item()


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_opens_whole(name):
    build, given, stored = MODELS[name]
    model, built = td.load(KEPT / "more-kinds.pt", group=name, **given), build()
    assert [type(part) for part in model.modules()] == [type(part) for part in built.modules()]
    assert model.parameter_values() == pytest.approx(built.parameter_values())
    assert model.is_estimate == built.is_estimate
    assert total(model) == pytest.approx(stored, abs=3e-3)
    assert total(model) == pytest.approx(total(built), abs=1e-9)
    torch.testing.assert_close(model.log_prior(), built.log_prior())


def in_square(inducing="auto"):
    return td.VariationalDPP(rbf(0.15), td.UniformMeasure(SQUARE, 3.0), inducing)


def mixture():
    return td.MixtureDPP([td.NonsymmetricDPP(IDS, 1, 1), td.LowRankDPP(IDS, 3)])


def spread_out():
    steps = np.arange(1, 61)[:, None]
    return [4 * (steps * [0.7548776662, 0.5698402910] % 1)]


# A fit's model, data and options; the lower bound after the two epochs that were stored, and after four.
FITS = {
    "early-stopping": (
        lambda: td.NonsymmetricDPP(IDS, 1, 1, never_empty=True),
        BASKETS,
        {"early_stopping": True, "tuning_share": 0.2, "penalty": 0.5},
        (-55.38916, -53.13173),
    ),
    "mixture": (mixture, BASKETS, {"optimizer": "adam"}, (-94.35725, -88.81301)),
    "windows": (in_square, PATTERNS, {"windows": [td.PolygonWindow(TRIANGLE), mask()], "gap": 0.5}, (3.05987, 3.10958)),
    "trend": (
        lambda: td.VariationalDPP(rbf(0.15), trend(td.PolygonWindow(TRIANGLE), {"x": "x", "bend": bend})),
        PATTERNS,
        {"gap": 0.5},
        (4.57741, 4.6223),
    ),
    "neighbors": (
        lambda: td.VariationalDPP(matern(0.1), td.UniformMeasure([(0, 4), (0, 4)], 80.0)),
        spread_out(),
        {"likelihood": "neighbors", "refine": False},
        (28.86401, 33.7707),
    ),
}


def fit(name, epochs, **options):
    build, data, own, _ = FITS[name]
    with warnings.catch_warnings(action="ignore"):
        return td.fit(build(), data, max_epochs=epochs, start="model", standard_errors=False, **own, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_stored_fit_resumes(name, tmp_path):
    path = shutil.copy(KEPT / "checkpoints" / f"fit-{name}.pt", tmp_path)
    assert type(td.load(path, covariates={"bend": bend} if name == "trend" else None)) is type(FITS[name][0]())
    stored = torch.load(path, weights_only=True)["training"]["progress"]["history"]
    result = fit(name, 4, checkpoint=path, resume=True)
    assert result.history[: len(stored)] == stored and result.history[-1]["epoch"] == 4
    assert (stored[-1]["lower"], result.history[-1]["lower"]) == pytest.approx(FITS[name][3], rel=1e-3)


INTENSITY, MASS = {"intensity": LogNormal(1.0, 0.5)}, {"mass": LogNormal(1.0, 0.5)}
# A chain's model, priors and options; its first parameter after the four steps that were stored, and after twelve.
CHAINS = {
    "periodic": (lambda: td.spatial.GaussianDPP(3, 0.1), INTENSITY, {"window": SQUARE}, (4.39311783, 3.46204482)),
    "trend": (
        lambda: td.spatial.GaussianDPP(4, 0.15).with_trend(td.PolygonWindow(TRIANGLE), ["x"]),
        INTENSITY | {"trend.x": Normal(0.0, 0.5)},
        {},
        (4.47111492, 2.99660168),
    ),
    "fourier": (
        lambda: td.VariationalDPP(rbf(0.3), td.UniformMeasure(mask(), 3.0)),
        MASS,
        {"method": "fourier"},
        (4.39311783, 4.6800877),
    ),
}


def chain(name, steps, **options):
    build, priors, own, _ = CHAINS[name]
    return td.mcmc.sample(build(), PATTERNS, priors, steps, 1, warmup=3, start="model", **own, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", CHAINS)
def test_a_stored_chain_resumes(name, tmp_path):
    path, first = shutil.copy(KEPT / "checkpoints" / f"chain-{name}.pt", tmp_path), next(iter(CHAINS[name][1]))
    stored, resumed = td.mcmc.load(path).samples[first], chain(name, 12, checkpoint=path, resume=True).samples[first]
    assert stored.shape == (1, 4) and torch.equal(resumed[:, :4], stored)
    assert (stored[0, -1].item(), resumed[0, -1].item()) == pytest.approx(CHAINS[name][3], rel=1e-6)
