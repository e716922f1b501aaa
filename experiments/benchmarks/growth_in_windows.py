"""Fits, draws and checks of patterns in polygons and under trends, each at its usual size and at ten times that."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from gpytorch.kernels import MaternKernel

import torchdpp as td

from .growth import SQUARE, grown, pattern, stationary
from .measuring import Work, one_thread
from .records import Record
from .spatial import FIELD


def in_field(count: int) -> list[torch.Tensor]:
    """About so many points, whose intensity rises by half along x."""
    field, generator = td.PolygonWindow(FIELD), torch.Generator().manual_seed(0)
    (points,) = stationary(round(1.2 * count / field.volume)).sample_points(1, field, generator=generator)
    return [points[torch.rand(len(points), generator=generator) < torch.exp((points[:, 0] - 1.2) / 3)]]


def converged(fit: Work) -> Work:
    def work() -> None:
        if not (result := fit()).converged:
            raise RuntimeError(result.message)

    return work


def rough_fit(count: int) -> Work:
    model = td.VariationalDPP(MaternKernel(nu=2.5), td.TrendMeasure(td.PolygonWindow(FIELD), ["x"]))
    return converged(partial(td.fit, model, in_field(count), likelihood="bounds", progress=False))


def window_fit(count: int) -> Work:
    fit = td.spatial.GaussianDPP.fit
    return converged(partial(fit, in_field(count), td.PolygonWindow(FIELD), likelihood="window", trend=["x"]))


def local_draw(count: int) -> Work:
    return partial(stationary(count).sample_points, 1, SQUARE, sampler="birth_death")


def test_of_fit(count: int) -> Work:
    field = td.PolygonWindow(FIELD)
    return partial(td.spatial.goodness_of_fit, stationary(round(count / field.volume)), in_field(count), field, 19)


def groups(count: int) -> Work:
    halves = {name: stationary(60).sample_points(count // 2, SQUARE) for name in "ab"}
    return partial(td.spatial.compare_groups, halves, SQUARE)


def k_in_polygon(count: int) -> Work:
    field = td.PolygonWindow(FIELD)
    points = field.sample(count, np.random.default_rng(0))
    return partial(td.spatial.k_function, points, field, torch.linspace(0, 3 / math.sqrt(count), 101))


def family_posterior(steps: int) -> Work:
    patterns = pattern(100)
    model = td.spatial.GaussianDPP.fit(patterns, SQUARE).model
    priors = td.mcmc.default_priors(model, patterns)
    return partial(td.mcmc.sample, model, patterns, priors, steps, chains=1, warmup=steps // 5, progress=False)


# Each path, its usual size, and what ten times that must cost in time and in memory.
PATHS = [
    ("`td.fit` of a Matérn kernel and a trend in a polygon, {} points", 100, rough_fit, 1000, 100),
    ("A family's fit with a trend in a polygon, {} points", 100, window_fit, 1000, 100),
    # The chain must run for a time that grows as the logarithm of the count.
    ("Simulation by births and deaths, {} points", 100_000, local_draw, 13, 10),
    ("`goodness_of_fit` with 19 simulations in a polygon, {} points", 100, test_of_fit, 1000, 100),
    ("`compare_groups`, {} patterns", 8, groups, 10, 10),
    ("K-function to 3 spacings in a polygon, {} points", 10_000, k_in_polygon, 12, 10),
    ("A family's posterior, {} steps", 100, family_posterior, 10, 10),
]


def run() -> Iterator[Record]:
    one_thread()
    yield from (grown(*path) for path in PATHS)
