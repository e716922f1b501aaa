"""The samplers of one kernel: which to use, and each set up only once."""

import math
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torchdpp.finite.dense import FEW_ITEMS
from torchdpp.finite.forms import Form
from torchdpp.numerics.caching import cached
from torchdpp.numerics.progress import Progress
from torchdpp.sampling.finite.sequential import LowRankSequentialSampler, SequentialSampler
from torchdpp.sampling.finite.spectral import RejectionSampler, SpectralSampler, tilted
from torchdpp.sampling.finite.thinning import LowRankThinning, MarginalThinning, ThinningSampler

Method = Literal["auto", "thinning", "sequential", "spectral", "rejection"]
METHODS = get_args(Method)
_ALWAYS_CHAIN_RULE = 16
# Those who draw one at a time usually come back; plan for at least this many.
FEWEST_DRAWS = 8


class Samplers:
    """Draws from one unbatched form on the CPU, at a fixed ``size`` or at any."""

    def __init__(self, form: Form, size: int | None) -> None:
        self.form, self.size = form, size
        self._projection = form.projection if size is None else None

    def draw(self, count: int, method: str, rng: np.random.Generator) -> list[np.ndarray]:
        sampler: Any = getattr(self, self.best_method(count) if method == "auto" else method)
        draws: list[np.ndarray] = []
        # Setting up a bar would be a large share of one small draw.
        if count == 1:
            return [self._one(sampler, rng)]
        with Progress("Drawing", count, "draws") as progress:
            for _ in range(count):
                draws.append(self._one(sampler, rng))
                progress.advance()
        return draws

    def _one(self, sampler: Any, rng: np.random.Generator) -> np.ndarray:
        while True:
            draw: np.ndarray = sampler.draw(rng)
            # Thinning and the sequential sampler cannot aim at a size. About one draw in 2.5 √size has it.
            if self.size is None or len(draw) == self.size:
                return draw

    def best_method(self, count: int) -> str:
        """The method of least predicted time. It must not depend on what is cached, or seeds would not repeat."""
        if (items := self.form.items) <= _ALWAYS_CHAIN_RULE:
            return "spectral"
        draws = max(count, FEWEST_DRAWS)
        few = items <= FEW_ITEMS
        if self.size is None and not self.form.is_factored and not few and self._projection is None:
            candidates = self._candidates
            size, tail = min(candidates, self._trace), items - self.thinning.head
            solves = min(draws * candidates, items) * items**2 * _SOLVE if self.form.is_marginal else 0
            by_thinning = solves + draws * (_thinning_seconds(items, candidates, size) + tail**3 * _CHOLESKY)
            eigh = items**2 * (_EIGH_PER_ENTRY + items * _EIGH)
            if by_thinning < eigh + min(_projection_seconds(items, items, size, draws)):
                return "thinning"
        spectral, rejection = _projection_seconds(items, len(self._probabilities), self._mean_size, draws)
        return "spectral" if spectral <= rejection else "rejection"

    @cached
    def spectral(self) -> SpectralSampler:
        return SpectralSampler(self._vectors, self._probabilities, self.size)

    @cached
    def rejection(self) -> RejectionSampler:
        return RejectionSampler(self._vectors, self._probabilities, self.size)

    @cached
    def sequential(self) -> SequentialSampler | LowRankSequentialSampler:
        if self.form.is_factored:
            return LowRankSequentialSampler(self._root())
        direct = self.form.sequential_sampler() if self.size is None else None
        return direct or SequentialSampler(self._marginal_from_spectrum())

    @cached
    def thinning(self) -> ThinningSampler:
        if self.form.is_factored:
            return LowRankThinning(self._root())
        direct = self.form.thinning_sampler() if self.size is None else None
        return direct or MarginalThinning(self._marginal_from_spectrum())

    def thinning_bound(self) -> float:
        """Inequality (6) of Launay, Galerne and Desolneux on the expected number of candidates."""
        largest = float(self._probabilities.max()) if len(self._probabilities) else 0.0
        return (1 + largest / (2 * (1 - largest))) * float(self._probabilities.sum()) if largest < 1 else math.inf

    @cached
    def _probabilities(self) -> np.ndarray:
        """The positive eigenvalues of K; at a fixed size, those under a scale at which that size is likely."""
        if self._projection is not None:
            return np.ones(self._projection.shape[1])
        on, off = self.form.odds
        return on / (on + off) if self.size is None else tilted(on, off, self.size)

    @cached
    def _vectors(self) -> np.ndarray:
        return self.form.eigenvectors() if self._projection is None else self._projection

    @cached
    def _trace(self) -> float:
        return float(self.form.matrix.detach().diagonal().real.sum())

    @cached
    def _candidates(self) -> float:
        return float(self.thinning.probabilities.sum())

    @cached
    def _mean_size(self) -> float:
        return float(self._probabilities.sum()) if self.size is None else self.size

    def _root(self) -> Tensor:
        return torch.from_numpy(self._vectors * np.sqrt(self._probabilities))

    def _marginal_from_spectrum(self) -> Tensor:
        root = self._root()
        return root @ root.mH


# Seconds; only their ratios matter. experiments/benchmarks/sampler_costs.py times the choices that they lead to.
_CHOLESKY, _SOLVE, _EIGH, _EIGH_PER_ENTRY = 7e-12, 3e-11, 7e-11, 7e-8


def _thinning_seconds(items: int, candidates: float, size: float) -> float:
    return 4e-5 + 5e-9 * items + 3e-6 * candidates + (4e-11 * items + 5e-10 * candidates) * size**2


def _projection_seconds(items: int, rank: int, size: float, draws: int) -> tuple[float, float]:
    """By the chain rule, and by rejection with its tables."""
    spectral = 5e-6 + items * size * (2e-9 + 1.5e-10 * size) + 3e-10 * size**3
    rejection = 4e-5 + size * math.log(size + 2) * (1e-7 + 2e-9 * size) + 4e-10 * size**3
    return draws * spectral, 3e-9 * items * rank + draws * rejection
