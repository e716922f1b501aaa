import numpy as np
import pytest
import torch
from laws import all_masks, ensemble_law, marginal_law, random_features, seeded, with_spectrum

import torchdpp as td

MASKS = all_masks(6)
EVENTS = [([], []), ([1], []), ([], [1]), ([0, 3], [2]), ([2], [0, 4, 5]), ([0, 1, 2, 3, 5], []), ([], range(6))]


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-12)


def test_probabilities_and_moments(case):
    dpp, law = case
    close(dpp.log_prob(MASKS).exp(), law)
    close(dpp.mean, law @ MASKS)
    close(dpp.variance, law @ MASKS - (law @ MASKS) ** 2)
    close(dpp.expected_size(), law @ MASKS.sum(1))
    close(dpp.size_probabilities(), np.bincount(MASKS.sum(1), law))


@pytest.mark.parametrize(("include", "exclude"), EVENTS)
def test_marginals_and_conditioning(case, include, exclude):
    dpp, law = case
    event = MASKS[:, include].all(1) & ~MASKS[:, exclude].any(1)
    probability = dpp.marginal_log_prob(include=include, exclude=exclude).exp()
    close(probability, law @ event)
    if law @ event > 1e-6:
        conditioned = dpp.condition(include=include, exclude=exclude)
        np.testing.assert_allclose(conditioned.log_prob(MASKS).exp(), law * event / (law @ event), atol=1e-8)
    elif probability < 1e-18:
        assert probability == 0
        with pytest.raises(ValueError, match="probability zero"):
            dpp.condition(include=include, exclude=exclude)


@pytest.mark.parametrize("rank", [4, 9])
def test_conversions(rank, is_complex):
    features = random_features(6, rank, 0, is_complex)
    matrix = features @ features.conj().T
    for dpp in (td.LEnsemble(matrix), td.LEnsemble.from_features(features)):
        close(marginal_law(dpp.marginal_kernel()), ensemble_law(matrix))
        close(td.MarginalDPP(dpp.marginal_kernel()).likelihood_kernel(), matrix)
        close(dpp.likelihood_kernel(), matrix)
        conditioned = dpp.condition(include=[2])
        close(marginal_law(conditioned.marginal_kernel()), conditioned.log_prob(MASKS).exp())


@pytest.mark.parametrize("size", [2.2, 3, 3.9])
def test_a_new_expected_size_only_reweights_the_sizes(size, is_complex):
    features = random_features(6, 4, 0, is_complex)
    for dpp in (
        td.LEnsemble(features @ features.conj().T),
        td.LEnsemble.from_features(features).condition(include=[0]),
        td.MarginalDPP(with_spectrum([1, 1, 0.6, 0.3, 0, 0], is_complex=is_complex)),
    ):
        resized = dpp.with_expected_size(size)
        assert type(resized) is type(dpp)
        close(resized.log_prob(MASKS).exp() @ torch.tensor(MASKS.sum(1)).double(), size)
        possible = dpp.log_prob(MASKS).isfinite()
        ratio, sizes = (resized.log_prob(MASKS) - dpp.log_prob(MASKS))[possible], MASKS.sum(1)[possible]
        np.testing.assert_allclose(np.polyval(np.polyfit(sizes, ratio, 1), sizes), ratio, atol=1e-8)


def test_an_expected_size_at_the_rank_is_the_projection():
    dpp = td.LEnsemble.from_features(random_features(6, 4))
    close(dpp.with_expected_size(4).log_prob(MASKS).exp(), dpp.with_size(4).log_prob(MASKS).exp())


def marginal_of(features):
    matrix = features @ features.mH
    return torch.linalg.solve(torch.eye(len(matrix)) + matrix, matrix)


BUILDERS = {
    "dense": lambda features: td.LEnsemble(features @ features.mH),
    "features": td.LEnsemble.from_features,
    "marginal": lambda features: td.MarginalDPP(marginal_of(features)),
}
CHANGES = {
    "plain": lambda dpp: dpp,
    "size": lambda dpp: dpp.with_size(2),
    "expected size": lambda dpp: dpp.with_expected_size(1.5),
    "given": lambda dpp: dpp.condition(include=[0], exclude=[3]),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("kind", BUILDERS)
@pytest.mark.parametrize("start", ["real", "complex", "wide", "tied"])
def test_gradcheck(kind, change, start):
    features = np.eye(4) if start == "tied" else random_features(4, 5 if start == "wide" else 3, 0, start == "complex")

    def evaluate(features):
        dpp = CHANGES[change](BUILDERS[kind](features))
        parts = dpp.log_prob([[1, 0, 1, 0], [1, 1, 0, 0]]), dpp.mean, dpp.size_probabilities()
        return torch.cat([*parts, dpp.expected_size()[None], dpp.marginal_log_prob([1], [2])[None]])

    torch.manual_seed(0)
    assert torch.autograd.gradcheck(evaluate, torch.tensor(features, requires_grad=True), fast_mode=True)


def test_the_gradient_of_the_mean_at_the_identity():
    matrix = torch.eye(5, dtype=torch.float64, requires_grad=True)
    td.LEnsemble(matrix).mean[0].backward()
    close(matrix.grad, np.diag([0.25, 0, 0, 0, 0]))
    (gradient,) = torch.autograd.grad(td.FixedSizeDPP(matrix, 2).mean[0], matrix)
    # The covariances of two items drawn uniformly from five.
    close(gradient, np.diag([0.24, -0.06, -0.06, -0.06, -0.06]))


@pytest.mark.parametrize("kind", BUILDERS)
@pytest.mark.parametrize("size", [None, 2])
def test_batches_follow_the_contract(kind, size):
    def make(features):
        if kind == "marginal" and features.ndim > 2:
            dpp = td.MarginalDPP(
                torch.stack([marginal_of(each) for each in features.flatten(0, 1)]).unflatten(0, (2, 1))
            )
        else:
            dpp = BUILDERS[kind](features)
        dpp = dpp.condition(exclude=[5]).with_expected_size(2.5)
        return dpp if size is None else dpp.with_size(size)

    features = torch.tensor(random_features(12, 4)).view(2, 1, 6, 4)
    batch = make(features).expand((4, 2, 3))
    assert (batch.batch_shape, batch.event_shape, batch.mean.shape) == ((4, 2, 3), (6,), (4, 2, 3, 6))
    draws = batch.sample((100,), generator=seeded())
    assert draws.shape == (100, 4, 2, 3, 6) and batch.support.check(draws).all()
    nested = batch.sample_indices(100, generator=seeded())
    assert nested[7][3][1][2].tolist() == draws[7, 3, 1, 2].nonzero().flatten().tolist()
    for member in range(2):
        alone = make(features[member, 0])
        close(batch.log_prob(draws)[:, :, member], alone.log_prob(draws[:, :, member]))
        close(batch.marginal_log_prob([0], [1])[1, member, 2], alone.marginal_log_prob([0], [1]))
        close(batch.size_probabilities()[0, member, 0], alone.size_probabilities())
        np.testing.assert_allclose(draws[:, :, member].mean(dim=(0, 1, 2)), alone.mean, atol=0.06)
    assert batch.sample((0,)).shape == (0, 4, 2, 3, 6) and batch.log_prob(draws[:0]).shape == (0, 4, 2, 3)
    assert torch.distributions.Independent(batch, 2).log_prob(draws).shape == (100, 4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
def test_results_have_the_inputs_precision(dtype):
    dpp = td.LEnsemble(torch.eye(3, dtype=dtype)).with_expected_size(1)
    values = dpp.sample(generator=seeded()), dpp.mean, dpp.log_prob([1, 0, 0]), dpp.with_size(1).expected_size()
    assert {value.dtype for value in values} == {dtype.to_real()}
    assert dpp.marginal_kernel().dtype == dtype


def test_a_distribution_keeps_the_parameters_that_it_was_made_from():
    matrix = torch.eye(3, dtype=torch.float64, requires_grad=True)
    dpp = td.FixedSizeDPP(matrix, 1)
    for _ in range(2):
        dpp.log_prob([1, 0, 0]).backward()
    matrix.data[1:] = 0
    close(dpp.log_prob([1, 0, 0]).detach(), -np.log(3))


def test_another_change_in_place_is_refused():
    matrix = torch.eye(3, dtype=torch.float64)
    dpp = td.FixedSizeDPP(matrix, 3)
    matrix[2, 2] = 0
    with pytest.raises(ValueError, match="changed in place"):
        dpp.sample()


@pytest.mark.parametrize("kind", BUILDERS)
def test_second_derivatives_are_right_or_refused(kind):
    features = torch.tensor(random_features(4, 3), requires_grad=True)
    torch.manual_seed(0)
    assert torch.autograd.gradgradcheck(lambda x: BUILDERS[kind](x).log_prob([1, 0, 1, 0]), features, fast_mode=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda x: BUILDERS[kind](x).with_size(2).log_prob([1, 0, 1, 0]), features)


def test_excluded_items_stay_excluded_under_a_new_expected_size():
    dpp = td.MarginalDPP(with_spectrum([0.9, 0.8, 0.5, 0.4, 0.2])).condition(exclude=[2]).with_expected_size(2)
    assert dpp.marginal_log_prob(include=[2]) == -torch.inf


@pytest.mark.parametrize("include", [2, np.int64(2), torch.tensor(2), {2}, (2, 2), torch.tensor([2])])
def test_items_come_in_any_container(include):
    assert td.LEnsemble(torch.eye(3)).condition(include=include).mean.tolist() == [0.5, 0.5, 1]


def test_an_expected_size_for_each_kernel():
    dpp = td.LEnsemble.from_features(random_features(36, 4).reshape(2, 3, 6, 4))
    close(dpp.with_expected_size([1, 2, 3]).expected_size(), [[1, 2, 3]] * 2)
