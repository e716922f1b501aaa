"""Windows, measures and kernels that the package has never seen: right bounds and draws, or a refusal."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
import torch
from gpytorch import kernels
from laws import seeded
from oracles import assert_holds, gram, matern, rbf, summaries
from own_parts import Trend, Triangle

import torchdpp as td
from torchdpp.measures.axes import GaussianAxis, UniformAxis
from torchdpp.variational.draws.planner import Planner

SQUARE = [(0, 1), (0, 1)]


def operator(triangle, mass, slope, lengthscale, nu=None, order=32):
    """Nyström's matrix and its points. The triangle is swept from its top corner, unlike in the window's own rule."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    u, y = (part.ravel() for part in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    x, weights = y + u * (1 - y) if triangle else u, np.outer(weights, weights).ravel() / 4
    roots = np.sqrt(mass * weights * (2 * (1 - y) if triangle else 1) * np.exp(slope * x))
    points = np.stack([x, y], axis=1)
    return roots[:, None] * gram(points, points, lengthscale, nu) * roots, points


@pytest.mark.parametrize("shift", [0.0, 5e6])
@pytest.mark.parametrize(("triangle", "slope"), [(False, 2.0), (True, 0.0), (True, -3.0)])
def test_the_bounds_hold_the_truth(triangle, slope, shift):
    window = Triangle(1.0, shift) if triangle else [(shift, shift + 1)] * 2
    model = td.VariationalDPP(rbf(0.3), Trend(window, 9.0, slope) if slope else td.UniformMeasure(window, 9.0))
    log_det, size = summaries(np.linalg.eigvalsh(operator(triangle, 9.0, slope, 0.3)[0]))
    for each in (model, model.refined(1e-4)):
        assert_holds(each.log_normalizer(), log_det, 1e-7)
        assert_holds(each.expected_size(), size, 1e-7)


def test_every_way_to_replace_the_density_leaves_the_closed_forms():
    class Tilt:
        def log_density(self, points):
            return super().log_density(points) + 2 * points[:, 0]

    class Mixed(Tilt, td.UniformMeasure):
        pass

    patched = td.UniformMeasure(SQUARE, 9.0)
    patched.log_density = lambda points: patched.log_mass + 2 * points[:, 0]
    truth, _ = summaries(np.linalg.eigvalsh(operator(False, 9.0, 2.0, 0.3)[0]))
    for measure in (Mixed(SQUARE, 9.0), patched):
        assert_holds(td.VariationalDPP(rbf(0.3), measure).log_normalizer(), truth, 1e-7)
        with pytest.raises(ValueError, match="inducing='grid' needs a kernel that factors over axes"):
            td.VariationalDPP(rbf(0.3), measure, "grid")
    for inducing in ("grid", 9):
        model = td.VariationalDPP(rbf(0.3), td.UniformMeasure(SQUARE, 9.0), inducing)
        model.measure = patched
        with pytest.raises(ValueError, match=r"factors over axes|closed form"):
            model.log_normalizer()
    with pytest.raises(ValueError, match="needs a window"):
        td.VariationalDPP(rbf(0.3), type("Tilted", (Tilt, td.GaussianMeasure), {})(0.0, 1.0))


@pytest.mark.parametrize("parent", [td.ContinuousMeasure, td.UniformMeasure])
@torch.no_grad()
def test_axes_of_ones_own_are_not_taken_for_uniform(parent):
    class Bell(parent):
        def axes(self):
            return [GaussianAxis(torch.tensor(0.5, dtype=torch.float64))]

    measure, nodes = Bell([(-4, 4)], 10.0), np.linspace(-4, 4, 401)[:, None]
    roots = np.sqrt(10 * 0.02 * scipy.stats.norm(0, 0.5).pdf(nodes))
    log_det, _ = summaries(np.linalg.eigvalsh(roots * gram(nodes, nodes, 0.7, 1.5) * roots.T))
    for inducing in ("fourier", "grid"):
        model = td.VariationalDPP(matern(0.7, 1.5), measure, inducing)
        assert_holds(model.log_normalizer(), log_det, 1e-5)
    # Half of the uniform measure's points would lie further out.
    assert (torch.cat(model.sample_points(5, 1e-2, seeded(0))).abs() < 2).all()


@torch.no_grad()
def test_axes_of_ones_own_are_not_taken_for_gaussian():
    class Flat(td.GaussianMeasure):
        def axes(self):
            return [UniformAxis(scale) for scale in self.scale]

    points = torch.cat(td.VariationalDPP(rbf(0.3), Flat(0.0, 1.0, 20.0)).sample_points(10, 1e-2, seeded(0)))
    assert len(points) > 30 and points.abs().max() <= 1


def test_bad_parts_are_refused():
    class Holed(td.BoxWindow):
        def contains(self, points):
            return super().contains(points) & (torch.as_tensor(points)[:, 0] > 0.3)

    class Logarithm(td.UniformMeasure):
        def log_density(self, points):
            return (points[:, 0] - 0.5).log()

    for measure, cause in [(td.UniformMeasure(Holed(SQUARE)), "does not contain"), (Logarithm(SQUARE), "NaN")]:
        with pytest.raises(ValueError, match=cause):
            td.VariationalDPP(rbf(0.3), measure).log_normalizer()
    with pytest.raises(ValueError, match=r"row 1 of realization 0, \[0.2, 0.7\], is outside the window Triangle"):
        td.UniformMeasure(Triangle()).check([[(0.5, 0.1), (0.2, 0.7)]])
    with pytest.raises(ValueError, match="needs a box"):
        td.BoxWindow(Triangle())
    with pytest.raises(ValueError, match="needs a kind of its own"):
        type("Other", (td.UniformMeasure,), {"kind": "uniform"})


def test_gradients_reach_the_measure():
    model = td.VariationalDPP(rbf(0.4), Trend(Triangle(), 5.0, 1.0), 6)
    names, values = zip(*model.named_parameters(), strict=True)

    def lower(*values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), ([[(0.6, 0.2)]],)).lower

    assert torch.autograd.gradcheck(lower, values, atol=1e-6)


@pytest.mark.parametrize(
    ("sampler", "slope", "nu"), [("spectral", 2.0, None), ("rejection", 0.0, None), ("birth_and_death", 2.0, 2.5)]
)
@torch.no_grad()
def test_draws_have_the_right_counts(sampler, slope, nu, monkeypatch):
    monkeypatch.setattr(Planner, "_in_order", lambda self: [getattr(self, sampler)])
    measure = Trend(Triangle(), 1.5, slope) if slope else td.UniformMeasure(Triangle(), 3.0)
    draws = td.VariationalDPP(matern(0.3) if nu else rbf(0.3), measure).sample_points(400, 1e-4, seeded())
    matrix, points = operator(True, measure.mass.item(), slope, 0.3, nu, 24)
    density = np.diag(np.linalg.solve(np.eye(len(matrix)) + matrix, matrix))
    assert measure.window.contains(torch.cat(draws)).all()
    for power in (0, 4):
        sums = np.array([(draw[:, 0] ** power).sum() for draw in draws])
        error = sums.std() / 20
        assert abs(sums.mean() - density @ points[:, 0] ** power) < 3.5 * error
        # The Poisson process that two of the samplers start from would fail.
        assert abs(sums.mean() - np.diag(matrix) @ points[:, 0] ** power) > 5 * error


def test_the_poisson_fit_is_the_maximum():
    points = torch.tensor([[20.0], [310.0], [380.0], [450.0], [490.0]], dtype=torch.float64)
    best = Trend([(0, 500)]).fit_poisson([points[:2], points[2:]])
    slope = scipy.optimize.brentq(lambda b: 500 / -np.expm1(-500 * b) - 1 / b - 330, 1e-5, 1)
    assert best.slope.item() == pytest.approx(slope, rel=1e-5)
    assert best.mass.item() * np.expm1(500 * slope) / (500 * slope) == pytest.approx(2.5, rel=1e-4)


def test_own_parts_are_saved_by_their_kind(tmp_path, monkeypatch):
    model, path = td.VariationalDPP(rbf(0.3), Trend(Triangle(2.0, 1.0), 5.0, 0.7), 8), tmp_path / "model.pt"
    td.save(model, path)
    loaded = td.load(path)
    assert type(loaded.measure) is Trend and loaded.measure.window.bounds == ((1, 3), (1, 3))
    assert loaded.log_prob([[(2.5, 1.5)]]).lower == model.log_prob([[(2.5, 1.5)]]).lower
    with pytest.raises(ValueError, match="give its class a `kind`"):
        td.save(td.VariationalDPP(rbf(0.3), type("Nameless", (Trend,), {})(SQUARE), 4), path)
    monkeypatch.delitem(td.Window.kinds, "test_triangle")
    with pytest.raises(ValueError, match="no window of the kind 'test_triangle' is known; import its class"):
        td.load(path)


def test_a_window_answers_from_its_rule():
    box, triangle, rng = td.BoxWindow([(1, 3), (0, 0.5)]), Triangle(2.0), np.random.default_rng(0)
    lines = list(torch.tensor([[0.0, 3.0, 90.0], [0.0, -7.0, 1.0]], dtype=torch.float64))
    torch.testing.assert_close(td.Window.fourier_transform(box, lines)[0], box.fourier_transform(lines)[0])
    assert triangle.volume == pytest.approx(2.0) and triangle.covers(td.BoxWindow([(1, 2), (0, 1)]))
    assert not triangle.covers(td.BoxWindow([(0.5, 2), (0, 1)]))
    assert scipy.stats.kstest(triangle.sample(2000, rng)[:, 0], lambda x: x**2 / 4).pvalue > 1e-3
    assert box.set_covariance(torch.tensor([[-0.5, 0.25], [3.0, 0.0]])).tolist() == [0.375, 0]
    assert box.edge_distance(torch.tensor([[1.125, 0.25], [2.0, 0.25]])).tolist() == [0.125, 0.25]


def test_a_bare_table_is_one_pattern():
    table, model = pd.DataFrame({"x": [0.1, 0.6], "y": [0.2, 0.9]}), td.VariationalDPP(rbf(0.3), Trend(SQUARE), 4)
    assert model.log_prob(table).lower == model.log_prob([table]).lower == model.log_prob([table.to_numpy()]).lower


class Wave(kernels.Kernel):
    """A wave in the distance, under a Gaussian. It is positive semidefinite on a line, and not in the plane."""

    def forward(self, x1, x2, diag=False, **params):
        distance = self.covar_dist(x1, x2, diag=diag)
        return torch.cos(9 * distance) * torch.exp(-2 * distance**2)


class Flat(kernels.Kernel):
    """Too flat at zero to be positive semidefinite, even on a line."""

    def forward(self, x1, x2, diag=False, **params):
        return torch.exp(-((self.covar_dist(x1, x2, diag=diag) / 0.02) ** 4))


ITEMS = np.random.default_rng(0).random((600, 2))


@pytest.mark.parametrize(
    "call",
    [
        lambda: td.VariationalDPP(Wave(), td.CountingMeasure(ITEMS), 2).log_normalizer(),
        lambda: td.VariationalDPP(Wave(), td.CountingMeasure(ITEMS), 2, block_size=2).expected_size(),
        lambda: td.VariationalDPP(Wave(), td.CountingMeasure(ITEMS, log_quality=[-5] * 600), "exact").log_prob([[]]),
        lambda: td.VariationalDPP(Wave(), td.CountingMeasure(ITEMS), 2).next_item_log_prob([0]),
        lambda: td.VariationalDPP(Wave(), td.CountingMeasure(ITEMS), 2).sample_indices(1),
        lambda: td.StochasticBound(td.VariationalDPP(Wave(), td.CountingMeasure(ITEMS), 2))([[0]], items=5),
        lambda: td.VariationalDPP(Wave(), td.UniformMeasure(SQUARE), 2).log_normalizer(),
        lambda: td.VariationalDPP(Wave(), td.GaussianMeasure([0, 0], 1), 2).sample_points(1),
        lambda: td.VariationalDPP(Flat(), td.UniformMeasure([(0, 9)]), "grid").log_normalizer(),
    ],
)
def test_an_indefinite_kernel_is_refused(call):
    with pytest.raises(ValueError, match="not positive semidefinite"):
        call()


def test_a_negative_residual_is_refused_and_a_definite_kernel_is_not(monkeypatch):
    line = td.VariationalDPP(Wave(), td.CountingMeasure(ITEMS[:, :1]), 30)
    distances = np.abs(ITEMS[:, :1] - ITEMS[:, 0])
    truth = np.linalg.slogdet(np.eye(600) + np.cos(9 * distances) * np.exp(-2 * distances**2))[1]
    assert_holds(line.log_normalizer(), truth, 1e-9)
    monkeypatch.setattr("torchdpp.variational.solvers.base.require_definite", lambda *_: None)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        td.VariationalDPP(
            Wave(), td.CountingMeasure(ITEMS), [(0.5, 0.5), (0.5, 0.501), (0.501, 0.5), (0.5, 0.499)]
        ).log_normalizer()
