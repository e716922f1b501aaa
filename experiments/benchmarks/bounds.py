"""Value and gradient of the bounds, beside the dense formula of Bardenet and Titsias in plain PyTorch.

The model is the Gaussian kernel under a Gaussian measure in 2-D, with mass 300 and lengthscale / scale = 0.2.
"""

import statistics
import time
from collections.abc import Callable

import torch
from gpytorch.kernels import RBFKernel

import torchdpp as td

MASS, LENGTHSCALE, GAP, DENSE_POINTS, TARGET = 300.0, 0.2, 1e-3, 1200, 50


def dense_formula() -> Callable[[], float]:
    """Their (15) with the closed form (19), for a 40 × 30 grid treated as any m points."""
    options = {"dtype": torch.float64, "requires_grad": True}
    mass, lengthscale = torch.tensor(MASS, **options), torch.full((2,), LENGTHSCALE, **options)
    loc, scale = torch.zeros(2, **options), torch.ones(2, **options)
    axes = [torch.linspace(-3, 3, count, dtype=torch.float64) for count in (40, DENSE_POINTS // 40)]
    points = torch.cartesian_prod(*axes)

    def evaluate() -> float:
        variance = lengthscale**2 + 2 * scale**2
        apart = middle = torch.zeros(())
        for axis, z in enumerate(points.T):
            apart = apart + ((z[:, None] - z) / lengthscale[axis]) ** 2
            middle = middle + ((z[:, None] + z) / 2 - loc[axis]) ** 2 / variance[axis]
        gram = torch.exp(-apart / 2) + 1e-8 * torch.eye(len(points))
        psi = mass * (lengthscale / variance.sqrt()).prod() * torch.exp(-apart / 4 - middle)
        factor = torch.linalg.cholesky(gram)
        lower = 2 * (torch.linalg.cholesky(gram + psi).diagonal().log() - factor.diagonal().log()).sum()
        gap = mass - torch.cholesky_solve(psi, factor).trace()
        torch.autograd.grad(lower + gap, (mass, lengthscale, loc, scale))
        return gap.item()

    return evaluate


def ours(stretch: float) -> Callable[[], float]:
    kernel = RBFKernel(ard_num_dims=2).double()
    kernel.lengthscale = torch.tensor([LENGTHSCALE, LENGTHSCALE * stretch], dtype=torch.float64)
    model = td.VariationalDPP(kernel, td.GaussianMeasure([0, 0], 1, MASS)).refined(GAP)

    def evaluate() -> float:
        bounds = model.log_normalizer()
        torch.autograd.grad(bounds.upper, list(model.parameters()))
        return bounds.gap.item()

    return evaluate


def seconds(evaluate: Callable[[], float], repeats: int) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        evaluate()
    return (time.perf_counter() - start) / repeats


def main() -> None:
    # Axes that are exactly alike share their work, so a model whose axes differ a little is timed too.
    cases = {f"dense formula, m = {DENSE_POINTS}": dense_formula(), "ours": ours(1), "ours, axes unlike": ours(1.001)}
    gaps = [evaluate() for evaluate in cases.values()]
    # Interleaved, so that all meet the same noise.
    rounds = [[seconds(*pair) for pair in zip(cases.values(), (1, 20, 20), strict=True)] for _ in range(15)]
    times = [statistics.median(column) for column in zip(*rounds, strict=True)]
    for name, took, gap in zip(cases, times, gaps, strict=True):
        print(f"{name:24} {took * 1e3:7.1f} ms   gap {gap:<8.2g} ratio {times[0] / took:.0f}")
    print(f"target: a ratio of at least {TARGET}, at a gap of at most {GAP}")
    raise SystemExit(times[0] / times[1] < TARGET or gaps[1] > GAP)


if __name__ == "__main__":
    main()
