"""The likelihood in the window itself, against dense quadrature that shares no code with it."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdpp as td
from torchdpp import spatial
from torchdpp.spatial import GaussianDPP, MaternDPP
from torchdpp.spatial.likelihood.window import WindowLikelihood

OUTER, HOLE = [(0, 0), (2, 0), (1, 1), (0, 1)], [(0.3, 0.3), (0.6, 0.3), (0.6, 0.6), (0.3, 0.6)]
SQUARE = [(0, 1), (0, 1)]


class LogisticDPP(spatial.StationaryDPP):
    @staticmethod
    def spectral_shape(x, dim):
        return torch.sigmoid(3 * (1 - x**2))


@pytest.fixture(scope="module")
def plot():
    return td.PolygonWindow(OUTER, holes=[HOLE])


def box_rule(bounds, density):
    lines = [np.polynomial.legendre.leggauss(3 + int(density * (upper - lower))) for lower, upper in bounds]
    nodes = [lower + (upper - lower) * (x + 1) / 2 for (x, _), (lower, upper) in zip(lines, bounds, strict=True)]
    weights = [(upper - lower) * w / 2 for (_, w), (lower, upper) in zip(lines, bounds, strict=True)]
    return np.array(list(itertools.product(*nodes))), np.prod(list(itertools.product(*weights)), axis=1)


def plot_rule(density):
    """Four rectangles around the hole, and a square that is pinched into the triangle."""
    boxes = [[(0, 0.3), (0, 1)], [(0.6, 1), (0, 1)], [(0.3, 0.6), (0, 0.3)], [(0.3, 0.6), (0.6, 1)]]
    (u, v), weights = box_rule(SQUARE, density)[0].T, box_rule(SQUARE, density)[1]
    parts = [box_rule(box, density) for box in boxes] + [(np.c_[1 + u, v * (1 - u)], weights * (1 - u))]
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def dense(correlation, intensity, points, rule):
    """log det(I − K) + log det(K + K (I − K)⁻¹ K) at the points, by Nyström's method."""
    nodes, weights = rule
    every = np.concatenate([np.asarray(points), nodes])
    roots, size = np.sqrt(intensity(every) * np.r_[np.ones(len(points)), weights]), len(points)
    kernel = roots[:, None] * correlation(cdist(every, every)) * roots
    rest = np.eye(len(nodes)) - kernel[size:, size:]
    matrix = kernel[:size, :size] + kernel[:size, size:] @ np.linalg.solve(rest, kernel[size:, :size])
    return np.linalg.slogdet(rest)[1] + np.linalg.slogdet(matrix)[1]


def gaussian(alpha):
    return lambda r: np.exp(-((r / alpha) ** 2))


def flat(intensity):
    return lambda points: np.full(len(points), float(intensity))


def tabulated(model):
    """The kernel's own values, which other tests check, through a spline."""
    from scipy.interpolate import CubicSpline

    r = np.linspace(0, 2.3, 600)
    return CubicSpline(r, (model.kernel(r) / model.intensity).detach().numpy(), bc_type=("clamped", "natural"))


def draw(model, window, seed=0):
    return model.simulate(1, window, torch.Generator().manual_seed(seed), sampler="spectral")[0].numpy()


@pytest.mark.parametrize("alpha", [0.17, "max"])
def test_a_polygon_with_a_hole(plot, alpha):
    model = GaussianDPP(10, alpha)
    patterns = [draw(model, plot), np.zeros((0, 2))]
    expected = [dense(gaussian(model.alpha.item()), flat(10), own, plot_rule(18)) for own in patterns]
    assert model.log_prob(patterns, plot).tolist() == pytest.approx(expected, abs=0.01)
    assert model.log_prob(patterns, plot, tolerance=2e-4).tolist() == pytest.approx(expected, abs=2e-4)


def test_a_trend_on_a_polygon_with_a_hole(plot):
    nodes, weights = rule = plot_rule(20)

    def shape(points):
        return np.exp(-1.2 * points[:, 0] + 0.7 * points[:, 1])

    model = GaussianDPP(6, 0.13).with_trend(plot, ["x", "y"], {"x": -1.2, "y": 0.7})
    points, scale = draw(model, plot), 6 * weights.sum() / (weights @ shape(nodes))
    expected = dense(gaussian(0.13), lambda x: scale * shape(x), points, rule)
    assert model.log_prob([points]).item() == pytest.approx(expected, abs=0.01)
    assert model.log_prob([points], tolerance=1e-3).item() == pytest.approx(expected, abs=1e-3)
    assert model.intensity(points).tolist() == pytest.approx(scale * shape(points))
    assert model.base.intensity.item() == pytest.approx(scale * math.exp(0.7))


def test_a_trend_in_a_raster_and_a_function():
    halves = [box_rule([pair, (0, 1)], 22) for pair in [(0, 0.5), (0.5, 1)]]
    nodes, weights = rule = tuple(map(np.concatenate, zip(*halves, strict=True)))

    def shape(points):
        return np.exp(0.8 * (points[:, 0] > 0.5) - 2 * (points[:, 1] - 0.4) ** 2)

    covariates = {"soil": ([[0.0], [1.0]], SQUARE), "ridge": lambda points: (points[:, 1] - 0.4) ** 2}
    model = GaussianDPP(10, 0.12).with_trend(SQUARE, covariates, {"soil": 0.8, "ridge": -2})
    points = draw(model, None)
    expected = dense(gaussian(0.12), lambda x: 10 * shape(x) / (weights @ shape(nodes)), points, rule)
    assert model.log_prob([points]).item() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    "model",
    [
        MaternDPP(6, "max", 4),
        spatial.CauchyDPP(5, "max", 1.5),
        spatial.BesselDPP(8, "max"),
        pytest.param(spatial.BesselDPP(8, 0.15, 1.5), marks=pytest.mark.slow),
        pytest.param(spatial.PowerExponentialDPP(8, "max", 5), marks=pytest.mark.slow),
        pytest.param(spatial.GeneralizedGammaDPP(8, "max", 2, 2), marks=pytest.mark.slow),
        LogisticDPP(8, "max"),
    ],
    ids=repr,
)
def test_every_smooth_family(plot, model):
    points = draw(model, plot)
    expected = dense(tabulated(model), flat(model.intensity.item()), points, plot_rule(19))
    assert model.log_prob([points], plot).item() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("model", "correlation"),
    [
        (MaternDPP(6, "max", 0.5, dim=1), lambda r: np.exp(-12 * r)),
        (spatial.CircularDPP(6, "max", dim=1), lambda r: (1 - 6 * r).clip(0)),
    ],
    ids=["exponential", "triangular"],
)
def test_a_kernel_with_a_cusp_on_a_line(model, correlation):
    points, rule = draw(model, [(0, 2)]), (np.arange(0.5, 1000)[:, None] / 500, np.full(1000, 1 / 500))
    expected = dense(correlation, flat(6), points, rule)
    assert model.log_prob([points], [(0, 2)], "window").item() == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.45, 0.75, 1])
@pytest.mark.parametrize(("family", "shape"), [(spatial.BesselDPP, 0), (spatial.PowerExponentialDPP, 40)])
def test_the_stated_error_holds_for_a_kernel_with_a_long_tail(plot, family, shape, share):
    """Such a kernel is faded out, which gives some waves a negative weight, and the faintest are dropped."""
    model = family(8, share * family(8, "max", shape).alpha.item(), shape)
    points = draw(model, plot)
    expected = dense(tabulated(model), flat(8), points, plot_rule(19))
    likelihood = WindowLikelihood([torch.from_numpy(points)], plot)
    for tolerance in (0.03, 1e-3):
        with torch.no_grad():
            values, _, error = likelihood.within(model, tolerance)
        assert abs(values.item() - expected) <= error <= tolerance


def test_the_gradient_of_a_kernel_with_a_long_tail(plot):
    model, alpha = spatial.BesselDPP(4, 0.2), torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    points = draw(model, plot)
    model.with_parameters(alpha=alpha).log_prob([points], plot, tolerance=1e-4).backward()
    up, down = (dense(tabulated(spatial.BesselDPP(4, own)), flat(4), points, plot_rule(12)) for own in (0.201, 0.199))
    assert alpha.grad.item() == pytest.approx((up - down) / 0.002, abs=0.01)


def test_a_mask_in_space():
    window = td.MaskWindow([[[True], [True]], [[True], [False]]], [(0, 1), (0, 1), (0, 0.4)])
    parts = [box_rule([*pair, (0, 0.4)], 9) for pair in [[(0, 0.5), (0, 1)], [(0.5, 1), (0, 0.5)]]]
    model = GaussianDPP(12, 0.24, dim=3)
    points, rule = draw(model, window, 1), tuple(map(np.concatenate, zip(*parts, strict=True)))
    assert model.log_prob([points], window).item() == pytest.approx(
        dense(gaussian(0.24), flat(12), points, rule), abs=0.01
    )


@pytest.mark.parametrize("alpha", [0.0003, 0.002, 0.004])
def test_weak_repulsion_among_many_points_on_a_line(alpha):
    """The first needs no waves, and its matrix falls into blocks."""
    model, window, reach = GaussianDPP(100, alpha, dim=1), [(0, 3)], 25 * alpha
    points = draw(model, window)
    found = model.log_prob([points], window, "window", tolerance=0.01).item()
    # Far from the ends the density is that of the whole line, so only they need quadrature.
    inside = points[(points > reach) & (points < 3 - reach)]
    ends = [points[points <= reach][:, None], 3 - points[points >= 3 - reach][:, None]]
    whole = model.log_prob([points], window, "convolution").item()
    for own in ends:
        short = np.concatenate([own, 3 * reach - own])
        exact = dense(gaussian(alpha), flat(100), short, box_rule([(0, 3 * reach)], 3.5 / alpha))
        whole += (exact - model.log_prob([short], [(0, 3 * reach)], "convolution").item()) / 2
    assert len(inside) > 256 and found == pytest.approx(whole, abs=0.01)


def test_the_sine_process_leaves_a_gap_as_often_as_is_known():
    """Dyson's expansion of the chance of no point, with Widom's constant."""
    t = math.pi * 4 / 2
    constant = math.log(2) / 12 + 3 * -0.1654211437
    expected = -(t**2) / 2 - math.log(t) / 4 + constant + 1 / (32 * t**2)
    found = spatial.BesselDPP(1, "max", dim=1).log_prob([[]], [(0, 4)], "window")
    assert found.item() == pytest.approx(expected, abs=0.01)


def test_gradients_match_differences(plot):
    values = {"intensity": 6.0, "alpha": 0.045, "nu": 2.0, "trend.x": -0.8}
    model = MaternDPP(6, 0.045, 2).with_trend(plot, ["x"], {"x": -0.8})
    patterns = [draw(model, None)]
    tensors = {name: torch.tensor(value, dtype=torch.float64, requires_grad=True) for name, value in values.items()}
    model.with_parameters(**tensors).log_prob(patterns).sum().backward()
    for name, value in values.items():
        with torch.no_grad():
            up, down = (model.with_parameters(**{name: value * by}).log_prob(patterns) for by in (1.01, 0.99))
        assert tensors[name].grad.item() * value == pytest.approx((up - down).item() / 0.02, abs=0.01)
    model.log_likelihood(patterns).lower.sum().backward()
    assert [raw.grad.isfinite().item() for raw in model.parameters() if raw.requires_grad] == [True] * 4


def test_each_pattern_may_have_a_window_of_any_kind(plot):
    import shapely

    model = GaussianDPP(10, 0.15)
    windows = [plot, SQUARE, shapely.Polygon(OUTER, [HOLE]), td.MaskWindow([[1, 1], [1, 0]], SQUARE)]
    patterns = [draw(model, window, seed) for seed, window in enumerate(windows)]
    alone = [model.log_prob([own], window, "window").item() for own, window in zip(patterns, windows, strict=True)]
    assert model.log_prob(patterns, windows).tolist() == pytest.approx(alone, abs=0.01)
    with pytest.raises(td.InputError, match="4 patterns but 3 windows"):
        model.log_prob(patterns, windows[:3])
    with pytest.raises(td.InputError, match=r"of realization 1, .* in a hole"):
        model.log_prob([patterns[1], [(0.4, 0.4)]], [SQUARE, plot])


@pytest.mark.parametrize("slope", [0, -1])
def test_papangelou_is_a_ratio_of_densities(plot, slope):
    model = GaussianDPP(6, 0.16)
    model = model.with_trend(plot, ["x"], {"x": slope}) if slope else model
    points, places = draw(model, plot), np.array([(0.02, 0.03), (1.4, 0.3)])
    patterns = [points, *(np.vstack([points, place]) for place in places)]
    logs = np.array(
        [
            dense(gaussian(0.16), lambda x: model.intensity_at(x).detach().numpy(), own, plot_rule(16))
            for own in patterns
        ]
    )
    found = model.papangelou(np.vstack([places, points[0]]), points, plot, tolerance=1e-3)
    assert found.tolist() == pytest.approx([*np.exp(logs[1:] - logs[0]), 0], abs=0.015)


def test_what_is_out_of_reach_is_refused(plot):
    model = GaussianDPP(10, 0.15)
    points = draw(model, plot)
    assert model.log_prob([np.vstack([points, points[0]])], plot).item() == -math.inf
    with pytest.raises(td.GapError, match="far closer"):
        model.log_prob([np.vstack([points, points[0] + 1e-10])], plot)
    with td.memory_limit(0.004), pytest.raises(td.GapError, match="more waves than can be afforded"):
        model.log_prob([points], plot, tolerance=1e-6)


@pytest.mark.parametrize("kind", ["window", "periodic", "palm"])
def test_a_pair_too_close_for_rounding_is_refused_as_a_condition(kind):
    """As a pair closes up, the conditional intensity tends to a limit."""
    model = GaussianDPP(20, 0.05)
    call = {
        "window": model.with_trend(SQUARE, ["x"]).papangelou,
        "periodic": lambda place, points: model.papangelou(place, points, SQUARE),
        "palm": lambda place, points: model.palm_kernel(points, place),
    }[kind]

    def at(gap):
        return call([(0.5, 0.52)], [(0.5, 0.5), (0.5, 0.5 + gap)]).item()

    assert at(1e-6) == pytest.approx(at(1e-5), rel=2e-3)
    for gap in (3e-9, 1e-9, 1e-12):
        with pytest.raises(td.InputError, match="too close"):
            at(gap)
