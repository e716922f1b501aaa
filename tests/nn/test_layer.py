import copy
import pickle
import warnings

import gpytorch
import mpmath
import numpy as np
import pytest
import torch
from laws import all_masks, draws_p_value, ensemble_law, given, random_features, seeded
from oracles import gram, matern, rbf, scaled

import torchdpp as td

# Many tests here look at impossible subsets on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:log_prob is -inf")

KERNELS = {"cosine": lambda: None, "gaussian": lambda: rbf(1.5), "matern": lambda: matern(1.5, nu=0.5)}


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def dense(name, features, log_quality):
    features, quality = np.asarray(features), np.exp(np.asarray(log_quality))
    unit = features / np.linalg.norm(features, axis=1, keepdims=True)
    similarity = unit @ unit.T if name == "cosine" else gram(features, features, 1.5, {"matern": 0.5}.get(name))
    return quality[:, None] * similarity * quality


def padded(width, filler=torch.nan):
    """Sets of 5, 3, 1 and 0 items, with the padding scattered."""
    mask = torch.tensor([[1, 1, 1, 1, 1], [0, 1, 1, 0, 1], [0, 0, 0, 1, 0], [0, 0, 0, 0, 0]]).bool()
    features = tensor(random_features(20, width)).reshape(4, 5, width).masked_fill(~mask[..., None], filler)
    return features, tensor(random_features(4, 5, seed=1) / 2).masked_fill(~mask, filler), mask


def padded_law(name, features, log_quality, mask):
    matrix = np.zeros((5, 5))
    matrix[np.ix_(mask, mask)] = dense(name, features[mask], log_quality[mask])
    return ensemble_law(matrix)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("width", "filler"), [(2, torch.nan), (8, 0.0), (8, torch.inf)])
def test_each_set_has_the_law_of_its_real_items(name, width, filler):
    features, log_quality, mask = padded(width, filler)
    dpp = td.nn.DPPLayer(KERNELS[name]())(features, log_quality, mask)
    assert isinstance(dpp, td.LEnsemble)
    laws = np.array([padded_law(name, *row) for row in zip(features, log_quality, mask, strict=True)])
    values = dpp.log_prob(all_masks(5)[:, None]).T.detach()
    np.testing.assert_allclose(values.exp(), laws, atol=1e-12)
    assert (values.isneginf().numpy() == (laws == 0)).all()
    np.testing.assert_allclose(dpp.mean.detach(), laws @ all_masks(5), atol=1e-12)


@pytest.mark.parametrize("name", ["cosine", "gaussian"])
@pytest.mark.parametrize("method", ["auto", "thinning", "sequential"])
def test_draws_follow_the_law_and_hold_no_padding(name, method):
    features, log_quality, mask = padded(3)
    draws = td.nn.DPPLayer(KERNELS[name]())(features, log_quality, mask).sample(
        (400,), method=method, generator=seeded()
    )
    assert not draws[:, ~mask].any()
    for at in range(3):
        assert draws_p_value(draws[:, at], padded_law(name, features[at], log_quality[at], mask[at])) > 1e-4


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("width", "shift"), [(3, 0), (7, 0), (3, 25), (7, 25)])
def test_gradients_match_differences_and_skip_the_padding(name, width, shift):
    features, log_quality, mask = padded(width)
    log_quality[:, 1::2] += shift
    target, layer = mask & torch.tensor([1, 0, 0, 1, 1]).bool(), td.nn.DPPLayer(KERNELS[name]())

    def outputs(features, log_quality):
        dpp = layer(features, log_quality, mask)
        return dpp.log_prob(target), dpp.mean

    inputs = features.requires_grad_(), log_quality.requires_grad_()
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)
    for gradient in torch.autograd.grad(outputs(*inputs)[0].sum(), inputs):
        assert gradient.isfinite().all()
        assert not gradient[~mask].any()


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("width", [3, 7])
@pytest.mark.parametrize("shared", ["nothing", "features", "qualities"])
def test_every_way_to_differentiate_the_cosine_agrees(width, shared):
    torch.manual_seed(0)
    features, log_quality, mask = padded(width, filler=0.5)
    features = features[0] if shared == "features" else features
    log_quality = log_quality[0] if shared == "qualities" else log_quality
    mask = mask[1] if shared == "features" else mask

    def score(features, log_quality):
        dpp = td.nn.DPPLayer()(features, log_quality, mask)
        return dpp.log_prob(mask & (torch.arange(5) < 2)).sum() + td.nn.DiversityLoss()(features, mask)

    inputs = features.clone().requires_grad_(), log_quality.clone().requires_grad_()
    assert torch.autograd.gradcheck(score, inputs, fast_mode=True, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(score, inputs, fast_mode=True)
    functional = torch.func.grad(score, (0, 1))(features, log_quality)
    torch.testing.assert_close(functional, torch.autograd.grad(score(*inputs), inputs))
    torch.testing.assert_close(functional[1:], torch.autograd.grad(score(features, inputs[1]), inputs[1]))


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("level", [0.0, 60.0])
def test_duplicates_and_zero_rows_leave_gradients_finite(name, dtype, level):
    features = torch.tensor([[0.3, 0.7], [0.3, 0.7], [0, 0], [1, -2], [2, 1]], dtype=dtype, requires_grad=True)
    log_quality = torch.full((5,), level, dtype=dtype, requires_grad=True)
    layer = td.nn.DPPLayer(KERNELS[name]())
    dpp = layer(features, log_quality)
    values = dpp.log_prob([[1, 0, 0, 1, 0], [1, 1, 0, 0, 0], [0, 0, 1, 0, 0], [1, 0, 0, 1, 1]])
    assert values.dtype == dtype
    # Under the cosine, a zero row has no direction and three items do not fit in a plane.
    assert values.isfinite().tolist() == [True, False, name != "cosine", name != "cosine"]
    assert not values.isnan().any()
    (values.sum() + dpp.mean.square().sum()).backward()
    for parameter in (features, log_quality, *layer.parameters()):
        assert 0 < parameter.grad.abs().max() < 100


def test_the_cosine_ignores_scale_to_the_precision_of_the_input():
    features, layer = tensor(random_features(4, 3)), td.nn.DPPLayer()
    scales = tensor([[1e-200], [1.0], [1e200], [-3.0]])
    torch.testing.assert_close(layer(features * scales).mean, layer(features).mean)
    assert layer(torch.stack([features[0], 3.7 * features[0]]).float()).log_prob([1, 1]) == -torch.inf


def precise_log_law(name, features, log_quality):
    with mpmath.workdps(700):
        rows = [mpmath.matrix(row) for row in features.tolist()]

        def entry(i, j):
            a, b = rows[i], rows[j]
            cosine = mpmath.fdot(a, b) / mpmath.norm(a) / mpmath.norm(b)
            return cosine if name == "cosine" else mpmath.exp(-(mpmath.norm(a - b) ** 2) / 4.5)

        similarity, weights = [[entry(i, j) for j in range(len(rows))] for i in range(len(rows))], []
        for items in map(np.flatnonzero, all_masks(len(rows))):
            minor = mpmath.det([[similarity[i][j] for j in items] for i in items]) if len(items) else 1
            weights.append((minor > 1e-100) * minor * mpmath.exp(2 * mpmath.fsum(log_quality[i] for i in items)))
        return np.array([float(mpmath.log(weight / sum(weights))) for weight in weights])


@pytest.mark.parametrize(("name", "width"), [("cosine", 3), ("cosine", 7), ("gaussian", 3)])
@pytest.mark.parametrize(
    "log_quality", [[9, 9, 0, 0, -1], [100] * 5, [0, 60, 0.5, 60.5, -1], [0, 299, 120, 300, 1], [-90, 0, 40, -1, 0]]
)
def test_huge_qualities_beside_small_ones_and_duplicates_are_exact(name, width, log_quality):
    features = tensor(random_features(5, width))
    features[3] = features[1]
    dpp, masks = td.nn.DPPLayer(KERNELS[name]())(features, log_quality), all_masks(5)
    logs = precise_log_law(name, features, log_quality)
    law = np.exp(logs)
    np.testing.assert_allclose(dpp.log_prob(masks).detach(), logs, atol=1e-6)
    np.testing.assert_allclose(dpp.mean.detach(), law @ masks, atol=1e-6)
    assert draws_p_value(dpp.sample((300,), generator=seeded()), law) > 1e-4
    for other, event in ((dpp.with_size(2), masks.sum(axis=1) == 2), (dpp.condition(include=[4]), masks[:, 4])):
        within = np.exp(np.where(event, logs - logs[event].max(), -np.inf))
        np.testing.assert_allclose(other.mean.detach(), given(within, event) @ masks, atol=1e-6)


@pytest.mark.parametrize("name", ["cosine", "gaussian"])
@pytest.mark.parametrize("shift", [0, 40])
def test_greedy_picks_are_those_of_brute_force_and_never_padding(name, shift):
    features, log_quality, mask = padded(8)
    dpp = td.nn.DPPLayer(KERNELS[name]())(features, log_quality + shift, mask)
    selection = dpp.greedy(4, pad=True)
    for at, real in enumerate(mask):
        matrix, picks, logs = dense(name, features[at, real], log_quality[at, real]), [], [0]
        for _ in range(min(4, len(matrix))):
            others = [item for item in range(len(matrix)) if item not in picks]
            trials = {item: np.linalg.slogdet(matrix[np.ix_(*[[*picks, item]] * 2)])[1] for item in others}
            picks.append(max(trials, key=trials.get))
            logs.append(trials[picks[-1]])
        missing = 4 - len(picks)
        assert selection.indices[at].tolist() == real.nonzero()[picks, 0].tolist() + [-1] * missing
        np.testing.assert_allclose(selection.gains[at], [*np.diff(logs) + 2 * shift, *[-np.inf] * missing], atol=1e-9)
    with pytest.raises(td.InputError, match=r"\[1\]\) has only 3 items.*pad=True"):
        dpp.greedy(4)


def test_items_without_weight_fill_a_selection_before_padding_could():
    features = tensor([[np.nan, 0], [0, 0], [1, 0], [0, 0], [1, 0], [0, 1], [0, 0]])
    dpp = td.nn.DPPLayer()(features, mask=[0, 0, 1, 1, 1, 1, 1])
    assert dpp.greedy(5).indices.tolist() == [2, 5, 4, 3, 6]
    assert dpp.with_size(2).greedy(5).indices.tolist() == [2, 5, 4, 3, 6]
    conditioned = dpp.condition(include=[5], exclude=[3]).expand([2])
    assert conditioned.greedy(5, pad=True).indices.tolist() == [[5, 2, 4, 6, -1]] * 2


def test_a_log_quality_of_minus_infinity_rules_an_item_out():
    log_quality = tensor([0, -torch.inf, -1e9]).requires_grad_()
    dpp = td.nn.DPPLayer()(torch.eye(3).double(), log_quality)
    assert dpp.mean.tolist() == pytest.approx([0.5, 0, 0])
    dpp.log_prob([1, 0, 0]).backward()
    assert log_quality.grad.tolist() == pytest.approx([1, 0, 0])


@pytest.mark.parametrize("name", ["cosine", "gaussian"])
def test_any_batch_shape_and_broadcasting(name):
    features, log_quality, mask = padded(3, filler=1.0)
    layer = td.nn.DPPLayer(KERNELS[name]())
    flat = layer(features, log_quality, mask).mean
    square = layer(*(value.unflatten(0, (2, 2)) for value in (features, log_quality, mask)))
    torch.testing.assert_close(square.mean.flatten(0, 1), flat)
    torch.testing.assert_close(layer(features[1].numpy(), log_quality[1].tolist(), mask[1].long()).mean, flat[1])
    shared = layer(features[1], log_quality[:, None], mask)
    assert shared.batch_shape == (4, 4)
    torch.testing.assert_close(shared.mean[1, 1], flat[1])
    assert layer(features[:0]).log_prob(mask[:0]).shape == (0,)


def test_a_kernel_that_is_undefined_at_zero_never_sees_padding():
    class Cosine(gpytorch.kernels.Kernel):
        def forward(self, x1, x2, **_):
            return (x1 / x1.norm(dim=-1, keepdim=True)) @ (x2 / x2.norm(dim=-1, keepdim=True)).mT

    inputs = padded(3, filler=0.0)
    torch.testing.assert_close(td.nn.DPPLayer(Cosine())(*inputs).mean, td.nn.DPPLayer()(*inputs).mean)


def test_the_kernels_parameters_are_learned():
    points = 2 * torch.rand(300, 8, 1, generator=seeded())
    subsets = td.nn.DPPLayer(scaled(rbf(0.3), 2.0))(points).sample(generator=seeded(1))
    layer = td.nn.DPPLayer(gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel()))
    optimizer = torch.optim.LBFGS(layer.parameters(), max_iter=12, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = -layer(points).log_prob(subsets).mean()
        loss.backward()
        return loss

    optimizer.step(closure)
    assert layer.kernel.base_kernel.lengthscale.item() == pytest.approx(0.3, rel=0.15)
    assert layer.kernel.outputscale.item() == pytest.approx(2.0, rel=0.25)


def test_copies_state_and_dtypes():
    inputs, layer = padded(3), td.nn.DPPLayer(rbf(1.5))
    expected, loaded = layer(*inputs).mean, td.nn.DPPLayer(rbf(0.1))
    loaded.load_state_dict(layer.state_dict())
    for twin in (
        loaded,
        copy.deepcopy(layer),
        pickle.loads(pickle.dumps(layer)),
        copy.deepcopy(layer).to(torch.float32),
    ):
        torch.testing.assert_close(twin(*inputs).mean, expected, atol=1e-6, rtol=0)
    with torch.inference_mode():
        torch.testing.assert_close(pickle.loads(pickle.dumps(layer(*inputs))).mean, expected)
    assert not td.nn.DPPLayer().state_dict()


def test_a_distribution_keeps_its_own_mask():
    mask = torch.tensor([True, False, True])
    dpp = td.nn.DPPLayer()(torch.eye(3), mask=mask)
    mask.logical_not_()
    assert dpp.greedy(2).indices.tolist() == [0, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"features": torch.ones(3)}, r"shape \(..., N, D\)"),
        ({"features": torch.ones(2, 0, 3)}, "above 0"),
        ({"features": torch.ones(3, 2) * 1j}, "real numbers"),
        ({"features": [[1, 2], [3, np.nan], [5, 6]]}, r"padding must be finite, but has nan at \[1, 1\]"),
        ({"log_quality": torch.zeros(2, 3, 1)}, r"log_quality must have shape \(..., 3\)"),
        ({"log_quality": torch.zeros(4, 3)}, "log_quality must have one entry for each item"),
        ({"log_quality": [0, np.nan, 0]}, r"has nan at \[0, 1\]"),
        ({"log_quality": [0, 0, 301]}, "at most 300"),
        ({"log_quality": [True, True, False]}, "mask="),
        ({"mask": [True, False]}, r"mask must have shape \(..., 3\)"),
        ({"mask": [0, 0, -np.inf]}, r"only true and false, or 1 and 0, but has -inf at \[2\]"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(td.InputError, match=message):
        td.nn.DPPLayer()(**{"features": torch.ones(2, 3, 2), **arguments})


def test_bad_kernels_are_refused():
    features = tensor(random_features(12, 3))
    with pytest.raises(td.InputError, match="Kernel or None"):
        td.nn.DPPLayer("rbf")
    with pytest.raises(td.InputError, match="ard_num_dims=2"):
        td.nn.DPPLayer(rbf([1.0, 2.0]))(features)
    with pytest.raises(td.InputError, match="not positive semidefinite"):
        td.nn.DPPLayer(gpytorch.kernels.CosineKernel())(features)
    with pytest.raises(td.InputError, match="diagonal of L must be at most"):
        td.nn.DPPLayer(scaled(rbf(1.0), 1e200))(features, [290] * 12)


@pytest.mark.parametrize(
    ("subset", "size", "cause"),
    [
        ([0, 0, 0, 0, 1], None, "holds padding"),
        ([1, 1, 0, 1, 0], None, "more items than the features have columns, 2"),
        ([1, 0, 1, 0, 0], None, "duplicates"),
        ([1, 1, 0, 0, 0], 1, "another size"),
    ],
)
@pytest.mark.parametrize("dtype", [None, torch.float32], ids=str)
def test_an_impossible_subset_is_explained_in_training_alone(subset, size, cause, dtype):
    features = torch.tensor([[1.0, 0], [0, 1], [2, 0], [1, 1], [1, 2]], requires_grad=True)
    dpp = td.nn.DPPLayer(dtype=dtype)(features, mask=[1, 1, 1, 1, 0])
    dpp = dpp if size is None else dpp.with_size(size)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        dpp.log_prob(subset)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert dpp.log_prob([1, 0, 0, 0, 0]).isfinite()
        with torch.no_grad():
            assert dpp.log_prob(subset) == -torch.inf


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda x: td.nn.DPPLayer()([x, x[:2]]), "mask="),
        (lambda x: td.select([x.numpy(), x[:2].numpy()], 1), "mask="),
        (lambda x: td.nn.DPPLayer()(x).log_prob([[0, 2], [1]]), "0/1 masks"),
        (lambda x: td.DPPBatchSampler(torch.utils.data.TensorDataset(x, x[:, 0]), 2), "not a Dataset"),
        (lambda x: td.select(x, x[:, 0], 2), "scores come after"),
        (lambda x: td.select(x, 5), "pad=True"),
    ],
)
def test_natural_first_tries_are_shown_the_way(call, hint):
    with pytest.raises(ValueError, match=hint):
        call(torch.eye(4))
