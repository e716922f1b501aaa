"""Learning from subsets of a large catalogue: how time and memory grow, and the exact dense likelihood beside it."""

import time
from collections.abc import Callable, Iterator

import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.optim import NGD

import torchdpp as td

from .measuring import compared, footprint, in_turns, resident
from .records import Figure, Record
from .running import in_new_process

POINTS, LENGTHSCALE, TRACE, BASKETS, BASKET_SIZE, ITEM_BATCH = 256, 0.15, 40.0, 64, 10, 1024


def problem(count: int, block_size: int | None = None) -> tuple[td.VariationalDPP, torch.Tensor]:
    generator = torch.Generator().manual_seed(0)
    features = torch.rand(count, 2, generator=generator, dtype=torch.float64)
    kernel = ScaleKernel(RBFKernel()).double()
    kernel.base_kernel.lengthscale, kernel.outputscale = torch.tensor([LENGTHSCALE, TRACE / count], dtype=torch.float64)
    baskets = torch.randperm(count, generator=generator)[: BASKETS * BASKET_SIZE].view(BASKETS, BASKET_SIZE)
    return td.VariationalDPP(kernel, td.CountingMeasure(features), POINTS, block_size=block_size), baskets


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


def at_a_million() -> list[Record]:
    small, large = bounds_step(100_000), bounds_step(1_000_000)
    small()
    before, used = resident(), footprint(large)
    few, many = in_turns(small, large, rounds=3, warm=False)
    return [
        compared("1,000,000 items", f"{POINTS} inducing points", many, used),
        Figure("The time for 1,000,000 items over that for 100,000", many / few, 13),
        Figure("The whole process's peak at 1,000,000 items, in GB", max(before, resident()) / 1e9, 2),
    ]


def run() -> Iterator[Record]:
    step, blocked = bounds_step(10_000), bounds_step(10_000, 64)
    bounds, (dense, exact) = step(), dense_step(10_000)
    took, with_blocks = in_turns(step, blocked, rounds=7)
    peer = "exact, dense", dense
    yield compared("10,000 items", f"{POINTS} inducing points", took, footprint(step), peer, 20)
    yield compared("The same", "and blocks of 64", with_blocks, footprint(blocked), peer)
    yield Figure("The gap on the total at 10,000 items", bounds.gap.item())
    outside = max(bounds.lower.item() - exact, exact - bounds.upper.item(), 0)
    yield Figure("How far outside the bounds the dense value lies", outside, 1e-6)
    yield from in_new_process(at_a_million)
    steps = stochastic_step(10_000), stochastic_step(1_000_000)
    few, many = in_turns(*steps, rounds=40)
    yield compared("1,000,000 items, a step on 1,024", "stochastic", many, footprint(steps[1]))
    yield Figure("A stochastic step at 1,000,000 items over one at 10,000", many / few, 1.5)
