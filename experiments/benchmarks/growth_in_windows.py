"""Fits, draws and checks of patterns in polygons and under trends, each at its usual size and at ten times that."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from gpytorch.kernels import MaternKernel

import torchdpp as td

from .growth import SQUARE, grown, pattern, stationary
from .measuring import Work, in_turns, one_thread, peak, seconds
from .records import Figure, Growth, Record
from .spatial import FIELD


def in_field(count: int) -> list[torch.Tensor]:
    """About so many points, whose intensity rises by half along x."""
    field, generator = td.PolygonWindow(FIELD), torch.Generator().manual_seed(0)
    (points,) = stationary(round(1.2 * count / field.volume)).sample_points(1, field, generator=generator)
    return [points[torch.rand(len(points), generator=generator) < torch.exp((points[:, 0] - 1.2) / 3)]]


def rough_fit(count: int) -> Work:
    model = td.VariationalDPP(MaternKernel(nu=2.5), td.TrendMeasure(td.PolygonWindow(FIELD), ["x"]))
    return partial(td.fit, model, in_field(count), likelihood="bounds", progress=False)


def window_fit(count: int) -> Work:
    return partial(td.spatial.GaussianDPP.fit, in_field(count), td.PolygonWindow(FIELD), trend=["x"])


def fit_growth(name: str, make: Callable[[int], Work], usual: int = 100) -> Iterator[Record]:
    """The larger fit is timed once. It may end short of its accuracy, so the error that it reached is given too."""
    small, large, fits, times = make(usual), make(10 * usual), [], []
    (took,) = in_turns(small, rounds=1)
    peaks = peak(small), peak(lambda: times.append(seconds(lambda: fits.append(large()))))
    yield Growth(f"{name}, {usual:,} → {10 * usual:,} points", (took, times[0]), peaks, 1000, 100)
    outcome = "converged" if fits[0].converged else "**not converged**"
    yield Figure(f"{name}, {10 * usual:,} points, {outcome}: the error of its log-likelihood", fits[0].error)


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
    # The chain must run for a time that grows as the logarithm of the count.
    ("Simulation by births and deaths, {} points", 100_000, local_draw, 13, 10),
    ("`goodness_of_fit` with 19 simulations in a polygon, {} points", 100, test_of_fit, 1000, 100),
    ("`compare_groups`, {} patterns", 8, groups, 10, 10),
    ("K-function to 3 spacings in a polygon, {} points", 10_000, k_in_polygon, 12, 10),
    ("A family's posterior, {} steps", 100, family_posterior, 10, 10),
]


def run() -> Iterator[Record]:
    one_thread()
    warnings.simplefilter("ignore", td.ConvergenceWarning)
    yield from fit_growth("`td.fit` of a Matérn kernel with a trend in a polygon", rough_fit)
    yield from fit_growth("A family's fit with a trend in a polygon", window_fit)
    yield from (grown(*path) for path in PATHS)
