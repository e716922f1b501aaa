"""Learning from subsets of a large catalogue: how time and memory grow, and the exact dense likelihood beside it."""

import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.optim import NGD

import torchdpp as td

POINTS, LENGTHSCALE, TRACE, BASKETS, BASKET_SIZE, ITEM_BATCH = 256, 0.15, 40.0, 64, 10, 1024


def problem(count: int, block_size: int | None = None) -> tuple[td.VariationalDPP, torch.Tensor]:
    generator = torch.Generator().manual_seed(0)
    features = torch.rand(count, 2, generator=generator, dtype=torch.float64)
    kernel = ScaleKernel(RBFKernel()).double()
    kernel.base_kernel.lengthscale, kernel.outputscale = torch.tensor([LENGTHSCALE, TRACE / count], dtype=torch.float64)
    baskets = torch.randperm(count, generator=generator)[: BASKETS * BASKET_SIZE].view(BASKETS, BASKET_SIZE)
    return td.VariationalDPP(kernel, td.CountingMeasure(features), POINTS, block_size=block_size), baskets


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def bounds_step(count: int, block_size: int | None = None) -> Callable[[], td.Bounds]:
    model, baskets = problem(count, block_size)

    def step() -> td.Bounds:
        bounds = model(baskets).sum()
        bounds.lower.backward()
        return bounds

    return step


def dense_step(count: int) -> tuple[float, float]:
    """The seconds and the value of the exact likelihood with its gradient, in the quickest way that we know."""
    model, baskets = problem(count)
    x = model.measure.features
    logs = torch.tensor([LENGTHSCALE, TRACE / count], dtype=torch.float64).log().requires_grad_()
    start = time.perf_counter()
    L = torch.exp(logs[1] - torch.cdist(x, x).square_() / (2 * (2 * logs[0]).exp()))
    with torch.no_grad():
        # The gradient of a log-determinant is the inverse, which costs a third of autograd's way to it.
        factor = torch.linalg.cholesky(L + torch.eye(count, dtype=torch.float64))
        inverse = torch.cholesky_inverse(factor)
    numerator = L[baskets[:, :, None], baskets[:, None]].logdet().sum()
    (numerator - BASKETS * (inverse * L).sum()).backward()
    return time.perf_counter() - start, numerator.item() - BASKETS * 2 * factor.diagonal().log().sum().item()


def stochastic_step(count: int) -> Callable[[], None]:
    model, baskets = problem(count)
    generator = torch.Generator().manual_seed(0)
    bound = td.StochasticBound(model).initialize(10 * ITEM_BATCH, generator=generator)
    optimizers = NGD(bound.variational_parameters(), num_data=1, lr=0.02), torch.optim.Adam(model.parameters(), 1e-4)

    def step() -> None:
        bound.zero_grad()
        (-bound(baskets, ITEM_BATCH, generator=generator).mean()).backward()
        for optimizer in optimizers:
            optimizer.step()

    return step


def growth() -> None:
    """In a process of its own, so that the peak is this case's."""
    small, large = bounds_step(100_000), bounds_step(1_000_000)
    small()
    rounds = [(seconds(small), seconds(large)) for _ in range(3)]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(*map(statistics.median, zip(*rounds, strict=True)), peak)


def main() -> int:
    output = subprocess.run([sys.executable, __file__, "growth"], capture_output=True, text=True, check=True).stdout
    small, large, peak = map(float, output.split())
    print(f"value and gradient, m = {POINTS}: {small:.2f} s at N = 100,000, {large:.1f} s at 1,000,000")
    print(f"  {large / small:.1f} times as long (target 13), {peak:.2f} GB at the peak (target 2)")

    step, blocked = bounds_step(10_000), bounds_step(10_000, 64)
    bounds, (dense, exact) = step(), dense_step(10_000)
    blocked()
    ours, with_blocks = (statistics.median(seconds(work) for _ in range(7)) for work in (step, blocked))
    holds = bounds.lower.item() - 1e-6 <= exact <= bounds.upper.item() + 1e-6
    print(f"N = 10,000: {ours:.3f} s at a gap of {bounds.gap.item():.2g} on {BASKETS} baskets; dense {dense:.1f} s")
    print(f"  {dense / ours:.0f} times faster (target 20); exact value {'inside' if holds else 'OUTSIDE'} the bounds")
    print(f"  with blocks of 64: {with_blocks:.3f} s")

    steps = stochastic_step(10_000), stochastic_step(1_000_000)
    rounds = [[seconds(work) for work in steps] for _ in range(45)][5:]
    few, many = map(statistics.median, zip(*rounds, strict=True))
    print(f"stochastic step on {ITEM_BATCH} items: {1e3 * few:.0f} ms at N = 10,000, {1e3 * many:.0f} ms at 1,000,000")
    print(f"  {many / few:.2f} times as long (target 1.5)")
    return int(not (large <= 13 * small and peak < 2 and dense >= 20 * ours and holds and many <= 1.5 * few))


if __name__ == "__main__":
    sys.exit(growth() if sys.argv[1:] == ["growth"] else main())
