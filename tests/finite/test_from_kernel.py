"""DPPs from a kernel function: small ones, the chains, the low-rank factor, and what is refused."""

import _thread
import copy
import pickle
import threading
import time
import tracemalloc

import numpy as np
import pytest
import torch
from gpytorch import kernels
from laws import all_masks, draws_p_value, ensemble_law, given, seeded
from oracles import gram, matern, rbf, scaled, with_lengthscale

import torchdpp as td
from torchdpp.finite.matrix_free import items, planner
from torchdpp.finite.matrix_free.factor import size_ratio
from torchdpp.sampling.finite import chains

slow = pytest.mark.slow
FEATURES = np.random.default_rng(0).normal(size=(6, 4))
FEATURES[5] = FEATURES[4]
LOG_QUALITY = np.array([0.3, -0.4, 0.0, 0.6, -0.2, 0.1])
MASKS = all_masks(6)


def with_ard(kernel):
    kernel.double().lengthscale = torch.linspace(1, 3, kernel.ard_num_dims).double()
    return kernel


KERNELS = {
    "gaussian": lambda: scaled(with_ard(kernels.RBFKernel(ard_num_dims=4)), 1.5),
    "two_gaussians": lambda: rbf(3.0) * with_lengthscale(kernels.RBFKernel(active_dims=[1, 3]), 2.0),
    "matern_1": lambda: matern(3.0, 0.5),
    "matern_3": lambda: scaled(with_ard(kernels.MaternKernel(1.5, ard_num_dims=2, active_dims=[2, 0])), 2.0),
    "matern_5": lambda: matern(2.0),
    "rational_quadratic": lambda: with_ard(kernels.RQKernel(ard_num_dims=4)),
    "linear": lambda: scaled(kernels.LinearKernel(), 0.7),
    "cosine": lambda: None,
    "batched": lambda: (rbf(2.0) + scaled(kernels.PolynomialKernel(2), 0.05)).double(),
}


def matrix_of(kernel, features=FEATURES, log_quality=LOG_QUALITY):
    if kernel is None:
        similarity = (unit := features / np.linalg.norm(features, axis=1, keepdims=True)) @ unit.T
    else:
        similarity = kernel(torch.from_numpy(features)).to_dense().detach().numpy()
    return similarity * np.exp(log_quality + log_quality[:, None])


def as_masks(draws, count=6):
    return np.array([np.isin(range(count), draw) for draw in draws])


def cloud(count, dim, seed=0):
    return np.random.default_rng(seed).normal(size=(count, dim))


@pytest.fixture
def only_chains(monkeypatch):
    """A few items are treated as many would be."""
    monkeypatch.setattr(items, "MOST_EXACT", 0)
    monkeypatch.setattr(planner.KernelLaw, "_exact_work", lambda *_: np.inf)
    monkeypatch.setattr(planner.KernelLaw, "_low_rank", lambda *_: None)


@pytest.mark.parametrize("name", KERNELS)
def test_few_items_are_exact_and_the_chain_sees_the_same_kernel(name):
    kernel = KERNELS[name]()
    dpp, matrix = td.LEnsemble.from_kernel(kernel, FEATURES, LOG_QUALITY), matrix_of(kernel)
    assert dpp.tolerance == 0
    np.testing.assert_allclose(dpp.likelihood_kernel().detach(), matrix, atol=1e-7)
    rows = items.KernelItems(kernel, FEATURES, LOG_QUALITY)
    assert (rows.formula[0] == "table") == (name == "batched")
    empty, proposals = (np.empty(0, np.int64), np.empty((0, 0))), chains.Proposals(np.exp(rows.log_weights))
    chain = chains.Chain(rows, proposals, *empty, 0, np.random.default_rng(0))
    list(chain.walk(4, 20))
    assert chain.log_det() == pytest.approx(np.linalg.slogdet(matrix[np.ix_(chain.members, chain.members)])[1])


def test_few_items_have_gradients():
    kernel, quality = rbf(2.0), torch.tensor(LOG_QUALITY, requires_grad=True)
    mask, inputs = torch.tensor([1, 0, 1, 0, 0, 1]), (kernel.raw_lengthscale, quality)
    matrix = kernel(torch.from_numpy(FEATURES)).to_dense() * (quality + quality[:, None]).exp()
    direct = matrix[mask == 1][:, mask == 1].logdet() - (matrix + torch.eye(6)).logdet()
    found = torch.autograd.grad(td.LEnsemble.from_kernel(kernel, FEATURES, quality).log_prob(mask), inputs)
    torch.testing.assert_close(found, torch.autograd.grad(direct, inputs))


@pytest.mark.parametrize(
    ("name", "count", "size", "conditioned"),
    [
        ("gaussian", 600, None, False),
        ("gaussian", 600, 3, False),
        ("gaussian", 600, None, True),
        ("matern_5", 600, 3, True),
        ("batched", 150, 3, True),
        pytest.param("cosine", 1500, 3, False, marks=slow),
        pytest.param("rational_quadratic", 1500, None, False, marks=slow),
        pytest.param("batched", 600, None, False, marks=slow),
        pytest.param("batched", 600, 3, False, marks=slow),
        pytest.param("batched", 600, None, True, marks=slow),
    ],
)
def test_the_chains_have_the_law_of_enumeration(only_chains, name, count, size, conditioned):
    kernel = KERNELS[name]()
    dpp, event = td.LEnsemble.from_kernel(kernel, FEATURES, LOG_QUALITY, 1e-3), np.ones(64, bool)
    if size is not None:
        dpp, event = dpp.with_size(size), MASKS.sum(axis=1) == size
    if conditioned:
        dpp, event = dpp.condition(include=[1], exclude=[2]), event & MASKS[:, 1] & ~MASKS[:, 2]
    masks = dpp.sample((count,), generator=seeded()).numpy()
    assert draws_p_value(masks, given(ensemble_law(matrix_of(kernel)), event)) > 1e-3
    assert draws_p_value(masks, given(ensemble_law(matrix_of(kernel, FEATURES, -LOG_QUALITY)), event)) < 1e-3


@pytest.mark.parametrize("size", [None, 3])
@pytest.mark.parametrize("name", ["gaussian", pytest.param("batched", marks=slow)])
def test_many_copies_of_a_few_items_have_their_law(name, size):
    # Copies exclude each other, so a thousand with a thousandth of the weight stand for one item. One is heavy.
    kernel, kinds = KERNELS[name](), np.r_[0, np.arange(12_000) % 4 + 1]
    log_quality = LOG_QUALITY[kinds] - np.log(np.bincount(kinds))[kinds] / 2
    with td.memory_limit(1e-3):
        dpp = td.LEnsemble.from_kernel(kernel, FEATURES[kinds], log_quality, 1e-3)
        draws = (dpp if size is None else dpp.with_size(size)).sample_indices(400, generator=seeded())
    assert all(len(set(kinds[draw.numpy()])) == len(draw) for draw in draws)
    law = ensemble_law(matrix_of(kernel, FEATURES[:5], LOG_QUALITY[:5]))
    law = law if size is None else given(law, all_masks(5).sum(axis=1) == size)
    assert draws_p_value(as_masks([kinds[draw.numpy()] for draw in draws], 5), law) > 1e-3


@pytest.mark.parametrize("size", [None, 11])
def test_a_smooth_kernel_takes_a_factor_within_the_tolerance(monkeypatch, size):
    monkeypatch.setattr(items, "MOST_EXACT", 0)
    places, log_quality = np.linspace(0, 1, 500)[:, None], np.linspace(2, 3, 500)
    exact = td.LEnsemble(gram(places, places, 0.2) * np.exp(log_quality + log_quality[:, None]))
    dpp = td.LEnsemble.from_kernel(rbf(0.2), places, log_quality, 1e-4)
    dpp, exact = (each.condition([100], [0, 1]) for each in (dpp, exact))
    dpp, exact = (each if size is None else each.with_size(size) for each in (dpp, exact))
    factor = dpp._law._route(100)
    assert factor._form.matrix.shape[1] < 30
    np.testing.assert_allclose(factor.mean.numpy() + np.eye(500)[100], exact.mean, atol=1e-4)
    masks = dpp.sample((100,), generator=seeded())
    assert masks[:, 100].all() and exact.log_prob(masks).isfinite().all()


def test_the_bound_on_a_factor_holds_at_a_fixed_size():
    nearest = 0.0
    for seed in range(20):
        kept, lost, size = cloud(6, 4, seed), 0.1 * cloud(6, 3, seed + 100), 1 + seed % 4
        laws = (ensemble_law(kept @ kept.T + share * lost @ lost.T) for share in (0, 1))
        distance = np.abs(np.subtract(*(given(law, MASKS.sum(axis=1) == size) for law in laws))).sum() / 2
        bound = -np.expm1(-np.square(lost).sum() * size_ratio(np.linalg.eigvalsh(kept.T @ kept), size))
        assert distance <= bound
        nearest = max(nearest, distance / bound)
    assert nearest > 0.2


@pytest.mark.parametrize(
    ("lengthscale", "spread", "mean"),
    [(2.0, 0, 20), (2.0, 0, 0.3), (5.0, 1, 8.5), (1.0, 8, 12), pytest.param(4.0, 0, 60, marks=slow)],
)
def test_the_chain_finds_the_scale_for_a_mean_size(only_chains, lengthscale, spread, mean):
    features, log_quality = cloud(400, 6), spread * cloud(400, 1, 1)[:, 0]
    dpp = td.LEnsemble.from_kernel(rbf(lengthscale), features, log_quality).condition(exclude=[0])
    dpp = dpp.with_expected_size(mean)
    log_quality = log_quality[1:] + dpp._law.log_scale / 2
    matrix = gram(features[1:], features[1:], lengthscale) * np.exp(log_quality + log_quality[:, None])
    reached = 399 - np.linalg.inv(np.eye(399) + matrix).trace()
    assert reached == pytest.approx(mean, rel=0.015) and dpp.expected_size().item() == pytest.approx(reached)


def test_a_factor_gives_the_scale_exactly_and_the_limits_are_fixed_sizes():
    places = np.repeat(np.arange(8.0), 400)
    dpp = td.LEnsemble.from_kernel(rbf(3.0), places, tolerance=1e-4)
    scale = 400 * np.exp(dpp.with_expected_size(7.5)._law.log_scale)
    values = scale * np.linalg.eigvalsh(gram(places[::400, None], places[::400, None], 3.0))
    assert (values / (1 + values)).sum() == pytest.approx(7.5, abs=1e-5)
    assert sorted(places[dpp.with_expected_size(8).sample_indices()[0]]) == list(range(8))
    assert dpp.condition([5]).with_expected_size(1).sample_indices()[0].tolist() == [5]


def test_a_few_huge_qualities_do_not_stall_the_chain():
    log_quality = np.r_[np.full(5, 100.0), np.zeros(20_000 - 6), -np.inf]
    dpp = td.LEnsemble.from_kernel(rbf(1.0), cloud(20_000, 10), log_quality)
    for draw in [
        *dpp.with_size(12).sample_indices(3, generator=seeded()),
        *dpp.with_expected_size(20).sample_indices(),
    ]:
        assert draw[:5].tolist() == [0, 1, 2, 3, 4] and 5 < len(draw) < 50


@pytest.mark.parametrize(
    ("kernel", "features", "log_quality", "size", "cause"),
    [
        (rbf(2.0), cloud(20_000, 1), None, 60, "numerical rank"),
        (rbf(1.0), np.tile(cloud(10, 3), (2000, 1)), None, 11, "size 11 is above the kernel's numerical rank, 10"),
        (rbf(1.0), np.tile(cloud(10, 3), (2000, 1)), 20 * cloud(20_000, 1)[:, 0], 11, "numerical rank"),
        (kernels.LinearKernel(), cloud(20_000, 3), None, 4, "rank, 3"),
        (kernels.PolynomialKernel(2), cloud(20_000, 2), None, 7, "numerical rank"),
        (rbf(1.0), cloud(20_000, 3), np.r_[0, 0, np.full(19_998, -np.inf)], 3, "rank, 2"),
        (scaled(rbf(2.0), 1e30), cloud(20_000, 1), None, None, "too large to draw from"),
        pytest.param(rbf(0.1), cloud(20_000, 3), np.full(20_000, 5.0), None, "scale it down", marks=slow),
        pytest.param(rbf(0.01), cloud(20_000, 3), None, 19_000, "too large to draw", marks=slow),
    ],
    ids=["smooth", "copies", "uneven", "linear", "batched", "absent", "huge", "huge_and_rough", "large"],
)
def test_what_cannot_be_drawn_is_refused(kernel, features, log_quality, size, cause):
    with td.memory_limit(0.2 if size else 0.5), pytest.raises(td.InputError, match=cause):
        dpp = td.LEnsemble.from_kernel(kernel, features, log_quality)
        (dpp if size is None else dpp.with_size(size)).sample_indices()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_read_only_memory_map_is_not_copied(tmp_path, dtype):
    np.save(tmp_path / "rows.npy", cloud(30_000, 200).astype(dtype))
    features = np.load(tmp_path / "rows.npy", mmap_mode="r")
    expected = td.LEnsemble.from_kernel(rbf(9.0), np.array(features)).with_size(5).sample_indices(generator=seeded())
    tracemalloc.start()
    try:
        dpp = td.LEnsemble.from_kernel(rbf(9.0), features).with_size(5)
        assert torch.equal(dpp.sample_indices(generator=seeded())[0], expected[0])
        assert tracemalloc.get_traced_memory()[1] < features.nbytes / 5
    finally:
        tracemalloc.stop()
    assert np.shares_memory(dpp._law.items.array, features) and dpp.sample().dtype == getattr(torch, dtype)


def test_it_is_a_value_whose_draws_follow_the_generator_alone():
    kernel, features = rbf(2.0), torch.from_numpy(cloud(20_000, 8))
    dpp, state = td.LEnsemble.from_kernel(kernel, features).with_expected_size(6), torch.get_rng_state()
    assert isinstance(dpp, td.LEnsemble) and isinstance(dpp.with_size(3), td.FixedSizeDPP) and dpp.tolerance == 1e-6
    first = torch.cat(dpp.sample_indices(3, generator=seeded()))
    kernel.lengthscale = 0.1
    for same in (dpp, pickle.loads(pickle.dumps(dpp)), copy.deepcopy(dpp)):
        assert torch.equal(torch.cat(same.sample_indices(3, generator=seeded())), first)
    assert not torch.equal(torch.cat(dpp.sample_indices(3, generator=seeded(1))), first)
    assert torch.equal(state, torch.get_rng_state())
    assert dpp.with_size(4).expand((2,)).sample((3,)).sum(dim=-1).tolist() == [[4, 4]] * 3
    features[0] += 1
    with pytest.raises(td.InputError, match="changed in place"):
        dpp.sample_indices()
    with pytest.raises(td.InputError, match="changed in place"):
        dpp.greedy(2)


def test_what_needs_the_matrix_works_while_it_fits(monkeypatch):
    exact = td.LEnsemble.from_kernel(rbf(2.0), FEATURES, LOG_QUALITY + 0.5).condition([1], [2])
    monkeypatch.setattr(items, "MOST_EXACT", 0)
    dpp = td.LEnsemble.from_kernel(rbf(2.0), FEATURES, LOG_QUALITY + 0.5).condition([1], [2])
    for ask in (
        lambda each: each.log_prob(MASKS),
        lambda each: each.with_size(3).mean,
        lambda each: each.marginal_kernel(),
        lambda each: each.marginal_log_prob([0], [3]),
        lambda each: each.size_probabilities(),
        lambda each: each.thinning_bound(),
        lambda each: each.entropy(),
        lambda each: each.with_size([2, 3]).mean,
        lambda each: each.condition([[0], [3, 4]]).mean,
        lambda each: vars(each.greedy()),
        lambda each: vars(each.with_size(4).greedy()),
        lambda each: each.with_size(3).sample((5,), method="spectral", generator=seeded()).sum(dim=-1),
    ):
        torch.testing.assert_close(ask(dpp), ask(exact))


def test_what_needs_the_matrix_of_many_items_says_so():
    dpp = td.LEnsemble.from_kernel(rbf(1.0), cloud(20_000, 10))
    for ask in (lambda: dpp.mean, lambda: dpp.log_prob(np.zeros(20_000)), dpp.expected_size, dpp.marginal_kernel):
        with pytest.raises(td.MemoryLimitError, match=r"without the whole matrix.*20,000 items"):
            ask()
    with td.memory_limit(0.1), pytest.raises(td.MemoryLimitError, match="method='auto' needs no matrix"):
        dpp.with_size(3).sample_indices(method="spectral")
    assert dpp.with_size(3).expected_size() == 3 and len(dpp.greedy(4).indices) == 4


@pytest.mark.filterwarnings("error")
def test_greedy_with_no_size_does_not_warn_of_picks_that_it_drops(only_chains):
    assert len(td.LEnsemble.from_kernel(None, cloud(200, 4), np.full(200, 2.0)).greedy().indices) == 4


def test_greedy_with_no_size_takes_no_item_whose_gain_is_rounding(only_chains):
    rows, kernel = cloud(200, 4), kernels.LinearKernel().double()
    rows = (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32)
    kernel.variance = torch.tensor(1.0, dtype=torch.float64)
    assert not len(td.LEnsemble.from_kernel(kernel, rows).greedy().indices)


class Indefinite(kernels.Kernel):
    def forward(self, x1, x2, diag=False, **params):
        return (self.covar_dist(x1, x2, diag=diag) < 2).double()


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda make, x: make(rbf(1.0), np.r_[x, [[0, np.nan]]]), "row 20000 has nan"),
        (lambda make, x: make(rbf(1.0), x[None]), r"shape \(N, d\)"),
        (lambda make, x: make(rbf(1.0), x * 1j), "real numbers"),
        (lambda make, x: make("rbf", x), "must be a gpytorch"),
        (lambda make, x: make(None, np.r_[x, [[0, 0]]]), "row 20000 of the features has only zeros"),
        (lambda make, x: make(rbf(1.0), x, [0.0]), "20,000 real numbers"),
        (lambda make, x: make(rbf(1.0), x, np.r_[np.nan, x[1:, 0]]), "item 0 has nan"),
        (lambda make, x: make(rbf(1.0), x, 400 + x[:, 0]), "overflows"),
        (lambda make, x: make(rbf(1.0), x, tolerance=1), "below 1"),
        (lambda make, x: make(Indefinite(), x).with_size(10), "not positive semidefinite"),
        (lambda make, x: make(rbf(1.0), np.r_[x[:1], x]).condition([0, 1]), "probability zero"),
        (lambda make, x: make(rbf(1.0), x).condition(exclude=[0]).condition([0]), "probability zero"),
        (lambda make, x: make(rbf(1.0), x).with_size(1).condition([0, 1]), "probability zero"),
        (lambda make, x: make(rbf(1.0), x).condition([0, 1]).with_size(1), "fewest items"),
        (lambda make, x: make(rbf(1.0), x).condition([20_000]), "run from 0"),
        (lambda make, x: make(rbf(1.0), x).greedy(2, pad="no"), "true or false"),
    ],
)
def test_bad_input_is_named(act, cause):
    with pytest.raises(td.InputError, match=cause):
        act(td.LEnsemble.from_kernel, cloud(20_000, 2))


def test_a_long_draw_stops_on_an_interrupt():
    dpp = td.LEnsemble.from_kernel(rbf(1.0), cloud(20_000, 10)).with_size(600)
    timer, began = threading.Timer(0.1, _thread.interrupt_main), time.process_time()
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        dpp.sample_indices(5)
    assert time.process_time() - began < 1.5
