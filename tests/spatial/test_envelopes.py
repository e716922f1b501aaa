import math

import numpy as np
import pytest
import torch
from gpytorch import kernels
from laws import seeded
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binomtest

import torchdpp as td
from torchdpp.spatial import Envelope, GaussianDPP, envelope
from torchdpp.spatial.envelopes import among

SQUARE = td.BoxWindow([(0, 1), (0, 1)])
NAMES = {"K": "k_function", "L": "l_function", "g": "pair_correlation"} | {c: f"{c.lower()}_function" for c in "FGJ"}


def variational(measure, lengthscale=0.1):
    kernel = kernels.RBFKernel()
    kernel.lengthscale = lengthscale
    return td.VariationalDPP(kernel, measure)


@pytest.mark.parametrize("statistic", NAMES)
def test_the_band_is_the_ranked_summaries_of_the_models_draws(statistic):
    model, summary = GaussianDPP(40, 0.06), getattr(td.spatial, NAMES[statistic])
    points, state = model.sample_points(1, SQUARE, generator=seeded(1))[0], torch.get_rng_state()
    found = envelope(model, points, SQUARE, statistic, [0.1, 0.07], 5, seeded(), rank=2, method="border")
    draws = model.sample_points(5, SQUARE, "border", seeded())
    curves = np.sort([summary(draw, SQUARE, [0.1, 0.07]).numpy() for draw in draws], axis=0)
    assert_array_equal([found.lower, found.upper], curves[[1, 3]])
    assert_allclose(found.mean, curves.mean(axis=0))
    assert_array_equal(found.observed, summary(points, SQUARE, [0.1, 0.07]))
    assert found.level == pytest.approx(1 / 3)
    assert torch.equal(state, torch.get_rng_state())


def test_a_float32_point_on_the_edge_is_observed():
    # In float64 it lies just beyond 0.1. The pair is 0.02 apart, so the translation weight is 0.1 / 0.08.
    points, window = torch.tensor([(0.1, 0.05), (0.08, 0.05)], dtype=torch.float32), [(0, 0.1), (0, 0.1)]
    found = envelope(GaussianDPP(900, 0.01), points, window, "K", [0.03], 2, seeded(), correction="translation")
    assert found.observed.item() == pytest.approx(0.01 * 0.1 / 0.08)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "window", "patterns"),
    [
        (GaussianDPP(20, 0.1), SQUARE, 1),
        (variational(td.GaussianMeasure([0, 0], 1, mass=25), 0.3), td.BoxWindow([(-1.5, 1), (-1, 2)]), 2),
    ],
)
def test_true_models_are_rejected_at_the_stated_rate(model, window, patterns):
    generator, trials, r = seeded(), 100, 0.35 * window.sides[0]
    where = (window,) if isinstance(model, GaussianDPP) else ()
    data = [x[window.contains(x)] for x in model.sample_points(trials * patterns, *where, generator=generator)]
    found = [envelope(model, data[i::trials], window, "K", r, 4, generator) for i in range(trials)]
    assert {each.level for each in found} == {0.6}
    for side in ([each.observed < each.lower for each in found], [each.observed > each.upper for each in found]):
        assert binomtest(int(sum(side)), trials, 0.2).pvalue > 0.005


@pytest.mark.parametrize("rank", [1, 3])
def test_exactly_the_stated_share_of_exchangeable_patterns_is_outside(rank):
    draws, r = GaussianDPP(30, 0.05).sample_points(12, SQUARE, generator=seeded()), torch.tensor([0.3, 0.4])
    found = [among([draw], draws[:i] + draws[i + 1 :], SQUARE, "L", r, rank) for i, draw in enumerate(draws)]
    assert_allclose(np.mean([each.outside.numpy() for each in found], axis=0), 1 - found[0].level)
    assert_allclose(found[0].significance, 2 * rank / 12)


def test_clustered_data_leave_the_default_envelope_of_a_variational_model():
    points = (np.random.default_rng(0).random((10, 1, 2)) * 0.9 + np.random.default_rng(1).random((4, 2)) / 20).reshape(
        -1, 2
    )
    found = envelope(variational(td.UniformMeasure(SQUARE, 60), 0.06), points, generator=seeded(), tolerance=1e-3)
    assert (found.level, found.simulated.shape, found.r[0]) == (0.95, (39, 65), 0)
    assert (found.observed > found.upper)[(found.r > 0.02) & (found.r < 0.08)].all()


def test_thinned_models_have_envelopes():
    model = GaussianDPP(60, 0.05).thinned(lambda points: points[:, 0] < 0.3)
    points = GaussianDPP(18, 0.05).sample_points(1, SQUARE, generator=seeded())[0]
    found = envelope(model, points, SQUARE, "K", 0.25, 9, seeded(1), correction="translation")
    assert found.observed < found.lower


def test_simulations_without_a_value_are_left_out_and_lower_the_significance():
    simulated = torch.tensor([[1, 1, math.nan], [2, math.nan, math.nan], [3, 5, 4]], dtype=torch.float64)
    found = Envelope(statistic="K", r=torch.ones(3), observed=torch.tensor([3.0, 6, 9]), simulated=simulated, rank=1)
    assert_array_equal([found.lower, found.upper], [[1, 1, math.nan], [3, 5, math.nan]])
    assert_allclose(found.significance, [1 / 2, 2 / 3, math.nan])
    assert found.outside.tolist() == [False, True, False]
    empty = envelope(GaussianDPP(0.01, 0.1), [], SQUARE, simulations=3, generator=seeded())
    assert empty.lower.isnan().all() and not empty.outside.any()


@pytest.mark.parametrize("window", [[(5, 25)], [(0, 200), (7, 7.1)], [(0, 3)] * 3])
def test_default_distances_suit_the_window(window):
    model = GaussianDPP(2, 0.1, dim=len(window))
    points = model.sample_points(1, window, generator=seeded())[0]
    found = envelope(model, points, window, simulations=2, generator=seeded())
    assert found.simulated.isfinite().all() and found.observed[-1] > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"statistic": "k"}, "'K' or 'L' or 'g'"),
        ({"simulations": 3, "rank": 2}, "at least 4"),
        ({"statistic": "G", "bandwidth": 0.1}, "G takes no bandwidth"),
        ({"correction": "none"}, "correction must be"),
        ({"points": [(2, 0)]}, "must lie in the window"),
        ({"window": None}, "give the window"),
        ({"window": [(0, 1)]}, "1-dimensional"),
        ({"model": GaussianDPP}, "must be a spatial model"),
        ({"model": variational(td.UniformMeasure([(0, 1), (0, 0.9)]))}, "reaches beyond"),
        ({"model": variational(td.CountingMeasure(np.eye(2)))}, "CountingMeasure"),
        ({"simulations": 10**9}, "GB"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(td.InputError, match=message):
        envelope(**{"model": GaussianDPP(10, 0.1), "points": [(0.5, 0.5)], "window": SQUARE, **change})


@pytest.mark.parametrize("thinned", [False, True])
def test_the_window_of_a_fit_is_the_default(thinned):
    window = td.BoxWindow([(3, 5), (-1, 0)])
    points = GaussianDPP(10, 0.1).sample_points(1, window, generator=seeded())[0]
    model = GaussianDPP.fit([points], window, alpha=0.1).model
    model = model.thinned(0.5) if thinned else model
    default, given = (envelope(model, points, box, simulations=2, generator=seeded()) for box in (None, window))
    assert torch.equal(default.simulated, given.simulated)
    assert torch.equal(*(model.sample_points(1, *box, generator=seeded())[0] for box in ((), (window,))))


def test_a_bandwidth_of_none_is_the_default_of_each_simulation():
    model, square, r = td.spatial.GaussianDPP(20, 0.05), [(0, 1), (0, 1)], [0.1, 0.2]
    data = [[0.2, 0.3], [0.7, 0.6], [0.3, 0.35]]
    band = td.spatial.envelope(model, data, square, "g", r, 2, torch.Generator().manual_seed(0), bandwidth=None)
    draws = model.simulate(2, square, torch.Generator().manual_seed(0))
    assert band.simulated.equal(torch.stack([td.spatial.pair_correlation(points, square, r) for points in draws]))


def test_a_misspelled_keyword_is_refused():
    model, square, points = td.spatial.GaussianDPP(5, 0.1), [(0, 1), (0, 1)], [[0.2, 0.3], [0.7, 0.6]]
    for call in (
        lambda **options: model.sample_points(1, square, **options),
        lambda **options: model.with_trend(square, ["x"]).simulate(1, **options),
        lambda **options: model.log_prob([points], square, **options),
        lambda **options: model.papangelou(points, points, square, **options),
        lambda **options: td.spatial.envelope(model, points, square, **options),
    ):
        with pytest.raises(TypeError, match="unexpected keyword argument 'tolerence'"):
            call(tolerence=0.1)


def test_any_object_that_samples_points_has_an_envelope():
    class Binomial:
        def sample_points(self, n, window, generator=None):
            return list(torch.rand(n, 100, 2, generator=generator, dtype=torch.float64))

    square = [(0, 1), (0, 1)]
    draws = Binomial().sample_points(39, square, torch.Generator().manual_seed(0))
    band = td.spatial.envelope(Binomial(), draws[0], square, "L", [0.04], generator=torch.Generator().manual_seed(0))
    values = [td.spatial.l_function(points, square, [0.04]).item() for points in draws]
    assert (band.lower.item(), band.upper.item()) == pytest.approx((min(values), max(values)))
