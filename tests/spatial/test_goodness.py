import math
from pathlib import Path

import numpy as np
import pytest
import torch
from laws import seeded
from numpy.testing import assert_allclose, assert_array_equal
from oracles import rbf
from scipy.stats import binomtest

import torchdpp as td
from torchdpp.spatial import GaussianDPP
from torchdpp.spatial.envelopes import Envelope
from torchdpp.spatial.goodness import extreme_places, goodness_of_fit, ranked

SQUARE = td.BoxWindow([(0, 1), (0, 1)])
TRIANGLE = td.PolygonWindow([(0, 0), (1, 0), (0, 1)])
BRONZE = Path(__file__).parents[2].parent / "shared" / "data" / "bronzefilter.rda"


def as_test(curves, level):
    values = torch.from_numpy(curves)
    found = Envelope(statistic="G", r=torch.ones(curves.shape[1]), observed=values[0], simulated=values[1:], rank=1)
    return ranked([found], [td.spatial.GaussianDPP(1, 0.1)], level)


def test_curves_are_ordered_by_how_long_they_hold_their_lowest_ranks():
    # From the nearer end, the ranks are (1, 1, 1), (2, 2, 2), (3, 3, 1), (2, 1, 3) and (1, 2, 2).
    curves = np.array([[1.0, 1, 1], [2, 2, 2], [3, 3, 5], [4, 5, 3], [5, 4, 4]])
    assert extreme_places(curves).tolist() == [1, 5, 4, 3, 2]
    # Curves that tie count each other, and a distance at which all agree, or most have no value, changes nothing.
    assert extreme_places(np.array([[1.0], [2], [3], [4], [5]])).tolist() == [2, 4, 5, 4, 2]
    more = np.array([[7, 0], [7, 9], [7, math.nan], [7, math.nan], [7, math.nan]])
    assert extreme_places(np.hstack([curves, more])).tolist() == [1, 5, 4, 3, 2]
    assert extreme_places(np.array([[math.nan], [1], [2], [3]])).tolist() == [4, 2, 3, 2]


@pytest.mark.parametrize("is_ragged", [False, True])
def test_of_exchangeable_curves_no_more_than_the_level_is_rejected_and_those_leave_the_band(is_ragged):
    rng = np.random.default_rng(0)
    curves = rng.normal(size=(40, 30)).cumsum(axis=1)
    if is_ragged:
        curves = np.where(rng.random(curves.shape) < np.linspace(0, 0.9, 30), np.nan, (curves / 2).round())
    tests = [as_test(np.roll(curves, -shift, axis=0), 0.9) for shift in range(40)]
    p_values, is_outside = np.array([(test.p_value, test.envelopes["G"].outside.any()) for test in tests]).T
    assert (np.sort(p_values) >= np.arange(1, 41) / 40).all()
    if is_ragged:
        assert is_outside.any() and (p_values[is_outside > 0] <= 0.1).all()
    else:
        assert_array_equal(np.sort(p_values), np.arange(1, 41) / 40)
        assert_array_equal(is_outside, p_values <= 0.1)


def test_the_result_has_the_curves_and_says_what_it_can_show():
    model, state = GaussianDPP(40, 0.06), torch.get_rng_state()
    patterns = [torch.cartesian_prod(*[torch.linspace(0.08, 0.92, side, dtype=torch.float64)] * 2) for side in (6, 7)]
    test = goodness_of_fit(model, patterns, SQUARE, 19, seeded())
    assert (test.p_value, test.smallest_p_value, test.patterns, test.statistics) == (0.05, 0.05, 2, tuple("LgGF"))
    for part in ("2 patterns pooled, rejects the model at the 5% level", "cannot be below 0.05", "conservative"):
        assert part in test.message
    band = test.envelopes["L"]
    assert_allclose(band.observed, td.spatial.l_function(patterns, SQUARE, band.r))
    assert_allclose(band.theoretical, (band.r**2 + 0.06**2 / 2 * (-2 * (band.r / 0.06) ** 2).expm1()).sqrt(), atol=1e-9)
    assert_array_equal(band.upper, band.simulated.amax(dim=0))
    assert band.outside.any() and torch.equal(state, torch.get_rng_state())
    few = goodness_of_fit(model, patterns[0], SQUARE, 9, seeded(), statistics="G")
    assert "too few simulations to reject" in few.message and not few.envelopes["G"].outside.any()


def test_a_trend_is_tested_by_the_inhomogeneous_summaries():
    model = GaussianDPP(160, 0.015).with_trend(TRIANGLE, ["x"], {"x": 2.5})
    (points,) = model.sample_points(1, generator=seeded(1))
    test = goodness_of_fit(model, [points], None, 19, seeded(), statistics=["K", "F"])
    band = test.envelopes["K"]
    assert_allclose(band.observed, td.spatial.k_function(points, TRIANGLE, band.r, intensity=model))
    assert_allclose(band.simulated.mean(dim=0)[32], band.theoretical[32], rtol=0.1)
    assert test.p_value > 0.05


def test_each_pattern_is_simulated_in_its_own_window_by_its_own_model():
    windows = [TRIANGLE, td.BoxWindow([(3, 5), (0, 1)]), SQUARE]
    models = [GaussianDPP(100, 0.04), GaussianDPP(10, 0.04), None]
    patterns = [own.sample_points(1, window, generator=seeded())[0] for own, window in zip(models[:2], windows)]  # noqa: B905
    test = goodness_of_fit(models, [*patterns, torch.empty(0, 2)], windows, 19, seeded(1), statistics="G")
    assert test.patterns == 2 and test.p_value > 0.05
    swapped = goodness_of_fit(models[1::-1], patterns, windows[:2], 19, seeded(1), statistics="F")
    assert swapped.p_value == 0.05


def test_a_pattern_on_a_line_may_be_given_as_to_a_fit_or_alone():
    model, flat = GaussianDPP(5, 0.05, dim=1), [0.1, 0.2, 0.5, 0.8]
    tests = [goodness_of_fit(model, given, [(0, 1)], 9, seeded()) for given in ([flat], flat, [[x] for x in flat])]
    assert len({test.p_value for test in tests}) == 1 and {test.patterns for test in tests} == {1}


def variational():
    return td.VariationalDPP(rbf(0.1), td.UniformMeasure(SQUARE, 40))


def test_a_variational_model_is_restricted_to_the_windows_of_a_list():
    model, half = variational(), td.BoxWindow([(0, 0.5), (0, 1)])
    (points,) = model.restricted(half).sample_points(1, generator=seeded(1))
    found = goodness_of_fit(model, [points], [half], 3, seeded(), statistics="K", r=[0.2]).envelopes["K"]
    curves = [td.spatial.k_function(x, half, [0.2]) for x in model.restricted(half).sample_points(3, 1e-6, seeded())]
    assert_allclose(found.simulated, torch.stack(curves))
    assert_allclose(found.theoretical, torch.stack(curves).mean(dim=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "window", "replicates"),
    [
        (lambda: GaussianDPP(25, 0.1), SQUARE, 1),
        (lambda: GaussianDPP(12, 0.05).with_trend(TRIANGLE, ["x"], {"x": 2.0}), TRIANGLE, 2),
        (variational, SQUARE, 1),
    ],
    ids=["stationary", "sparse replicates under a trend", "variational"],
)
def test_a_true_model_is_rejected_at_most_as_often_as_the_level_says(model, window, replicates):
    model, generator, trials = model(), seeded(), 60
    data = model.simulate(trials * replicates, window, generator)
    p_values = np.array([goodness_of_fit(model, data[i::trials], window, 9, generator).p_value for i in range(trials)])
    for level in (0.1, 0.3, 0.5):
        assert binomtest(int((p_values <= level).sum()), trials, level, alternative="greater").pvalue > 0.01
    assert binomtest(int((p_values <= 0.5).sum()), trials, 0.5, alternative="less").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.skipif(not BRONZE.exists(), reason="needs spatstat's data sets in ../shared/data, which cannot be shipped")
@pytest.mark.filterwarnings("ignore::torchdpp.ConvergenceWarning")
def test_the_stationary_model_of_the_bronze_filter_is_rejected():
    (data,) = td.data.read_patterns(BRONZE)
    fit = GaussianDPP.fit(data.realizations, data.window)
    assert goodness_of_fit(fit.model, data.realizations, data.window, 39, seeded()).p_value == 1 / 40


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"statistics": "k"}, "statistics must be"),
        ({"statistics": []}, "at least one summary"),
        ({"simulations": 0}, "simulations must"),
        ({"simulations": 10**9}, "GB"),
        ({"level": 95}, "level must"),
        ({"correction": "none"}, "correction must be"),
        ({"patterns": [[(2, 0)]]}, "must lie in the window"),
        ({"patterns": [torch.empty(0, 2)]}, "too few points"),
        ({"r": [9.0]}, "distances are too long"),
        ({"window": None}, "give the window"),
        ({"window": [SQUARE, SQUARE]}, "2 windows"),
        ({"model": GaussianDPP}, "must be a spatial model"),
        ({"model": [GaussianDPP(10, 0.1)] * 2}, "2 models for 1 patterns"),
    ],
)
def test_bad_input_is_refused(change, message):
    usual = {"model": GaussianDPP(10, 0.1), "patterns": [[(0.5, 0.5), (0.4, 0.3)]], "window": SQUARE}
    with pytest.raises(td.InputError, match=message):
        goodness_of_fit(**usual | change)
