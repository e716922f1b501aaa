"""td.select under GPyTorch kernels."""

import brute_force
import numpy as np
import pytest
import torch
from gpytorch import kernels
from oracles import gram, rbf

import torchdpp as td


def points(seed, *shape):
    return np.random.default_rng(seed).random(shape)


class Scaled(kernels.Kernel):
    """A user's kernel, which is undefined at 0 and counts its entries."""

    def __init__(self, scale=1.0):
        super().__init__()
        self.scale, self.sizes = scale, []

    def forward(self, x1, x2, diag=False, **params):
        x1, x2 = x1.log(), x2.log()
        values = self.scale * (-self.covar_dist(x1, x2, diag=diag, square_dist=True) / 2).exp()
        self.sizes.append(values.numel())
        return values


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-12, 1e-5, 1, 1e8])
def test_picks_are_those_of_brute_force_at_any_scale(scale, dtype):
    features = points(0, 30, 2).astype(dtype)
    logs = np.log(features.astype(float))
    picks, gains = brute_force.greedy(scale * gram(logs, logs, 1), 15)
    selection = td.select(features, 15, kernel=Scaled(scale))
    assert selection.indices.tolist() == picks
    np.testing.assert_allclose(selection.gains, gains, atol=1e-4)


@pytest.mark.parametrize("window", [None, 4])
@pytest.mark.parametrize(
    "make",
    [
        lambda: kernels.MaternKernel(0.5, ard_num_dims=3),
        lambda: kernels.ScaleKernel(kernels.RQKernel()) + kernels.LinearKernel(),
        lambda: kernels.PolynomialKernel(3) * kernels.PeriodicKernel(active_dims=[1]),
    ],
)
def test_batches_with_quality_padding_and_given_items(make, window):
    kernel, features, quality = make().double(), points(1, 2, 20, 3), points(2, 2, 20)
    mask = points(3, 2, 20) < 0.8
    mask[:, [5, 2]] = True
    selection = td.select(np.where(mask[..., None], features, np.nan), 9, quality, kernel, mask, [5, 2], window=window)
    assert not selection.gains.requires_grad
    for row in range(2):
        similarity = kernel(torch.tensor(features[row])).to_dense().detach().numpy()
        L = similarity * np.exp(quality[row, :, None] + quality[row])
        picks, gains = brute_force.greedy(L, 9, [5, 2], mask[row], window)
        assert selection.indices[row].tolist() == picks
        np.testing.assert_allclose(selection.gains[row], gains, atol=1e-6)


@pytest.mark.parametrize("window", [None, 3, 6])
def test_a_linear_kernel_is_the_cosine_with_lengths_for_quality(window):
    features = points(4, 3000, 5) - 0.5
    features[7], features[9] = 0, features[8]
    with np.errstate(divide="ignore"):
        lengths = np.log(np.linalg.norm(features, axis=1))
    options = {"given": [9, 7, 8], "window": window}
    by_kernel = td.select(features, 12, 3 * lengths, kernels.LinearKernel(), **options)
    by_cosine = td.select(features, 12, 4 * lengths, **options)
    assert by_kernel.indices.equal(by_cosine.indices)
    torch.testing.assert_close(by_kernel.gains, by_cosine.gains + np.log(np.log(2)))


def test_only_columns_are_computed_and_only_for_items_that_could_win():
    features, kernel = points(5, 20_000, 8), Scaled()
    td.select(features, 10, kernel=kernel)
    assert max(kernel.sizes) == 20_000 and sum(kernel.sizes) <= 10 * 20_000
    kernel.sizes.clear()
    td.select(features, 10, 10 * points(6, 20_000), kernel)
    assert sum(kernel.sizes) < 2 * 20_000


@pytest.mark.parametrize(
    "wrap",
    [
        lambda network: td.EmbeddingKernel(network, kernels.MaternKernel(1.5, active_dims=[0, 2])),
        lambda network: kernels.ScaleKernel(kernels.ScaleKernel(td.EmbeddingKernel(network, rbf(0.3)))),
    ],
)
def test_a_network_embeds_each_real_item_once(wrap):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Dropout(), torch.nn.Tanh())
    features, mask, rows = points(10, 25, 3), np.arange(25) % 6 > 0, []
    kernel = wrap(network).double()
    L = kernel.eval()(torch.tensor(features)).to_dense().detach().numpy()
    network.register_forward_pre_hook(lambda _, inputs: rows.append(len(inputs[0])))
    selection = td.select(np.where(mask[:, None], features, np.nan), 6, kernel=kernel.train(), mask=mask)
    picks, gains = brute_force.greedy(L, 6, [], mask)
    assert selection.indices.tolist() == picks and sum(rows) == mask.sum() and network.training
    np.testing.assert_allclose(selection.gains, gains, atol=1e-6)


def test_padding_is_never_shown_to_the_kernel():
    mask = np.arange(4) < np.array([[0], [3]])
    selection = td.select(points(7, 2, 4, 2) * mask[..., None], 4, kernel=Scaled(), mask=mask, pad=True)
    assert selection.indices.sort().values.tolist() == [[-1] * 4, [-1, 0, 1, 2]]


def test_a_smooth_kernel_runs_out_of_rank_and_the_fill_still_spreads():
    line = np.linspace(0, 1, 201)[:, None]
    selection = td.select(np.concatenate([line, line]), 40, kernel=rbf(1.0))
    assert 6 <= selection.gains.isfinite().sum() <= 10 and selection.indices.max() <= 200
    assert selection.indices.sort().values.diff().max() <= 10


def test_coordinates_far_from_the_origin():
    grid = np.stack(np.meshgrid(*[np.arange(6.0)] * 2), axis=-1).reshape(-1, 2)
    expected = brute_force.greedy(gram(grid, grid, 3), 12)[0]
    assert td.select(grid + 1e12, 12, kernel=rbf(3.0)).indices.tolist() == expected


def test_what_is_no_kernel_is_refused():
    features = points(8, 30, 3)
    for kernel, message in (
        ("rbf", "must be a gpytorch"),
        (kernels.RBFKernel(ard_num_dims=2), "ard_num_dims=2"),
        (kernels.CosineKernel(), "not positive semidefinite"),
        (Scaled(-1.0), "negative"),
        (Scaled(np.nan), "not finite"),
    ):
        with pytest.raises(ValueError, match=message):
            td.select(features, 10, kernel=kernel)
    with pytest.raises(td.MemoryLimitError), td.memory_limit(0.001):
        td.select(points(9, 1000, 2), 500, kernel=rbf(1.0))
