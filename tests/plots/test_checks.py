import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from gpytorch import kernels
from laws import seeded
from oracles import hard_core

import torchdpp as td
from torchdpp.plots import simulations, subjects, theory
from torchdpp.plots.report import draw_report
from torchdpp.plots.simulations import _summary_work, check_fit, simulate
from torchdpp.plots.subjects import FINE, family_plans, variational_plans
from torchdpp.sampling.continuous.plans import Budget
from torchdpp.variational.draws.planner import Planner
from torchdpp.variational.model import kernel_function

pytestmark = pytest.mark.filterwarnings("ignore::torchdpp.ConvergenceWarning")

SQUARE = td.BoxWindow([(0, 1), (0, 1)])


def model_of(kernel, lengthscale, measure, inducing="auto"):
    for part in kernel.modules():
        if getattr(part, "has_lengthscale", False):
            part.lengthscale = lengthscale
    return td.VariationalDPP(kernel, measure, inducing)


def square(mass):
    return td.UniformMeasure(SQUARE, mass)


def words(axes):
    return " ".join(" ".join([axes.get_title(), axes.get_xlabel(), *(text.get_text() for text in axes.texts)]).split())


def curve(axes, label):
    return next(line for line in axes.lines if line.get_label() == label).get_data()


@pytest.fixture(scope="module")
def result():
    model = td.VariationalDPP(kernels.RBFKernel(), square(1))
    return td.fit(model, [hard_core(15, 0.12, 0)], max_epochs=2, refine=False)


def test_a_variational_report_has_a_seeded_simulation_and_envelopes(result):
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, again, other = (td.plot_fit(result, seed=seed).axes for seed in (0, 0, 1))
    data, _, _, twin, l_panel, g_panel, _, _ = first
    shown = [axes[3].collections[0].get_offsets().tolist() for axes in (first, again, other)]
    assert shown[0] == shown[1] != shown[2]
    assert twin.get_title() == f"Simulation: {len(shown[0])} points" and twin.get_xlim() == data.get_xlim()
    assert words(l_panel) == "L(r) − r: 95% global envelope r"
    assert f"p = {check_fit(result).test.p_value:.3g} from" in twin.figure.get_suptitle()
    r, values = curve(l_panel, "data")
    np.testing.assert_allclose(values + r, td.spatial.l_function(result.realizations, SQUARE, r), atol=1e-15)
    r, values = curve(g_panel, "data")
    np.testing.assert_array_equal(values, td.spatial.g_function(result.realizations, SQUARE, r))
    assert torch.equal(states[0], torch.get_rng_state()) and (states[1] == np.random.get_state()[1]).all()


@pytest.mark.parametrize(
    ("sampler", "model"),
    [
        ("rejection", lambda: model_of(kernels.RBFKernel(), 0.03, square(15))),
        ("spectral", lambda: model_of(kernels.RBFKernel(), 0.2, td.UniformMeasure([(5, 6), (-9, -8)], 60))),
        ("spectral", lambda: model_of(kernels.MaternKernel(2.5), 0.3, td.UniformMeasure([(2, 3)], 40))),
        ("hermite", lambda: model_of(kernels.RBFKernel(), 0.5, td.GaussianMeasure([9, -9], 1, 40))),
        ("birth_and_death", lambda: model_of(kernels.MaternKernel(2.5), 0.15, square(15))),
        ("spectral", lambda: model_of(kernels.RQKernel(), 0.5, square(30), 60)),
    ],
)
@torch.no_grad()
def test_each_sampler_draws_from_the_model(sampler, model):
    model = model()
    samplers = Planner(
        kernel_function(model), model.measure, model.inducing, np.random.default_rng(0), FINE, 0.2, Budget(10)
    )
    plan = next(getattr(samplers, sampler)())
    draws, size = plan.draw(100), model.expected_size()
    sizes = np.array([len(draw) for draw in draws])
    error = 4 * sizes.std() / 10 + plan.tolerance
    assert size.lower - error < sizes.mean() < size.upper + error
    np.testing.assert_allclose(torch.cat(draws).mean(dim=0), model.measure.center, atol=0.12)


@torch.no_grad()
def test_less_budget_gives_fewer_simulations_and_says_so(result, monkeypatch, all_simulations):
    planner = family_plans(td.spatial.GaussianDPP(20, 0.1), SQUARE)
    (plan,) = planner(Budget(1), seeded(0))
    work, shares = plan.work + _summary_work(plan.size), (400, 200, 190, 38, 18, 0.5)
    assert [simulate([planner], draws * work, seeded(0)).count for draws in shares] == [199, 99, 39, 19, 1, 0]
    plan = next(variational_plans(result.model)(Budget(10), seeded(0)))
    for draws, text in ((25, "from 19 simulations (it cannot be below 0.05"), (2, "19 simulations would take too")):
        monkeypatch.setattr(subjects, "variational_plans", lambda _, n=draws: lambda *_: [plan._replace(work=10 / n)])
        assert text in td.plot_fit(result).subfigs[0].get_suptitle()


def test_the_report_draws_the_test_that_it_is_given(result, monkeypatch):
    check = check_fit(result, seed=3)
    monkeypatch.setattr(simulations, "simulate", None)
    panel, band = draw_report([(result, None, "xy")], checks=[check]).axes[5], check.test.envelopes["G"]
    heights = panel.collections[0].get_paths()[0].vertices[:, 1]
    assert set(heights) == {*band.lower.tolist(), *band.upper.tolist()}
    assert check.record()["p_value"] == check.test.p_value and f": p = {check.test.p_value:.3g} (" in check.text


@pytest.mark.parametrize("statistic", ["L", "g"])
@torch.no_grad()
def test_a_variational_models_curve_is_that_of_its_marginal_kernel(statistic):
    # L = w exp(−r² / 2ℓ²) has K = Σ (−1)ᵏ⁺¹ Lᵏ, and each power is a Gaussian.
    r, orders = torch.linspace(0, 0.2, 21, dtype=torch.float64), torch.arange(1, 60, dtype=torch.float64)
    fine = torch.linspace(0, 0.2, 2001, dtype=torch.float64)
    kernel = (-(fine[:, None] ** 2) / (2 * 0.03**2 * orders)).exp() @ ((-100 * 2 * np.pi * 0.03**2) ** orders / orders)
    g = 1 - (kernel / kernel[0]) ** 2
    exact = g if statistic == "g" else torch.cat([r[:1], torch.cumulative_trapezoid(g, fine**2)]).sqrt()
    found = theory.variational_curve(model_of(kernels.RBFKernel(), 0.03, square(100)), SQUARE, statistic, r)
    np.testing.assert_allclose(found, exact[::100], atol=0.01 if statistic == "g" else 3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["variational", "family"])
def test_a_part_of_a_large_pattern_is_tested_and_shown(result, kind, monkeypatch):
    monkeypatch.setattr(simulations, "COUNTS", (39,))
    monkeypatch.setattr(simulations, "_PART_SIZES", (500,))
    if kind == "family":
        (points,) = td.spatial.GaussianDPP(12_000, 0.004).sample_points(1, SQUARE, generator=seeded(), tolerance=0.01)
        fit = td.spatial.GaussianDPP.fit([points], SQUARE, "contrast", r_range=(0, 0.02))
    else:
        model = model_of(kernels.MaternKernel(1.5), 0.003, square(17_000))
        (points,) = model.sample_points(1, 0.01, seeded())
        fit = replace(result, model=model, realizations=[points])
    check = check_fit(fit)
    size = len(check.subject.patterns[0])
    assert check.test.p_value > 0.05 and f"a central part, with {size} of {len(points):,} points" in check.text
    data = draw_report([(fit, None, "xy")], checks=[check]).axes[0]
    assert len(data.collections[0].get_offsets()) == size and abs(size - 500) < 70


def test_a_wide_tolerance_is_stated(result, monkeypatch):
    monkeypatch.setattr(Planner, "birth_and_death", lambda self: ())
    rough = model_of(kernels.RQKernel() + kernels.LinearKernel(), 0.4, square(20), 40)
    assert "total variation of 0." in words(td.plot_fit(replace(result, model=rough)).axes[4])


@pytest.mark.parametrize(
    "model",
    [
        lambda: model_of(kernels.RBFKernel(), 0.0015, square(1e6)),
        lambda: model_of(kernels.RBFKernel(), 0.01, td.GaussianMeasure([0, 0], 1, 1e12)),
        lambda: model_of(kernels.MaternKernel(0.5), 0.2, square(1e5), 12),
    ],
)
def test_a_model_too_costly_to_simulate_leaves_its_reason(result, model):
    axes = td.plot_fit(replace(result, model=model())).axes
    assert "Not simulated: " in words(axes[3]) and "no envelope" in words(axes[4])
    assert all(len(curve(axes[4], name)[0]) == 65 for name in ("data", "model"))
    assert axes[0].get_title() == "15 points"


def test_a_sampler_that_fails_does_not_fail_the_report(monkeypatch):
    def fail(*arguments, **options):
        raise RuntimeError(r"no $\luck$")

    monkeypatch.setattr(subjects.simulation, "plan", fail)
    fit = td.spatial.GaussianDPP.fit([hard_core(9, 0.1, 0)], SQUARE)
    figure = td.plot_fit(fit)
    figure.savefig(io.BytesIO())
    assert r"Not simulated: no $\luck$" in words(figure.axes[1])
    assert check_fit(fit).record()["p_value"] is None and check_fit(fit).text == r"not tested: no $\luck$"
    # The curves need no simulation.
    assert all(np.isfinite(curve(axes, name)[1][8:24]).all() for axes in figure.axes[2:] for name in ("data", "model"))
    r, values = curve(figure.axes[3], "model")
    np.testing.assert_allclose(values[8:], 1 - np.exp(-2 * (r[8:] / fit.model.alpha.item()) ** 2))


def test_many_patterns_are_pooled_as_far_as_is_cheap(result):
    patterns = [torch.as_tensor(hard_core(5 + seed % 7, 0.1, seed)) for seed in range(60)]
    assert "2 patterns pooled" in words(td.plot_fit(replace(result, realizations=patterns[:2])).axes[4])
    panel = td.plot_fit(replace(result, realizations=patterns)).axes[4]
    pooled = int(words(panel).partition("the first ")[2].removesuffix(" of 60 patterns pooled"))
    r, values = curve(panel, "data")
    np.testing.assert_allclose(values + r, td.spatial.l_function(patterns[:pooled], SQUARE, r), atol=1e-15)


def test_a_spatial_fit_is_drawn():
    fit = td.spatial.GaussianDPP.fit([hard_core(25, 0.1, 0)], SQUARE)
    figure = td.plot_fit(fit, title="trees", labels=["east", "north"])
    figure.savefig(io.BytesIO())
    assert figure.subfigs[0].get_suptitle().startswith("trees: GaussianDPP, intensity 25, alpha")
    assert figure.axes[1].get_title().startswith("Simulation: ") and figure.axes[1].get_xlabel() == "east"
    assert all("95% global envelope" in axes.get_title() for axes in figure.axes[2:])
    with pytest.raises(td.InputError, match="all 2 coordinates"):
        td.plot_fit(fit, labels=["east"])


@pytest.mark.slow
def test_spatial_groups_of_any_dimension_and_size_are_drawn():
    fit = td.spatial.GaussianDPP.fit
    figure = draw_report(
        [
            (fit([hard_core(9, 0.05, 0, dim=1)], [(0, 1)], alpha=0.04), "line", "x"),
            (fit([hard_core(12, 0.1, 0, dim=3)], [(0, 1)] * 3, alpha=0.1), "cube", "xyz"),
            (fit([[(0.5, 0.5)]], SQUARE, intensity=0.01, alpha=0.1), "tiny", "xy"),
        ]
    )
    figure.savefig(io.BytesIO())
    line, cube, tiny = (words(row.axes[2]) for row in figure.subfigs)
    assert "95% global" in line and "95% global" in cube and "Too few points" in tiny
