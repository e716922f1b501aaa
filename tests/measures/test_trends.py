"""Trends on boxes, polygons and masks, against Nyström's method with quadrature of the tests' own."""

import copy
import json
import pickle

import numpy as np
import pytest
import scipy.optimize
import torch
from gpytorch.kernels import RQKernel
from oracles import SHARED, assert_holds, gram, hard_core, rbf, scaled, shared_file, with_lengthscale
from shapes import MAP, Shape, islands, pixels, ring, staircase, transform
from torch import nn

import torchdpp as td
from torchdpp.data import read_patterns
from torchdpp.variational.model import kernel_function

UNIT = [(0, 1), (0, 1)]
TRIANGLE = td.PolygonWindow([(0, 0), (1, 0), (0, 1)])
FREQUENCIES = [np.array([-31.0, 0, 0.3, 24]), np.array([-20.0, -1e-7, 0, 31])]
LINES = [torch.from_numpy(line) for line in FREQUENCIES]
RASTER = np.random.default_rng(0).normal(size=(4, 4))


def square(origin=0.0):
    corners = np.argwhere(np.ones((4, 4)))[:, None] + [(0, 0), (1, 0), (1, 1), (0, 1)]
    return Shape(td.BoxWindow(np.add.outer(origin + np.zeros(2), [0, 1])), origin + corners / 4)


def network():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1, bias=False))


def wave(points):
    return np.sin(3 * points[:, 0] * points[:, 1])


def trend(shape, names, rng, origin=0.0, mass=12.0):
    """The measure, and its log-density up to a constant as written here."""
    if names == "network":
        measure = td.TrendMeasure(shape.window, network(), mass)
        return measure, lambda x: measure.network(torch.from_numpy(x)).detach().numpy()[:, 0]
    columns = {
        "x": lambda x: (x - origin)[:, 0],
        "y": lambda x: (x - origin)[:, 1],
        "wave": lambda x: wave(np.asarray(x) - origin),
        "raster": lambda x: RASTER[tuple((4 * (x - origin)).astype(int).T)],
    }
    given = {"x": "x", "y": "y", "wave": columns["wave"], "raster": (RASTER, square(origin).window.bounds)}
    starts = {name: rng.uniform(-2, 2) for name in names.split()}
    measure = td.TrendMeasure(shape.window, {name: given[name] for name in starts}, mass, coefficients=starts)
    return measure, lambda x: sum(getattr(measure, f"trend.{name}").item() * columns[name](x) for name in starts)


def weighted(shape, measure, log_shape, order):
    """Nodes, their weights under the measure, and what makes ``log_shape`` its log-density."""
    points, weights = shape.rule(order)
    weights = weights * np.exp(log_shape(points))
    factor = measure.mass.item() / weights.sum()
    return points, factor * weights, np.log(factor)


SHAPES = {
    "ring": lambda rng, origin: ring(rng, 5, origin),
    "islands": islands,
    "pixels": lambda rng, origin: pixels(rng, origin, (4, 4)),
    "staircase": lambda rng, origin: staircase(origin),
    "square": lambda rng, origin: square(origin),
}
CASES = [
    ("ring", "x y", MAP),
    ("ring", "network", 0.0),
    ("islands", "wave x", MAP),
    ("pixels", "y raster", MAP),
    ("staircase", "raster x", MAP),
    ("staircase", "wave raster", 0.0),
    ("square", "x y", 0.0),
]
cases = pytest.mark.parametrize(("kind", "names", "origin"), CASES, ids=[" ".join(case[:2]) for case in CASES])


@cases
def test_the_density_its_peak_and_its_transform(kind, names, origin):
    rng = np.random.default_rng(1)
    shape = SHAPES[kind](rng, origin)
    measure, log_shape = trend(shape, names, rng, origin)
    points, weights, constant = weighted(shape, measure, log_shape, 28)
    slack = 1e-11 + 200 * np.spacing(np.max(origin))
    with torch.inference_mode():
        densities, peak = measure.log_density(torch.from_numpy(points)), measure.peak()
        values, error = measure.fourier_transform(LINES)
    np.testing.assert_allclose(densities, log_shape(points) + constant, atol=slack)
    assert 1 <= peak / densities.max().exp() < (3 if "wave" in names or names == "network" else 1.02)
    truth = transform(points, weights, shape.window.center, FREQUENCIES)
    assert np.abs(values.numpy() - truth).max() < error + slack and error < 1e-6
    # Nothing that inference has left behind is in the way of a gradient.
    (measure.peak() + measure.fourier_transform(LINES)[0].real.sum()).backward()
    assert measure.total() == measure.mass


def test_the_transform_on_a_part_of_the_window():
    part = staircase()
    part = Shape(td.PolygonWindow([(0, 0), (0.5, 0), (0, 0.5)]), part.tiles / 2)
    measure, log_shape = trend(square(), "raster x y", np.random.default_rng(0))
    (points, weights), constant = part.rule(16), weighted(square(), measure, log_shape, 8)[2]
    truth = transform(points, weights * np.exp(log_shape(points) + constant), (0.25, 0.25), FREQUENCIES)
    np.testing.assert_allclose(measure.transform_on(part.window, LINES)[0].detach(), truth, atol=1e-11)


def rational(x, y, lengthscale):
    return 1.5 * (1 + (((x[:, None] - y) / lengthscale) ** 2).sum(-1) / 8) ** -4


def some_kernel(rng):
    """It, and its matrix as written here at its present lengthscale."""
    if rng.random() < 0.7:
        kernel = rbf(rng.uniform(0.2, 0.4, 2).tolist())
        return kernel, lambda x: gram(x, x, kernel.lengthscale.detach().numpy()[0])
    inner = with_lengthscale(RQKernel(), rng.uniform(0.3, 0.4))
    inner.alpha = 4.0
    kernel = scaled(inner, 1.5)
    inner.raw_alpha.requires_grad_(False)
    kernel.raw_outputscale.requires_grad_(False)
    return kernel, lambda x: rational(x, x, inner.lengthscale.item())


def log_likelihood(shape, measure, log_shape, matrix, pattern):
    points, weights, constant = weighted(shape, measure, log_shape, round((700 / len(shape.tiles)) ** 0.5))
    operator = np.sqrt(weights)[:, None] * matrix(points) * np.sqrt(weights)
    numerator = np.linalg.slogdet(matrix(pattern))[1] + (log_shape(pattern) + constant).sum()
    return numerator - np.linalg.slogdet(np.eye(len(points)) + operator)[1]


@pytest.mark.parametrize(
    ("kind", "names", "origin", "seed"),
    [
        pytest.param(*case, seed, marks=[] if seed == 0 and index in (0, 3, 4) else pytest.mark.slow)
        for index, case in enumerate(CASES)
        for seed in range(3)
    ],
)
def test_the_bounds_hold_also_after_an_optimizer_has_pushed_on_them(kind, names, origin, seed):
    rng = np.random.default_rng([seed, len(kind + names)])
    shape = SHAPES[kind](rng, origin)
    (measure, log_shape), (kernel, matrix) = trend(shape, names, rng, origin), some_kernel(rng)
    model, pattern = td.VariationalDPP(kernel, measure, "fourier"), shape.window.sample(5, rng).numpy()
    bounds = model.log_prob([pattern])
    assert_holds(bounds, log_likelihood(shape, measure, log_shape, matrix, pattern), 1e-6)
    assert bounds.gap < 0.01
    # With few features that stay as they are, a narrow gap is the optimizer's to fake.
    model.inducing = model.inducing.held(kernel_function(model), model.measure, 0.3, None)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(4):
        optimizer.zero_grad()
        bounds = model.log_prob([pattern])
        (bounds.gap.log() - bounds.lower).sum().backward()
        optimizer.step()
    assert_holds(model.log_prob([pattern]), log_likelihood(shape, measure, log_shape, matrix, pattern), 1e-6)


@pytest.mark.parametrize(
    ("kind", "names", "start"),
    [("ring", "x y", 0), ("staircase", "raster x", 1), ("pixels", "x", 0), ("square", "y", 0), ("ring", "wave", 1)],
)
def test_gradients(kind, names, start):
    """At a slope of zero the closed forms divide by nothing."""
    rng = np.random.default_rng(0)
    measure = trend(SHAPES[kind](rng, 0.0), names, rng)[0]
    points = measure.window.sample(2, rng)

    class Both(nn.Module):
        def __init__(self):
            super().__init__()
            self.measure = measure

        def forward(self):
            return torch.cat([measure.fourier_transform(LINES)[0].flatten(), measure.log_density(points)])

    names, values = zip(*Both().named_parameters(), strict=True)
    assert torch.autograd.gradcheck(
        lambda *raws: torch.view_as_real(torch.func.functional_call(Both(), dict(zip(names, raws, strict=True)))),
        [(start * value.detach()).requires_grad_() for value in values],
        fast_mode=True,
    )


@pytest.mark.parametrize("names", [pytest.param("raster x", marks=pytest.mark.slow), "network"])
def test_gradients_of_the_bounds(names):
    rng = np.random.default_rng(0)
    model = td.VariationalDPP(rbf(0.3), trend(staircase(), names, rng)[0])
    model.inducing = model.inducing.held(kernel_function(model), model.measure, 0.05, None)
    keys, values = zip(*model.named_parameters(), strict=True)

    def bounds(*raws):
        found = torch.func.functional_call(model, dict(zip(keys, raws, strict=True)), ([[(0.1, 0.2), (0.6, 0.1)]],))
        return found.lower, found.upper

    assert torch.autograd.gradcheck(bounds, [value.detach().requires_grad_() for value in values], fast_mode=True)


def test_the_poisson_fit_has_the_trend_whatever_the_coordinates():
    """A coordinate and its square about a distant origin are nearly collinear."""
    shape, rng = staircase(), np.random.default_rng(0)
    pattern, (points, weights) = shape.window.sample(60, rng).numpy() ** 1.3, shape.rule(12)

    def terms(x):
        return np.stack([x[:, 0], x[:, 0] ** 2], axis=1)

    def loss(beta):
        return np.log(weights @ np.exp(terms(points) @ beta + 0.5 * points[:, 1])) - (terms(pattern) @ beta).mean()

    best = scipy.optimize.minimize(loss, [0, 0], tol=1e-10)
    covariates = {"x": "x", "square": lambda x: (x[:, 0] - 480_000) ** 2, "north": "y"}
    window = td.PolygonWindow(MAP + np.array([(0, 0), (1000, 0), (0, 1000)]))
    measure = td.TrendMeasure(window, covariates, coefficients={"north": 5e-4}, fixed=["north"])
    fitted = measure.fit_poisson(measure.check([MAP + 1000 * pattern]))
    truth = np.log(60e-6) - best.fun + 0.5 * pattern[:, 1].mean()
    assert fitted.log_density(torch.from_numpy(MAP + 1000 * pattern)).mean().item() == pytest.approx(truth, abs=1e-8)
    assert getattr(fitted, "trend.square").item() == pytest.approx(best.x[1] / 1e6, rel=1e-3)
    assert getattr(fitted, "trend.north") == 5e-4 and fitted.mass.item() == pytest.approx(60)


def test_a_raster_may_lack_values_outside_the_window():
    clipped = np.where(np.add.outer(range(4), range(4)) > 3, np.nan, RASTER)
    one, other = (td.TrendMeasure(TRIANGLE, {"z": (own, UNIT)}, coefficients={"z": 1}) for own in (RASTER, clipped))
    points = torch.tensor([[0.1, 0.2], [0.6, 0.4]], dtype=torch.float64)
    torch.testing.assert_close(one.log_density(points), other.log_density(points))
    assert other.log_density(torch.tensor([[0.5, 0.5]], dtype=torch.float64)).isfinite()
    # Pixels whose middles lie outside are cut away with the rest, though the window reaches into them.
    wider = td.TrendMeasure(td.PolygonWindow([(0, 0), (1, 0), (1, 0.1), (0.1, 1), (0, 1)]), {"z": (clipped, UNIT)})
    assert wider.peak().item() == pytest.approx(1 / wider.window.volume)


def test_a_network_cannot_hide_mass_from_the_quadrature():
    steep = nn.Sequential(nn.Linear(2, 1), nn.Tanh(), nn.Linear(1, 1, bias=False)).double()
    nn.utils.vector_to_parameters(torch.tensor([3e3, 1e3, -2.9e3, 9.0]).double(), steep.parameters())
    with pytest.raises(ValueError, match="varies too sharply"):
        td.TrendMeasure(TRIANGLE, steep).log_density(torch.tensor([[0.98, 0.01]]).double())


def spotted(points):
    return torch.where((points - 0.3).norm(dim=1) < 0.05, torch.nan, points[:, 0])


@pytest.mark.parametrize(
    ("covariates", "options", "message"),
    [
        (["x", "slope"], {}, "'slope' is missing"),
        (["z"], {}, "'z' is missing"),
        (["x"], {"fixed": ["y"]}, "'y' is missing"),
        ({"z": (RASTER, [(0, 1), (0, 0.9)])}, {}, "'z' is missing in part"),
        ({"z": lambda x: 0 * x[:, 0] + 3}, {}, "'z' is constant"),
        ({"z": ([[1, 1], [1, 7]], UNIT)}, {}, "'z' is constant"),
        ({"x": "x", "z": wave, "y": "y", "sum": lambda x: x.sum(1) - 4}, {}, "'sum' is collinear with 'x' and 'y' in"),
        ({"x": "x", "square": lambda x: (x[:, 0] + 1e4) ** 2}, {}, "collinear.*about the window's center"),
        (["x", "x"], {}, "collinear"),
        ({"z": spotted}, {}, "'z' is NaN in the window"),
        ({"z": (np.where(RASTER[1, 0] == RASTER, np.nan, RASTER), UNIT)}, {}, r"NaN in the window, at \(0.375, 0.125"),
        ({"z": lambda x: x}, {}, "one number for each"),
        ({"z": lambda x: x[:, 0] - x[:, 0].mean()}, {}, "the same value whichever"),
        ({"z": RASTER}, {}, "a pair"),
        ([wave], {}, "need names"),
        ([], {}, "needs a covariate"),
        (["x"], {"coefficients": {"x": np.inf}}, "must be finite"),
        (nn.Identity(), {}, "one number for each"),
    ],
)
def test_refusals(covariates, options, message):
    with pytest.raises(ValueError, match=message):
        td.TrendMeasure(TRIANGLE, covariates, **options)


class Bowl(nn.Linear):
    def reset_parameters(self):
        for raw in self.parameters():
            nn.init.zeros_(raw)

    def forward(self, points):
        return super().forward(points.square())


@pytest.mark.parametrize(
    ("build", "other"),
    [(lambda: {"wave": wave, "y": "y"}, {"wave": lambda x: x[:, 0]}), (lambda: Bowl(2, 1), Bowl(2, 1, bias=False))],
    ids=["function", "network"],
)
def test_what_a_file_cannot_hold_is_given_back(tmp_path, build, other):
    model = td.VariationalDPP(rbf(0.3), td.TrendMeasure(TRIANGLE, build(), 5.0))
    for raw in model.measure.parameters():
        nn.init.constant_(raw, 0.7)
    td.save(model, path := tmp_path / "model.pt")
    points = torch.tensor([[0.1, 0.2], [0.6, 0.4]], dtype=torch.float64)
    for again in (td.load(path, covariates=build()), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert torch.equal(again.measure.log_density(points), model.measure.log_density(points))
    with pytest.raises(ValueError, match=r"td.load\(path, covariates="):
        td.load(path)
    with pytest.raises(ValueError, match=r"is not the one that was saved|is not built like"):
        td.load(path, covariates=other)


@pytest.mark.parametrize("covariates", [{"wave": wave}, Bowl(2, 1, bias=False)])
@pytest.mark.slow
def test_a_fit_resumes_with_its_functions(tmp_path, covariates):
    pattern = hard_core(30, 0.06, seed=0)
    pattern = pattern[pattern.sum(axis=1) < 1]
    model = td.VariationalDPP(rbf(0.1), td.TrendMeasure(TRIANGLE, covariates, 12.0))
    model.kernel.requires_grad_(False)
    model.measure.log_mass.requires_grad_(False)
    options = {"checkpoint": tmp_path / "fit.pt", "gap": 0.05, "standard_errors": False}
    first = td.fit(model, [pattern], **options)
    again = td.fit(model, [pattern], resume=True, **options)
    assert again.log_likelihood.lower.item() == pytest.approx(first.log_likelihood.lower.item(), abs=1e-3)
    assert all(raw.abs().min() > 0.01 for raw in again.model.measure.parameters())


@pytest.mark.slow
def test_a_coefficient_can_have_a_prior():
    pattern, slopes = np.array([[0.9], [0.7], [0.4], [1.0]]), np.linspace(-8, 12, 200)
    model = td.VariationalDPP(rbf(0.2), td.TrendMeasure([(0, 1)], ["x"], 6.0))
    prior = {"trend.x": torch.distributions.Normal(0.0, 2.0)}
    draws = td.mcmc.sample(model, [pattern], prior, steps=400, chains=1, seed=0).samples["trend.x"]
    nodes, weights = np.polynomial.legendre.leggauss(40)
    nodes, factors = (nodes[:, None] + 1) / 2, 6 * slopes / np.expm1(slopes)
    operators = gram(nodes, nodes, 0.2) * (factors * weights[:, None] / 2 * np.exp(nodes * slopes)).T[:, None]
    density = factors**4 * np.exp(slopes * pattern.sum() - slopes**2 / 8) / np.linalg.det(np.eye(40) + operators)
    assert draws.mean() == pytest.approx(slopes @ density / density.sum(), abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ants_messor", "vesicles", "vesicles_with_trend", "bronzefilter_with_trend"])
def test_the_reference_values(name):
    stem = name.split("_")[0]
    path = shared_file(f"{stem}.rda")
    (group,) = read_patterns(path)
    # The Messor nests come first.
    pattern, window = group.realizations[0][: 68 if stem == "ants" else None], group.window
    values = json.loads((SHARED / "reference-values.json").read_text())["gaussian_kernel_windows_and_trends_mle"][name]
    slopes = {key[-1]: value for key, value in values.items() if key.startswith("trend.")}
    measure = td.TrendMeasure(window, list(slopes), coefficients=slopes) if slopes else td.UniformMeasure(window)
    measure.mass = values["mass"]
    bounds = td.VariationalDPP(rbf(values["lengthscale"]), measure).log_prob([pattern])
    assert_holds(bounds, values["log_likelihood"], 1e-4)
    assert bounds.gap < 0.01


def test_a_raster_takes_a_box_for_its_bounds():
    box = td.BoxWindow([(0, 1), (0, 1)])
    measure = td.TrendMeasure(box, {"soil": (np.eye(2), box)}, coefficients={"soil": 1.0})
    on, off = measure.log_density(torch.tensor([[0.2, 0.2], [0.2, 0.7]], dtype=torch.float64))
    assert (on - off).item() == pytest.approx(1)
