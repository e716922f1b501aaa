"""A retrospective Metropolis-Hastings step on the grid, beside an ideal one, on Bardenet and Titsias's section 5.1.

Each run is one chain of 10,000 draws after 1,000 of warm-up, with its set-up counted. The ideal chain is the same
sampler with the q-Pochhammer symbol for the normalizer; its step is all NumPy. To show what is left of overhead, a
bare loop is timed too, with this model and these priors written in, no tuning, and no allowance for rounding.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from gpytorch.kernels import RBFKernel
from torch.distributions import AffineTransform, Distribution, ExpTransform, TransformedDistribution, Uniform

import torchdpp as td

from .measuring import compared, footprint, in_turns, one_thread
from .records import Figure, Record

STEPS, WARMUP, TARGET = 10_000, 1_000, 5


def plain_chain(points: np.ndarray, steps: int) -> None:
    """A random walk in (log κ, log α, log ε), with the q-Pochhammer product for the normalizer."""
    squares, count, scatter = (points[:, None] - points) ** 2, len(points), float(points @ points)

    def log_posterior(position: np.ndarray) -> float:
        kappa, alpha, epsilon = np.exp(position).tolist()
        if not (200 < kappa < 2000 and abs(position[1]) < 10 and abs(position[2]) < 10):
            return -math.inf
        total = alpha**2 / 2 * (1 + math.sqrt(1 + 4 * (epsilon / alpha) ** 2)) + epsilon**2
        q = epsilon**2 / total
        normalizer = np.log1p(kappa * (1 - q) * q ** np.arange(-45 / math.log(q))).sum()
        density = count * math.log(kappa * alpha / math.sqrt(math.pi)) - alpha**2 * scatter
        return np.linalg.slogdet(np.exp(-(epsilon**2) * squares))[1] + density - normalizer + position[0]

    rng, position = np.random.default_rng(0), np.log([1000, 0.5, 1])
    moves, log_u = rng.standard_normal((steps, 3)) * [0.5, 0.15, 0.15], np.log(rng.random(steps))
    draws, current = np.empty((steps, 3)), log_posterior(position)
    for step in range(steps):
        proposed = position + moves[step]
        if log_u[step] < (density := log_posterior(proposed)) - current:
            position, current = proposed, density
        draws[step] = position


def toy() -> tuple[td.VariationalDPP, torch.Tensor, dict[str, Distribution]]:
    """The model, a pattern of 13 points, and the priors."""
    kernel = RBFKernel().double()
    kernel.lengthscale = torch.tensor(math.sqrt(0.5), dtype=torch.float64)
    model = td.VariationalDPP(kernel, td.GaussianMeasure(0, math.sqrt(2), mass=1000))
    patterns = model.sample_points(50, generator=torch.Generator().manual_seed(0))
    points = next(pattern for pattern in patterns if len(pattern) == 13)
    wide = TransformedDistribution(Uniform(-10.0, 10.0), [AffineTransform(-math.log(2) / 2, -1.0), ExpTransform()])
    return model, points, {"mass": Uniform(200.0, 2000.0), "scale": wide, "lengthscale": wide}


def run() -> Iterator[Record]:
    one_thread()
    (model, points, priors), draws = toy(), {}

    def chain(method: str, steps: int = STEPS) -> None:
        options = {"chains": 1, "warmup": WARMUP, "method": method, "progress": False}
        draws[method] = td.mcmc.sample(model, [points], priors, steps, **options).samples["lengthscale"]

    # Once for the imports.
    chain("grid", 1), chain("exact", 1)
    count, used = STEPS + WARMUP, footprint(partial(chain, "grid"))
    bare_loop = partial(plain_chain, points.numpy().ravel(), count)
    times = in_turns(partial(chain, "grid"), partial(chain, "exact"), bare_loop, rounds=5, warm=False)
    took, ideal, bare = (each / count for each in times)
    # A step bounds the pattern's determinant by two Cholesky factorizations.
    used = used._replace(operations=used.operations / count + 2 * len(points) ** 3 / 3)
    method = "retrospective, grid"
    yield compared("A step", method, took, used, ("ideal chain", ideal), 1 / TARGET, rate="Cholesky")
    yield compared("The same", method, took, used, ("bare NumPy loop", bare), rate="Cholesky")
    yield Figure("Draws that differ from the ideal chain's", int((draws["grid"] != draws["exact"]).sum()), 0)
