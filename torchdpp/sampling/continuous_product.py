"""L-ensembles whose eigenfunctions are products, with one factor for each group of coordinates."""

from collections.abc import Sequence
from functools import reduce
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchdpp.sampling.continuous import ProductSpectrum, sample_projection


class Eigenfunctions(Protocol):
    """Orthonormal functions of some of the coordinates, with their eigenvalues."""

    eigenvalues: np.ndarray

    def at(self, points: Tensor, orders: np.ndarray) -> Tensor:
        """The functions of these increasing indices at points (n, d), as rows that may each have any scale."""

    def draw(self, orders: np.ndarray, rng: np.random.Generator) -> Tensor:
        """For each index a point, (n, d), whose density is the square of that function."""


class ProductSampler:
    """Draws from the L-ensemble of ``scale · L₁ ⊗ L₂ ⊗ …``. No product of the bases is ever formed whole."""

    def __init__(self, factors: Sequence[Eigenfunctions], scale: float, dim: int) -> None:
        self.factors, self.dim = factors, dim
        self.spectrum = ProductSpectrum([factor.eigenvalues for factor in factors], scale)

    def draw(self, rng: np.random.Generator) -> Tensor:
        chosen = self.spectrum.choose(rng)
        if not len(chosen):
            return torch.empty(0, self.dim, dtype=torch.float64)
        distinct = [np.unique(orders, return_inverse=True) for orders in chosen.T]

        def functions(points: Tensor) -> Tensor:
            parts = zip(self.factors, points.chunk(len(self.factors), dim=1), distinct, strict=True)
            return reduce(torch.mul, (factor.at(part, orders)[:, where] for factor, part, (orders, where) in parts))

        def propose(count: int) -> Tensor:
            picks = chosen[rng.integers(len(chosen), size=count)].T
            return torch.cat([factor.draw(pick, rng) for factor, pick in zip(self.factors, picks, strict=True)], dim=1)

        return sample_projection(functions, propose, len(chosen), rng)
