"""Ordinary inputs at the edge of what floating point can hold, and inputs that are wrong."""

import math
import pickle

import gpytorch
import numpy as np
import pytest
import scipy.stats
import torch
from laws import all_masks, draws_p_value, random_features, seeded, with_spectrum

import torchdpp as td

METHODS = ["auto", "spectral", "rejection", "sequential", "thinning"]
DTYPES = [torch.float32, torch.float64]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("scale", [1e-30, 1e-8, 1e8, 1e30])
def test_a_multiple_of_the_identity_gives_uniform_subsets(scale, dtype, method):
    dpp = td.FixedSizeDPP(scale * torch.eye(100, dtype=dtype), 50)
    draws = dpp.sample((60,), method=method, generator=seeded())
    assert (draws.sum(1) == 50).all()
    assert 1e-4 < scipy.stats.chi2.sf(((draws.sum(0) - 30) ** 2 / 15).sum(), 99) < 1 - 1e-4
    np.testing.assert_allclose(dpp.log_prob(draws), -math.log(math.comb(100, 50)), rtol=1e-6)
    np.testing.assert_allclose(dpp.mean, 0.5, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_ill_conditioned_features_at_their_rank(dtype, method):
    left, right = np.linalg.qr(random_features(40, 10))[0], np.linalg.qr(random_features(10, 10, 1))[0]
    dpp = td.LEnsemble.from_features(torch.tensor(left * np.logspace(0, -6, 10) @ right, dtype=dtype)).with_size(10)
    draws = dpp.sample_indices(50, method=method, generator=seeded())
    assert {len(draw.unique()) for draw in draws} == {10}
    np.testing.assert_allclose(dpp.mean, (left**2).sum(1), atol=1e-9 if dtype == torch.float64 else 0.01)


@pytest.mark.parametrize("seed", range(5))
def test_a_float32_gram_matrix_has_the_rank_of_its_features(seed):
    features = torch.randn(50, 5, generator=seeded(seed))
    dpp = td.LEnsemble(features @ features.T)
    exact = td.LEnsemble.from_features(features.double())
    for size in (3, 5):
        draws = dpp.with_size(size).sample((20,), generator=seeded())
        np.testing.assert_allclose(
            dpp.with_size(size).log_prob(draws), exact.with_size(size).log_prob(draws), atol=0.01
        )
    with pytest.raises(ValueError, match="above the kernel's rank, 5"):
        dpp.with_size(6)
    with pytest.raises(ValueError, match="above the kernel's rank, 5"):
        dpp.condition(include=range(5)).with_size(6)


@pytest.mark.parametrize("method", METHODS)
def test_items_of_very_different_quality(method):
    quality = np.array([1e9, 1e-2, 1e-2, 2e-2])
    dpp = td.FixedSizeDPP(quality[:, None] * (np.eye(4) + 0.5) * quality, 2)
    law = np.zeros(16)
    law[[3, 5, 9]] = [1 / 6, 1 / 6, 2 / 3]
    np.testing.assert_allclose(dpp.log_prob(all_masks(4)).exp(), law, atol=1e-6)
    assert draws_p_value(dpp.sample((500,), method=method, generator=seeded()), law) > 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_an_eigenvalue_of_one_at_a_fixed_size(method):
    dpp = td.MarginalDPP(torch.diag(torch.tensor([1, 0.5, 0.5]))).with_size(2)
    law = np.array([0, 0, 0, 0.5, 0, 0.5, 0, 0])
    assert draws_p_value(dpp.sample((1000,), method=method, generator=seeded()), law) > 1e-4
    np.testing.assert_allclose(dpp.log_prob(all_masks(3)).exp(), law, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_draws_that_are_certain(method):
    for dpp, expected in [
        (td.FixedSizeDPP(torch.eye(3), 0), []),
        (td.MarginalDPP(torch.eye(3) / 2).with_size(0), []),
        (td.LEnsemble(torch.zeros(3, 3)), []),
        (td.LEnsemble.from_features(torch.zeros(3, 2)).with_size(0), []),
        (td.FixedSizeDPP(torch.eye(3), 3), [0, 1, 2]),
        (td.MarginalDPP(torch.eye(3)), [0, 1, 2]),
        (td.LEnsemble(1e300 * np.eye(3)), [0, 1, 2]),
    ]:
        assert [draw.tolist() for draw in dpp.sample_indices(5, method=method, generator=seeded())] == [expected] * 5
        assert dpp.log_prob([item in expected for item in range(3)]).item() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_huge_kernel_of_low_rank(method):
    features = 1e10 * random_features(140, 3)
    draws = td.LEnsemble(features @ features.T).sample((20,), method=method, generator=seeded())
    assert (draws.sum(1) == 3).all()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", ["dense", "features", "padded features", "marginal"])
def test_a_subset_above_the_rank_is_impossible_and_harms_no_other(kind, dtype):
    features = torch.randn(30, 8, 3, generator=seeded(), dtype=dtype, requires_grad=True)
    matrix = features @ features.mT
    dpp = {
        "dense": lambda: td.LEnsemble(matrix),
        "features": lambda: td.LEnsemble.from_features(features),
        "padded features": lambda: td.LEnsemble.from_features(torch.cat([features, -features], -1)),
        "marginal": lambda: td.MarginalDPP(matrix / 50),
    }[kind]()
    values = dpp.log_prob((torch.arange(8) < torch.tensor([2, 4, 8, 0])[:, None])[:, None])
    assert values[1:3].isneginf().all() and values[[0, 3]].isfinite().all()
    (whole,) = torch.autograd.grad(values.sum(), features, retain_graph=True)
    torch.testing.assert_close(whole, torch.autograd.grad(values[[0, 3]].sum(), features)[0])
    assert whole.abs().sum() > 0


@pytest.mark.parametrize("method", METHODS)
def test_autocast_changes_nothing(method):
    features = torch.randn(20, 6, generator=seeded())
    matrix = features @ features.T

    def answers():
        results = []
        for dpp in (td.LEnsemble(matrix), td.LEnsemble.from_features(features), td.MarginalDPP(matrix / 99)):
            for each in (dpp.with_expected_size(3), dpp.condition(include=[0]).with_size(3)):
                draws = each.sample((3,), method=method, generator=seeded())
                results += [draws, each.log_prob(draws), each.mean, each.marginal_log_prob([1], [2])]
        return results

    with torch.autocast("cpu", torch.bfloat16):
        inside = answers()
    torch.testing.assert_close(inside, answers(), rtol=0, atol=0)


@pytest.mark.parametrize("method", METHODS)
def test_a_float32_kernel_near_its_rank_has_one_law(method):
    points = torch.rand(150, 2, generator=seeded())
    dpp = td.LEnsemble(
        torch.exp(-(torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist") ** 2) / 0.18)
    )
    features = torch.randn(150, 5, generator=seeded())
    for each, size in [
        (dpp.with_size(55), 55),
        (dpp.with_expected_size(55), 55),
        (td.LEnsemble(1e5 * (features @ features.T)), 5),
    ]:
        draws = each.sample((40,), method=method, generator=seeded())
        assert each.log_prob(draws).isfinite().all()
        assert each.expected_size().item() == pytest.approx(size, abs=1e-3)
        assert draws.sum(1).mean().item() == pytest.approx(size, abs=0.8)


def test_kernels_that_lost_digits_in_the_making_are_accepted():
    features, points = torch.randn(200, 64, generator=seeded()), torch.rand(100, 1, generator=seeded())
    dpp = td.LEnsemble(features @ features.T)
    torch.testing.assert_close(td.MarginalDPP(dpp.marginal_kernel()).mean, dpp.mean, atol=1e-4, rtol=0)
    exact = torch.exp(-(((points - points.T).double() * 20 / math.log(2)) ** 2) / 2)
    lazy = gpytorch.kernels.RBFKernel()(20 * points)
    torch.testing.assert_close(td.LEnsemble(lazy).mean.double(), td.LEnsemble(exact).mean, atol=1e-3, rtol=0)


def test_a_small_item_beside_a_huge_one():
    draws = td.LEnsemble.from_features(torch.diag(torch.tensor([1e7, 1, 1]))).sample((1000,), generator=seeded())
    assert draws_p_value(draws, np.array([0, 1, 0, 1, 0, 1, 0, 1]) / 4) > 1e-4


def test_the_input_is_untouched_and_the_distribution_pickles():
    matrix = torch.tensor(with_spectrum([0.9, 0.5, 0.1], is_complex=True)).conj()
    before = matrix.clone()
    for dpp in (td.LEnsemble(matrix), td.MarginalDPP(matrix)):
        draws = [dpp.sample((9,), method=method, generator=seeded()) for method in METHODS]
        twin = pickle.loads(pickle.dumps(dpp))
        assert torch.equal(twin.sample((9,), method=METHODS[-1], generator=seeded()), draws[-1])
    assert torch.equal(matrix, before)


def changed(matrix, index, value):
    matrix[index] = value
    return matrix


EYE, RANK_2 = td.LEnsemble(torch.eye(3)), td.LEnsemble.from_features(random_features(5, 2))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: td.LEnsemble(changed(torch.eye(700), (301, 698), 0.01)), r"not Hermitian.*L\[698, 301\]"),
        (lambda: td.LEnsemble(1e-20 * np.array([[1, 0.5], [0.4, 1]])), "not Hermitian"),
        (lambda: td.LEnsemble([[1, 0.5j], [0.5j, 1]]), "not Hermitian"),
        (lambda: td.LEnsemble([[1 + 1j]]), "not Hermitian"),
        (lambda: td.LEnsemble(with_spectrum([1, 1, -1e-6])), "not positive semidefinite"),
        (lambda: td.LEnsemble(np.diag([1e8, -1e-3])), "not positive semidefinite"),
        (lambda: td.FixedSizeDPP(np.stack([np.eye(2), -np.eye(2)]), 1), r"batch member \[1\]\) is not positive"),
        (lambda: td.LEnsemble(torch.diag(torch.tensor([1e6, 1, -0.5]))), "not positive semidefinite"),
        (lambda: td.MarginalDPP(with_spectrum([0.5, -1e-6])), "not positive semidefinite"),
        (lambda: td.MarginalDPP(with_spectrum([1 + 1e-6, 0.2, 0])), "eigenvalue above 1"),
        (lambda: td.LEnsemble(changed(torch.eye(3), (0, 2), torch.nan)), r"finite, but has nan at \[0, 2\]"),
        (lambda: td.LEnsemble.from_features([[1, np.inf]]), "finite"),
        (lambda: td.LEnsemble([[np.nan]], validate_args=False).sample(), "finite"),
        (lambda: td.LEnsemble(torch.ones(2, 3)), r"shape \(..., N, N\)"),
        (lambda: td.FixedSizeDPP(torch.eye(3), 4), "size 4 is above the kernel's rank, 3"),
        (lambda: RANK_2.with_size(3), "above the kernel's rank, 2"),
        (lambda: RANK_2.with_expected_size(2.01), "expected size 2.01 is above"),
        (lambda: EYE.with_expected_size(-1), "below the fewest"),
        (lambda: EYE.with_size(1.5), "whole number"),
        (lambda: EYE.condition(include=[0, 1]).with_size(1), "below the fewest"),
        (lambda: td.MarginalDPP(torch.eye(2)).with_size(1), "below the fewest"),
        (lambda: RANK_2.condition(include=[0, 1, 2]), "probability zero"),
        (lambda: RANK_2.condition(include=[0, 1]).condition(include=[2]), "probability zero"),
        (lambda: EYE.condition(include=[0], exclude=[0]), "probability zero"),
        (lambda: EYE.condition(include=[3]), "run from 0 to 2"),
        (lambda: EYE.marginal_log_prob(exclude=[0.5]), "whole item indices"),
        (lambda: td.MarginalDPP(torch.eye(2)).likelihood_kernel(), "eigenvalue of 1"),
        (lambda: EYE.log_prob([0, 1, 2]), "0 and 1 only"),
        (lambda: EYE.log_prob([0, 1]), r"shape \(..., 3\)"),
        (lambda: EYE.expand((2,)).log_prob(torch.ones(3, 3)), "broadcast"),
        (lambda: EYE.expand((2,)).expand((3,)), "cannot expand"),
        (lambda: EYE.sample(method="fast"), "method must be"),
        (lambda: EYE.sample(5), "must be a tuple"),
        (lambda: EYE.sample(generator=0), "torch.Generator"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
