"""Kernels on many items, coresets and baskets, each at its usual size and at ten times that."""

import warnings
from collections.abc import Iterator
from functools import partial

import scipy.sparse
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

import torchdpp as td

from . import baskets, coresets, kernel_draws
from .growth import grown
from .measuring import Work, one_thread
from .records import Record


def kernel_draw(size: int) -> Work:
    features = torch.randn(100_000, kernel_draws.FEATURES, dtype=torch.float64)
    return td.LEnsemble.from_kernel(kernel_draws.gaussian(), features).with_size(size).sample_indices


def coreset(method: str, items: int) -> Work:
    return coresets.ours(coresets.clustered(items, 50), items // 10, method)


def select_by_kernel(items: int) -> Work:
    features, kernel = coresets.clustered(items, 50), RBFKernel().double()
    kernel.lengthscale = td.default_lengthscale(features)
    return partial(td.select, features, 200, kernel=kernel)


def select_sparse(items: int) -> Work:
    features = scipy.sparse.random_array((items, 20_000), density=0.002, format="csr", rng=0)
    return partial(td.select, features, 50, scores=torch.randn(items))


def single_layer(sets: int) -> Work:
    features, masks = torch.randn(sets, 197, 384, requires_grad=True), (torch.arange(197) < 30).expand(sets, -1)
    layer = td.nn.DPPLayer(dtype=torch.float32)
    return lambda: torch.autograd.grad(layer(features).log_prob(masks).sum(), features)


def second_order(items: int) -> Work:
    kernel = ScaleKernel(RBFKernel()).double()
    kernel.base_kernel.lengthscale, kernel.outputscale = torch.tensor([2.5, 12 / items], dtype=torch.float64)
    model = td.VariationalDPP(kernel, td.CountingMeasure(torch.randn(items, 12, dtype=torch.float64)), 256)
    model.inducing.second_order = True
    return model.log_normalizer


def mixture(count: int) -> Work:
    model = td.MixtureDPP([td.NonsymmetricDPP(100, never_empty=True) for _ in range(4)])
    return partial(td.fit, model, baskets.shop(100, count), max_epochs=5, early_stopping=False, progress=False)


def ranking(count: int) -> Work:
    orders = baskets.shop(100, 5 * count)
    model = td.NonsymmetricDPP(100, never_empty=True)
    return partial(td.evaluation.next_item_ranking, model, orders[count:], orders[:count])


# Each path, its usual size, and what ten times that must cost in time and in memory.
PATHS = [
    # A draw of k takes k log k steps of k² operations.
    ("A draw from a kernel on 100,000 items, of {}", 100, kernel_draw, 1500, 100),
    # Splitting the items into blocks adds a logarithm.
    ("A coreset of a tenth, pivoted, {} items", 60_000, partial(coreset, "pivoted"), 12, 10),
    ("The same by strata, {} items", 60_000, partial(coreset, "strata"), 12, 10),
    ("The same, greedy, {} items", 20_000, partial(coreset, "greedy"), 12, 10),
    ("`td.select` of 200 under a kernel, {} items", 20_000, select_by_kernel, 10, 10),
    ("`td.select` of 50 sparse rows, {} items", 20_000, select_sparse, 10, 10),
    ("The float32 layer and its gradient, {} sets of 197", 32, single_layer, 10, 10),
    ("The second-order bound, {} items", 2000, second_order, 100, 10),
    ("Five epochs of a mixture of four, {} baskets", 2000, mixture, 10, 10),
    ("`next_item_ranking`, {} held-out baskets", 1000, ranking, 10, 10),
]


def run() -> Iterator[Record]:
    one_thread()
    # The fits are cut short on purpose.
    warnings.simplefilter("ignore", td.ConvergenceWarning)
    yield from (grown(*path) for path in PATHS)
