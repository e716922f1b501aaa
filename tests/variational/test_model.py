import copy
import dataclasses
import pickle

import numpy as np
import pytest
import torch
from gpytorch import kernels
from oracles import assert_holds, box_spectrum, gram, matern, rbf, scaled, summaries

import torchdpp as td

SQUARE = [(0, 1), (0, 1)]
ITEMS = np.random.default_rng(0).random((150, 2))


def is_free(model):
    return isinstance(model.inducing_points, torch.nn.Parameter)


def test_auto_takes_the_grid_wherever_it_applies():
    box, line = td.UniformMeasure(SQUARE), td.UniformMeasure([(0, 1)])
    assert not is_free(td.VariationalDPP(scaled(rbf(0.2), 2.0), box))
    assert not is_free(td.VariationalDPP(matern(0.2), line))
    assert is_free(td.VariationalDPP(matern(0.2), td.GaussianMeasure([0, 0], 1)))
    assert is_free(td.VariationalDPP(rbf(0.2), td.CountingMeasure(ITEMS)))


def test_the_grid_follows_the_parameters():
    model = td.VariationalDPP(rbf(0.5), td.UniformMeasure(SQUARE, 3.0))
    few = len(model.inducing_points)
    model.kernel.lengthscale, model.measure.mass = torch.tensor(0.03, dtype=torch.float64), 400.0
    assert_holds(model.log_normalizer(), summaries(box_spectrum(400, [0.03] * 2, [1, 1]))[0])
    assert model.log_normalizer().gap < 1e-3
    assert len(model.inducing_points) > 10 * few


def test_pivoted_cholesky_starts_better_than_random_points():
    measure = td.CountingMeasure(ITEMS)
    gaps = [td.VariationalDPP(rbf(0.2), measure, start).log_normalizer().gap for start in (50, ITEMS[:50])]
    assert gaps[0] < gaps[1] / 2


def test_no_more_points_are_picked_than_there_are_items():
    assert td.VariationalDPP(rbf(0.2), td.CountingMeasure(ITEMS[:5]), 50).inducing_points.shape == (5, 2)


@pytest.mark.parametrize("gap", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("case", ["grid", "free", "items"])
def test_refined_meets_the_gap_and_shares_the_parameters(case, gap):
    if case == "items":
        model = td.VariationalDPP(matern(0.3), td.CountingMeasure(ITEMS), np.array([[0.5, 0.5]]))
        truth = np.linalg.slogdet(np.eye(150) + gram(ITEMS, ITEMS, 0.3, 2.5))[1]
    else:
        model = td.VariationalDPP(rbf(0.3), td.UniformMeasure(SQUARE, 50.0), "auto" if case == "grid" else 4)
        truth = summaries(box_spectrum(50, [0.3] * 2, [1, 1]))[0]
    before = model.log_normalizer()
    finer = model.refined(gap=gap)
    assert finer.log_normalizer().gap <= gap
    assert_holds(finer.log_normalizer(), truth, 1e-13)
    assert finer.kernel is model.kernel and finer.measure is model.measure and finer.inducing is not model.inducing
    assert is_free(finer) == is_free(model)
    assert model.log_normalizer().upper == before.upper


def test_the_grid_takes_over_when_free_points_cannot_reach_the_gap():
    finer = td.VariationalDPP(rbf(0.1), td.UniformMeasure(SQUARE, 50.0), 4).refined(1e-3, max_inducing=40)
    assert not is_free(finer)
    assert finer.log_normalizer().gap <= 1e-3


def test_a_gap_out_of_reach_is_said_to_be():
    model = td.VariationalDPP(matern(0.1, 0.5), td.UniformMeasure(SQUARE, 50.0), 4)
    with pytest.raises(td.GapError, match=r"the best was \d+.*40 free inducing points"):
        model.refined(1e-3, max_inducing=40)
    with pytest.raises(td.GapError, match="out of reach"):
        td.VariationalDPP(rbf(0.3), td.UniformMeasure(SQUARE, 50.0)).refined(1e-18)


def test_bounds_are_frozen_and_sum():
    bounds = td.Bounds(torch.tensor([1.0, 2.0]), torch.tensor([1.5, 4.0]))
    assert (bounds.gap.tolist(), bounds.sum().lower, bounds.sum().gap) == ([0.5, 2.0], 3, 2.5)
    with pytest.raises(dataclasses.FrozenInstanceError):
        bounds.lower = bounds.upper


def test_copies_and_pickles_agree():
    model = td.VariationalDPP(matern(0.3), td.UniformMeasure(SQUARE, 9.0), 5).refined(1.0)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert twin.log_normalizer().upper == model.log_normalizer().upper


def test_parameter_values():
    model = td.VariationalDPP(scaled(rbf(0.5) + matern(0.25), 2.0), td.GaussianMeasure(1, 3, 9.0))
    assert model.parameter_values() == pytest.approx(
        {
            "mass": 9,
            "loc": 1,
            "scale": 3,
            "outputscale": 2,
            "base_kernel.kernels.0.lengthscale": 0.5,
            "base_kernel.kernels.1.lengthscale": 0.25,
        }
    )


def test_what_is_too_large_is_refused_and_the_limit_can_be_moved():
    model = td.VariationalDPP(rbf(0.05), td.UniformMeasure(SQUARE))
    with pytest.raises(td.MemoryLimitError, match=r"100,000 points.*limit of 4 GB"):
        model.log_prob([np.random.default_rng(0).random((100_000, 2))])
    with pytest.raises(td.MemoryLimitError, match="50,000 inducing points"):
        td.VariationalDPP(rbf(0.05), td.UniformMeasure(SQUARE), 50_000)
    with td.memory_limit(0.002):
        with pytest.raises(td.MemoryLimitError, match="150 points"):
            model.log_prob([ITEMS])
        with td.memory_limit(1):
            assert model.log_prob([ITEMS]).lower.isfinite()


@pytest.mark.parametrize(
    ("kernel", "inducing", "cause"),
    [
        (lambda x, y: x @ y, "auto", "must be a gpytorch"),
        (kernels.RBFKernel(ard_num_dims=3), "auto", "ard_num_dims=3"),
        (kernels.RBFKernel(active_dims=[2]), "auto", "active_dims"),
        (kernels.RBFKernel(batch_shape=torch.Size([2])), "auto", "batch shape"),
        (kernels.RBFKernelGrad(), 3, "one number for each pair"),
        (matern(0.2), "grid", "factors over axes"),
        (rbf(0.2), "many", "inducing must be"),
        (rbf(0.2), None, "inducing must be"),
        (rbf(0.2), 0, "at least 1"),
        (rbf(0.2), 2.5, "whole number"),
        (rbf(0.2), np.zeros((0, 2)), "at least one point"),
        (rbf(0.2), np.zeros((4, 3)), r"shape \(n, 2\)"),
    ],
)
def test_bad_models(kernel, inducing, cause):
    with pytest.raises(ValueError, match=cause):
        td.VariationalDPP(kernel, td.UniformMeasure(SQUARE), inducing)


def test_an_indefinite_kernel_is_named():
    # A cosine of the distance is a kernel on the line only.
    with pytest.raises(ValueError, match="not positive semidefinite"):
        td.VariationalDPP(kernels.CosineKernel(), td.CountingMeasure(ITEMS), 30).log_normalizer()


@pytest.mark.parametrize("inducing", ["auto", 3])
@pytest.mark.parametrize("name", ["kernel.raw_lengthscale", "measure.log_mass"])
def test_parameters_that_are_not_numbers_are_named(name, inducing):
    model = td.VariationalDPP(rbf(0.2), td.UniformMeasure(SQUARE), inducing)
    model.get_parameter(name).data.fill_(torch.nan)
    with pytest.raises(ValueError, match="not finite"):
        model.log_normalizer()


def test_simulate_takes_a_tolerance_and_no_other_option():
    model = td.LowRankDPP(4, rank=2)
    with pytest.raises(td.InputError, match="tolerance must"):
        model.simulate(1, tolerance=-1)
    with pytest.raises(td.InputError, match="no option but tolerance, not 'method'"):
        model.simulate(1, method="spectral")
