"""Value and gradient of the bounds, beside the dense formula of Bardenet and Titsias in plain PyTorch.

The model is the Gaussian kernel under a Gaussian measure in 2-D, with mass 300 and lengthscale / scale = 0.2.
"""

from collections.abc import Callable, Iterator

import torch
from gpytorch.kernels import RBFKernel

import torchdpp as td

from . import free_points
from .measuring import compared, footprint, in_turns, one_thread
from .records import Figure, Record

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


def gaussian_model(stretch: float, mass: float = MASS, lengthscale: float = LENGTHSCALE) -> td.VariationalDPP:
    kernel = RBFKernel(ard_num_dims=2).double()
    kernel.lengthscale = torch.tensor([lengthscale, lengthscale * stretch], dtype=torch.float64)
    return td.VariationalDPP(kernel, td.GaussianMeasure([0, 0], 1, mass))


def with_gradient(model: td.VariationalDPP) -> Callable[[], float]:
    def evaluate() -> float:
        bounds = model.log_normalizer()
        torch.autograd.grad(bounds.upper, list(model.parameters()))
        return bounds.gap.item()

    return evaluate


def run() -> Iterator[Record]:
    # Axes that are exactly alike share their work, so a model whose axes differ a little is timed too.
    alike, unlike = (with_gradient(gaussian_model(stretch).refined(GAP)) for stretch in (1, 1.001))
    dense = dense_formula()
    theirs, *times = in_turns(dense, alike, unlike, rounds=15)
    peer = f"dense formula, m = {DENSE_POINTS:,}", theirs
    yield compared("Value and gradient", "grid", times[0], footprint(alike), peer, TARGET)
    yield compared("The same, with axes that differ", "grid", times[1], footprint(unlike), peer)
    yield Figure("The grid's gap", alike(), GAP)
    yield Figure("The dense formula's gap", dense())
    one_thread()
    yield from free_points.run()
