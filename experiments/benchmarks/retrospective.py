"""A retrospective Metropolis-Hastings step on the grid, beside an ideal one, on Bardenet and Titsias's section 5.1.

Each run is one chain of 10,000 draws after 1,000 of warm-up, with its set-up counted. The ideal chain is the same
sampler with the q-Pochhammer symbol for the normalizer; its step is all NumPy. To show what is left of overhead, a
bare loop is timed too, with this model and these priors written in, no tuning, and no allowance for rounding.
"""

import math
import statistics
import time
from collections.abc import Callable

import numpy as np
import torch
from gpytorch.kernels import RBFKernel
from torch.distributions import AffineTransform, ExpTransform, TransformedDistribution, Uniform

import torchdpp as td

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


def microseconds(run: Callable[[int], object]) -> float:
    start = time.process_time()
    run(STEPS)
    return (time.process_time() - start) / (STEPS + WARMUP) * 1e6


def main() -> None:
    torch.set_num_threads(1)
    kernel = RBFKernel().double()
    kernel.lengthscale = torch.tensor(math.sqrt(0.5), dtype=torch.float64)
    model = td.VariationalDPP(kernel, td.GaussianMeasure(0, math.sqrt(2), mass=1000))
    patterns = model.sample_points(50, generator=torch.Generator().manual_seed(0))
    points = next(pattern for pattern in patterns if len(pattern) == 13)
    wide = TransformedDistribution(Uniform(-10.0, 10.0), [AffineTransform(-math.log(2) / 2, -1.0), ExpTransform()])
    priors = {"mass": Uniform(200.0, 2000.0), "scale": wide, "lengthscale": wide}
    draws = {}

    def ours(method: str) -> Callable[[int], object]:
        def run(steps: int) -> None:
            options = {"warmup": WARMUP, "method": method, "progress": False}
            draws[method] = td.mcmc.sample(model, [points], priors, steps, chains=1, **options).samples["lengthscale"]

        return run

    cases = {
        "retrospective, grid": ours("grid"),
        "ideal, method='exact'": ours("exact"),
        "ideal, a bare loop": lambda steps: plain_chain(points.numpy().ravel(), steps + WARMUP),
    }
    # Once for the imports; then interleaved, so that all meet the same noise.
    for run in cases.values():
        run(1)
    rounds = [[microseconds(run) for run in cases.values()] for _ in range(5)]
    times = [statistics.median(column) for column in zip(*rounds, strict=True)]
    for name, took in zip(cases, times, strict=True):
        print(f"{name:24} {took:6.0f} µs a step   retrospective / this {times[0] / took:.1f}")
    same = torch.equal(draws["grid"], draws["exact"])
    print(f"the retrospective and the ideal chain's draws are {'the same' if same else 'NOT the same'}")
    print(f"target: a ratio of at most {TARGET} to method='exact'")
    raise SystemExit(times[0] / times[1] > TARGET or not same)


if __name__ == "__main__":
    main()
