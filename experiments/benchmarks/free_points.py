"""Iterations of a fit with 1,200 free inducing points, and with the grid at the gap that those points reach.

The model is that of Bardenet and Titsias (section 5.2): a Gaussian kernel under a Gaussian measure in 2-D, with all
parameters learned. The data are 12 simulated patterns of about 55 points, like the pyramidal neurons' control group.
An iteration is the lower bound, its gradient, and a step of Adam. The paper reports 24 minutes for 1,000 of them.
"""

import argparse
import time
from typing import NamedTuple

import torch
from gpytorch.kernels import RBFKernel
from tqdm import trange

import torchdpp as td
from torchdpp.training import DPPModule
from torchdpp.variational.grid import ProductGrid
from torchdpp.variational.model import describe_inducing

MASS, LENGTHSCALE, LOC, SCALE, PATTERNS = 66.0, (0.031, 0.033), (0.48, 0.48), (0.27, 0.26), 12
LEARNING_RATE = 0.01


class Run(NamedTuple):
    inducing: str
    wall: float
    cpu: float
    bounds: td.Bounds


def model_with(inducing: int | ProductGrid) -> td.VariationalDPP:
    kernel = RBFKernel(ard_num_dims=2).double()
    kernel.lengthscale = torch.tensor(LENGTHSCALE, dtype=torch.float64)
    return td.VariationalDPP(kernel, td.GaussianMeasure(LOC, SCALE, MASS), inducing)


def timed(model: td.VariationalDPP, patterns: list[torch.Tensor], iterations: int) -> Run:
    optimizer = DPPModule(model, optimizer="adam", learning_rate=LEARNING_RATE).configure_optimizers()

    def loss() -> torch.Tensor:
        model.zero_grad()
        value = -model.log_prob(patterns).lower.mean()
        value.backward()
        return value

    wall, cpu = time.perf_counter(), time.process_time()
    for _ in trange(iterations, leave=False, mininterval=10):
        optimizer.step(loss)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    with torch.no_grad():
        return Run(describe_inducing(model), wall, cpu, model.log_prob(patterns).sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--iterations", type=int, default=30, help="the paper's figure is for 1000 (default: 30)")
    parser.add_argument("--points", type=int, default=1200, help="free inducing points (default: 1200)")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads(), help="(default: %(default)s)")
    options = parser.parse_args()
    if min(vars(options).values()) < 1:
        parser.error("iterations, points and threads must be at least 1")
    torch.set_num_threads(options.threads)

    patterns = model_with(ProductGrid()).sample_points(PATTERNS, generator=torch.Generator().manual_seed(0))
    free = timed(model_with(options.points), patterns, options.iterations)
    grid = timed(model_with(ProductGrid(tolerance=free.bounds.gap.item() / PATTERNS)), patterns, options.iterations)

    print(f"{options.iterations:,} iterations on {options.threads} thread(s), {sum(map(len, patterns))} points of data")
    print(f"{'':28}{'wall, s':>10}{'CPU, s':>10}{'wall per 1,000, min':>22}{'lower bound':>14}{'gap':>10}")
    for run in (free, grid):
        times = f"{run.wall:10.1f}{run.cpu:10.1f}{run.wall * 1000 / options.iterations / 60:22.2f}"
        print(f"{run.inducing:28}{times}{run.bounds.lower.item():14.2f}{run.bounds.gap.item():10.3g}")
    print(f"the grid takes {free.cpu / grid.cpu:.0f} times less CPU; target: less, at a gap that is no wider")
    raise SystemExit(bool(grid.cpu >= free.cpu or grid.bounds.gap > free.bounds.gap))


if __name__ == "__main__":
    main()
