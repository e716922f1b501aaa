"""Fits in any window, with a trend, and with an intensity for each pattern."""

import math
import pickle

import numpy as np
import pytest
import torch
from oracles import shared_file
from scipy import optimize, stats

import torchdpp as td
from torchdpp.spatial import BesselDPP, GaussianDPP, MaternDPP, rank_families
from torchdpp.spatial.likelihood.window import WindowLikelihood

SQUARE, TRIANGLE = [(0, 1), (0, 1)], [(0, 0), (1, 0), (0, 1)]
CUT = stats.chi2.ppf(0.95, 1) / 2


def draws(model, count, window=None, seed=0):
    return model.simulate(count, window, torch.Generator().manual_seed(seed), sampler="spectral")


@torch.no_grad()
def total(model, patterns, window=None, **values):
    return model.with_parameters(**values).log_prob(patterns, window, "window", tolerance=1e-3).sum().item()


@pytest.fixture(scope="module")
def sloped():
    truth = GaussianDPP(15, 0.08).with_trend(SQUARE, ["x"], {"x": 1.5})
    return GaussianDPP.fit(draws(truth, 40), SQUARE, trend=["x"])


def test_the_reference_values_of_the_caveolae():
    """By Gauss-Legendre, where 140 and 200 nodes an axis agree to 1e-9. So are those of the spruces."""
    data = td.data.caveolae()
    fit = GaussianDPP.fit(data.realizations, data.window, likelihood="window")
    assert fit.converged and fit.likelihood == "window" and fit.error <= 0.0138
    assert (fit.model.alpha.item(), fit.log_likelihood) == pytest.approx((18.4754, -1162.83027), abs=0.01)
    assert fit.model.log_likelihood(data.realizations).lower.item() == pytest.approx(-1162.83027, abs=0.01)


def test_a_fit_repeats_no_evaluation_and_asks_its_finest_level_once(monkeypatch):
    calls, terms = [], WindowLikelihood.terms

    def counted(self, model, plan, level):
        calls.append((level, plan, model.alpha.item()))
        return terms(self, model, plan, level)

    monkeypatch.setattr(WindowLikelihood, "terms", counted)
    data = td.data.caveolae()
    GaussianDPP.fit(data.realizations, data.window, likelihood="window")
    levels = [level for level, *_ in calls]
    assert len(set(calls)) == len(calls) < 28 and levels.count(max(levels)) == 1


@pytest.mark.slow
def test_a_model_whose_waves_cannot_be_afforded_does_not_lure_the_search():
    """At a large gamma the spectrum is a thin ring, and the value without waves is too high by over 20."""
    (data,) = td.data.read_patterns(shared_file("vesicles.rda"))
    fit = td.spatial.GeneralizedGammaDPP.fit(data.realizations, data.window, nu=50, tolerance=0.1)
    assert fit.converged and "gamma is at the lower end" in fit.message and 0 < fit.gain < 5


def test_the_reference_values_of_the_spruces():
    points = np.loadtxt(shared_file("spruces.csv"), delimiter=",", skiprows=1)[:, :2]
    fit = GaussianDPP.fit([points], [(0, 56), (0, 38)], likelihood="window")
    assert fit.converged and fit.at_boundary
    assert (fit.model.alpha.item(), fit.log_likelihood) == pytest.approx((2.24832, -477.03527), abs=0.01)


@pytest.mark.slow
def test_a_fit_in_a_triangle_is_the_maximum_with_its_interval():
    window = td.PolygonWindow(TRIANGLE)
    patterns = draws(GaussianDPP(25, 0.08), 25, window)
    fit = GaussianDPP.fit(patterns, window, tolerance=1e-3)
    assert fit.converged and fit.repulsion and fit.likelihood == "window" and fit.model.window == window
    best = optimize.minimize_scalar(
        lambda alpha: -total(fit.model, patterns, alpha=alpha), bounds=(0.06, 0.105), options={"xatol": 1e-4}
    )
    assert fit.model.alpha.item() == pytest.approx(best.x, rel=5e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.02)
    lower, upper = interval = fit.interval()
    assert not (interval.lower_at_boundary or interval.upper_at_boundary)
    assert [fit.log_likelihood - total(fit.model, patterns, alpha=end) for end in (lower, upper)] == pytest.approx(
        [CUT] * 2, abs=0.1
    )
    assert fit.standard_errors["alpha"] == pytest.approx((upper - lower) / 3.92, rel=0.1)
    count = sum(map(len, patterns))
    assert fit.poisson_log_likelihood == pytest.approx(count * math.log(count / 12.5) - count)
    assert fit.score(patterns[:1]).lower < total(fit.model, patterns[:1]) < fit.score(patterns[:1]).upper + 1e-3


@pytest.mark.slow
def test_a_trend_is_at_the_maximum_with_its_errors(sloped):
    model, patterns, errors = sloped.model, sloped.realizations, sloped.standard_errors
    values = model.parameter_values()
    assert sloped.converged and sloped.estimated == ("intensity", "alpha", "trend.x") == tuple(values)
    assert sloped.expected_size == pytest.approx(np.mean(list(map(len, patterns))))
    assert (
        abs(values["trend.x"] - 1.5) < 2.5 * errors["trend.x"] and abs(values["alpha"] - 0.08) < 2.5 * errors["alpha"]
    )
    top = total(model, patterns)
    assert sloped.log_likelihood == pytest.approx(top, abs=sloped.error + 0.012)
    for name, error in errors.items():
        falls = [top - total(model, patterns, **{name: values[name] + step * error}) for step in (-0.3, 0.3)]
        assert falls == pytest.approx([0.045] * 2, rel=0.3)
    lower, upper = sloped.interval("trend.x")
    assert (upper - lower) / 3.92 == pytest.approx(errors["trend.x"], rel=0.1)
    assert pickle.loads(pickle.dumps(sloped)).model.parameter_values() == values


@pytest.mark.slow
def test_a_contrast_takes_the_poisson_trend_which_is_also_the_baseline(sloped):
    x = torch.cat(sloped.realizations)[:, 0].numpy()
    slope = optimize.brentq(lambda b: 1 / -math.expm1(-b) - 1 / b - x.mean(), 0.1, 9)
    poisson = np.log(len(x) / 40 * slope * np.exp(slope * x) / math.expm1(slope)).sum() - len(x)
    fit = GaussianDPP.fit(sloped.realizations, SQUARE, "contrast", trend=["x"])
    assert fit.model.parameter_values()["trend.x"] == pytest.approx(slope, rel=1e-5)
    assert fit.model.alpha.item() == pytest.approx(0.08, rel=0.3)
    assert (fit.poisson_log_likelihood, sloped.poisson_log_likelihood) == pytest.approx((poisson, poisson))
    assert fit.log_likelihood < sloped.log_likelihood + sloped.error


def test_a_trend_gains_on_the_poisson_process_and_on_its_contrast():
    patterns = draws(GaussianDPP(25, 0.075).with_trend(SQUARE, ["x"], {"x": 1.5}), 2)
    fit, contrast = (GaussianDPP.fit(patterns, SQUARE, method, trend=["x"]) for method in ("mle", "contrast"))
    assert fit.converged and fit.log_likelihood > max(contrast.log_likelihood, fit.poisson_log_likelihood)
    assert abs(fit.model.parameter_values()["trend.x"] - 1.5) < 2.5 * fit.standard_errors["trend.x"] < 1.5


def test_a_trend_keeps_to_the_limit_at_its_peak():
    patterns = [[(0.1, 0.2), (0.7, 0.6)]]
    peak = 15 * 1.5 / -math.expm1(-1.5)
    model = GaussianDPP(15, 0.05).with_trend(SQUARE, ["x"], {"x": 1.5})
    assert model.parameter_limits()["alpha"] == pytest.approx((0, (math.pi * peak) ** -0.5))
    assert model.with_parameters(alpha="max").parameter_limits()["intensity"] == pytest.approx((0, 15))
    for call, message in [
        (lambda: model.with_parameters(**{"trend.x": 20}), "peaks at 300"),
        (lambda: GaussianDPP(15, "max").with_trend(SQUARE, ["x"], {"x": 0.1}), "alpha must be at most"),
        (lambda: model.with_parameters(slope=1), "no parameter slope"),
        (lambda: model.sample_points(1, [(0, 2), (0, 1)]), "does not cover"),
        (lambda: model.log_prob([[]], method="periodic"), "has no trend"),
        (lambda: GaussianDPP.fit(patterns, SQUARE, trend=["x"], likelihood="periodic"), "has no trend"),
        (lambda: GaussianDPP.fit(patterns, SQUARE, trend=["z"]), "covariate 'z' is missing"),
        (lambda: GaussianDPP.fit(patterns, SQUARE, trend=torch.nn.Linear(2, 1)), "takes covariates"),
        (lambda: GaussianDPP.fit([[(0.1, 0.1)]], td.PolygonWindow(TRIANGLE), likelihood="periodic"), "needs a box"),
    ]:
        with pytest.raises(td.InputError, match=message):
            call()


@pytest.mark.slow
def test_a_large_alpha_flattens_the_trend(sloped):
    alpha = 1.05 * sloped.model.alpha_max.item()
    fit = GaussianDPP.fit(sloped.realizations, SQUARE, trend=["x"], alpha=alpha)
    assert fit.converged and fit.at_boundary and fit.model.alpha.item() == pytest.approx(alpha)
    assert 0 < fit.model.parameter_values()["trend.x"] < sloped.model.parameter_values()["trend.x"]


def test_draws_follow_the_trend():
    points = torch.cat(draws(GaussianDPP(20, 0.06).with_trend(SQUARE, ["x"], {"x": 2}), 100))
    assert len(points) == pytest.approx(2000, abs=3 * math.sqrt(2000))
    assert stats.kstest(points[:, 0], lambda x: np.expm1(2 * x) / math.expm1(2)).pvalue > 0.01


def test_each_pattern_may_have_its_own_intensity():
    patterns = [draws(GaussianDPP(rate, 0.05), 1, SQUARE, seed)[0] for seed, rate in enumerate([5, 20, 60, 80])]
    fit = GaussianDPP.fit([*patterns, []], SQUARE, intensity="each")
    counts = list(map(len, patterns))
    assert [own.intensity.item() for own in fit.models[:4]] == pytest.approx(counts) and fit.models[4] is None

    def value(alpha):
        return sum(GaussianDPP(len(own), alpha).log_prob([own], SQUARE).item() for own in patterns)

    best = optimize.minimize_scalar(lambda alpha: -value(alpha), bounds=(0.02, 0.06), options={"xatol": 1e-6})
    assert (fit.model.alpha.item(), fit.log_likelihood) == pytest.approx((best.x, -best.fun), rel=1e-3)
    assert fit.poisson_log_likelihood == pytest.approx(sum(n * math.log(n) - n for n in counts))
    assert fit.aic == pytest.approx(12 - 2 * fit.log_likelihood)


def test_a_dense_pattern_pays_for_a_larger_alpha_with_its_intensity():
    def lattice(count):
        return (np.mgrid[:count, :count].reshape(2, -1).T + 0.5) / count

    fit = GaussianDPP.fit([lattice(5), *[lattice(4)] * 6], SQUARE, intensity="each")
    assert fit.at_boundary and fit.model.alpha > GaussianDPP.alpha_limit(25)
    assert fit.models[0].intensity.item() == pytest.approx(1 / (math.pi * fit.model.alpha.item() ** 2))


@pytest.mark.slow
def test_a_thin_box_takes_the_likelihood_in_the_window():
    window = [(5, 9), (-1, -0.98)]
    fit = GaussianDPP.fit(draws(GaussianDPP(100, 0.045), 100, window), window)
    assert fit.converged and fit.likelihood == fit.model.likelihood == "window"
    assert fit.model.alpha.item() == pytest.approx(0.045, rel=0.2)


def test_clustered_points_end_without_waves(monkeypatch):
    rng, window = np.random.default_rng(0), td.PolygonWindow(TRIANGLE)
    points = rng.uniform(size=(60, 1, 2)) + rng.normal(0, 0.003, (60, 30, 2))
    points = points.reshape(-1, 2)[window.contains(points.reshape(-1, 2))]
    monkeypatch.setattr("torchdpp.spatial.likelihood.waves.resolvent", lambda *_: pytest.fail("waves were used"))
    fit = GaussianDPP.fit([points], window)
    assert fit.converged and fit.repulsion is False and "clustered" in fit.message and abs(fit.gain) < 1


def test_a_tolerance_out_of_reach_is_reported_with_the_error():
    window = td.PolygonWindow(TRIANGLE)
    with td.memory_limit(0.02), pytest.warns(td.ConvergenceWarning, match="least error reached"):
        fit = GaussianDPP.fit(draws(GaussianDPP(40, 0.08), 3, window), window, tolerance=1e-7)
    assert not fit.converged and fit.repulsion is None and 3e-7 < fit.error < 1


@pytest.mark.slow
def test_windows_of_mixed_kinds_under_a_trend():
    windows = [SQUARE, td.PolygonWindow([(1, 0), (2, 0), (1, 1)]), td.MaskWindow([[1, 1], [1, 0]], SQUARE)] * 6
    truth = GaussianDPP(12, 0.08).with_trend([(0, 2), (0, 1)], ["x"], {"x": -0.8})
    patterns = [draws(truth, 1, window, seed)[0] for seed, window in enumerate(windows)]
    fit = GaussianDPP.fit(patterns, windows, trend=["x"])
    values, errors = fit.model.parameter_values(), fit.standard_errors
    assert fit.converged and abs(values["trend.x"] + 0.8) < 2.5 * errors["trend.x"]
    assert fit.expected_size == pytest.approx(np.mean(list(map(len, patterns))), rel=0.02)
    assert fit.log_likelihood == pytest.approx(total(fit.model, patterns, windows), abs=0.1)
    with pytest.raises(td.InputError, match="give the window of these"):
        fit.score(patterns[:1])


@pytest.mark.slow
def test_families_with_free_shapes_are_ranked_in_a_polygon():
    window = td.PolygonWindow(TRIANGLE)
    patterns = draws(MaternDPP(20, "max", 1), 15, window)
    ranking = rank_families(patterns, window, [GaussianDPP, MaternDPP, (BesselDPP, {"sigma": 0})])
    fits = {type(fit.model): fit for fit in ranking}
    assert all(fit.converged for fit in ranking)
    for nu in (0.5, 1, 4):
        assert fits[MaternDPP].log_likelihood > MaternDPP.fit(patterns, window, nu=nu).log_likelihood - 0.05


@pytest.mark.slow
def test_the_osteo_bricks_pool_their_intensity():
    (data,) = td.data.read_patterns(shared_file("osteo.rda"), split_windows=False)
    fit = GaussianDPP.fit(data.realizations, data.windows)
    assert fit.converged and fit.model.intensity.item() == pytest.approx(3.19e-5, abs=5e-8)


@pytest.mark.slow
def test_a_module_trains_a_trend_to_the_same_maximum(sloped):
    model = GaussianDPP(10, 0.05).with_trend(SQUARE, ["x"])
    module = td.training.DPPModule(model)
    search = torch.optim.LBFGS(
        [raw for raw in module.parameters() if raw.requires_grad], max_iter=12, line_search_fn="strong_wolfe"
    )

    def loss():
        search.zero_grad()
        (value := -model.log_likelihood(sloped.realizations, module.window).lower.sum()).backward()
        return value

    search.step(loss)
    assert model.parameter_values() == pytest.approx(sloped.model.parameter_values(), rel=0.05)
