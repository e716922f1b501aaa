"""Each main path at its usual size and at ten times that."""

import math
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from gpytorch.kernels import RBFKernel

import torchdpp as td
from torchdpp.variational.model import kernel_function
from torchdpp.variational.solvers.grid import ProductGrid

from . import bounds, catalogue, chains, point_samplers
from .measuring import Work, in_turns, one_thread, peak, seconds
from .records import Growth, Record

SQUARE = [(0, 1), (0, 1)]


def stationary(count: int) -> td.spatial.GaussianDPP:
    return td.spatial.GaussianDPP(count, 0.5 / math.sqrt(count))


def pattern(count: int) -> list[torch.Tensor]:
    return stationary(count).sample_points(1, SQUARE)


def grid_bounds(method: str, share: float, mass: int) -> Work:
    """At a tolerance of this share of the mass, which is what picks the method."""
    model = bounds.gaussian_model(1.001, mass, math.sqrt(12 / mass))
    model.inducing = ProductGrid(tolerance=share * mass)
    if (found := model.inducing.method(kernel_function(model), model.measure)) != method:
        raise RuntimeError(f"the row for {method} would time {found}")
    return bounds.with_gradient(model)


def fit(count: int) -> Work:
    return partial(td.fit, td.VariationalDPP(RBFKernel(), td.UniformMeasure(SQUARE)), pattern(count))


def sample_points(count: int) -> Work:
    return point_samplers.model(0.35 / math.sqrt(count), td.UniformMeasure(SQUARE, 1.6 * count)).sample_points


def posterior(steps: int) -> Work:
    model, points, priors = chains.toy()
    return partial(td.mcmc.sample, model, [points], priors, steps, chains=1, warmup=steps // 10, progress=False)


def dense_kernel(items: int) -> torch.Tensor:
    rows = torch.randn(items, 64, dtype=torch.float64)
    return (rows @ rows.T / 4 + torch.eye(items)) / items


def dense_draw(items: int) -> Work:
    kernel = dense_kernel(items)
    return lambda: td.LEnsemble(kernel).sample_indices()


def dense_gradient(items: int) -> Work:
    kernel, mask = dense_kernel(items).requires_grad_(), torch.arange(items) < 10
    return lambda: torch.autograd.grad(td.LEnsemble(kernel).log_prob(mask), kernel)


def feature_draw(items: int) -> Work:
    features = torch.randn(items, 64)
    return lambda: td.LEnsemble.from_features(features).with_size(32).sample_indices()


def layer(items: int) -> Work:
    features, masks = torch.randn(32, items, 64, requires_grad=True), (torch.arange(items) < 5).expand(32, -1)
    return lambda: torch.autograd.grad(td.nn.DPPLayer()(features).log_prob(masks).sum(), features)


def loss(items: int) -> Work:
    features = torch.randn(32, items, 64, requires_grad=True)
    return lambda: torch.autograd.grad(td.nn.DiversityLoss()(features), features)


def batches(items: int) -> Work:
    features = torch.randn(items, 64)
    return lambda: sum(1 for _ in td.DPPBatchSampler(features, 64))


def k_function(count: int) -> Work:
    r = torch.linspace(0, 3 / math.sqrt(count), 101)
    return partial(td.spatial.k_function, torch.rand(count, 2, dtype=torch.float64), SQUARE, r)


def reading(folder: Path, rows: int) -> Work:
    path = folder / f"{rows}.csv"
    np.savetxt(path, np.random.default_rng(0).random((rows, 2)), "%.9f", ",", header="x,y", comments="")
    return partial(td.data.read_patterns, path, window=SQUARE)


def paths(folder: Path) -> list[tuple[str, int, Callable[[int], Work], float, float]]:
    """Each path, its usual size, and what ten times that must cost in time and in memory."""
    return [
        # Each axis of the grid gets √10 times as many points.
        ("Bounds and gradient in closed form, mass {}", 300, partial(grid_bounds, "closed_form", 3e-7), 32, 10),
        ("The same by quadrature, mass {}", 300, partial(grid_bounds, "quadrature", 3e-8), 32, 10),
        ("`td.fit`, {} points", 150, fit, 1000, 100),
        ("`sample_points`, {} points", 150, sample_points, 1000, 100),
        ("Catalogue bounds and gradient, {} items", 30_000, catalogue.bounds_step, 10, 1),
        ("`td.mcmc.sample`, {} steps", 3000, posterior, 10, 10),
        ("Dense L, first draw, {} items", 500, dense_draw, 1000, 100),
        ("Dense L, `log_prob` and gradient, {} items", 300, dense_gradient, 1000, 100),
        ("64 features, first draw, {} items", 100_000, feature_draw, 10, 10),
        (
            "`td.select`, {} items",
            30_000,
            lambda n: partial(td.select, torch.randn(n, 384), 50, torch.randn(n)),
            10,
            10,
        ),
        ("`DPPLayer` and gradient, 32 sets of {}", 500, layer, 10, 10),
        ("`DiversityLoss` and gradient, 32 sets of {}", 500, loss, 10, 10),
        # Sorting adds a logarithm.
        ("`DPPBatchSampler`, set-up and an epoch, {} items", 100_000, batches, 12, 10),
        ("Stationary simulation, {} points", 200, lambda n: partial(pattern, n), 1000, 100),
        (
            "Stationary fit, {} points",
            150,
            lambda n: partial(td.spatial.GaussianDPP.fit, pattern(n), SQUARE),
            1000,
            100,
        ),
        ("K-function to 3 spacings, {} points", 30_000, k_function, 12, 10),
        ("`read_patterns`, {} rows", 100_000, partial(reading, folder), 10, 10),
    ]


def grown(name: str, usual: int, make: Callable[[int], Work], time_factor: float, memory_factor: float) -> Growth:
    small, large = make(usual), make(10 * usual)
    (took,) = in_turns(small, rounds=3)
    peaks = peak(small), peak(large)
    times = took, min(seconds(large) for _ in range(1 if took > 0.3 else 3))
    return Growth(name.format(f"{usual:,} → {10 * usual:,}"), times, peaks, time_factor, memory_factor)


def run() -> Iterator[Record]:
    one_thread()
    with tempfile.TemporaryDirectory() as folder:
        yield from (grown(*path) for path in paths(Path(folder)))
