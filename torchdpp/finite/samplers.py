"""The samplers of one kernel: which to use, and each set up only once."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchdpp.finite.dense import DenseK, DenseL
from torchdpp.finite.features import FeatureL
from torchdpp.finite.forms import Form
from torchdpp.numerics.linalg import widened
from torchdpp.sampling.sequential import LowRankSequentialSampler, SequentialSampler
from torchdpp.sampling.spectral import RejectionSampler, SpectralSampler
from torchdpp.sampling.thinning import EnsembleThinning, LowRankThinning, MarginalThinning, ThinningSampler

METHODS = ("auto", "thinning", "sequential", "spectral", "rejection")
# Below this many items, an eigendecomposition costs less than deciding against it.
_ALWAYS_SPECTRAL = 128
# Those who draw one at a time usually come back; plan for at least this many.
_FEWEST_DRAWS = 16


class Samplers:
    """Draws from one unbatched form on the CPU, at a fixed ``size`` or at any."""

    def __init__(self, form: Form, size: int | None) -> None:
        self.form, self.size = form, size

    def draw(self, count: int, method: str, rng: np.random.Generator) -> list[np.ndarray]:
        sampler: Any = getattr(self, self.best_method(count) if method == "auto" else method)
        draws: list[np.ndarray] = []
        while len(draws) < count:
            draw = sampler.draw(rng)
            # Thinning and the sequential sampler cannot aim at a size. About one draw in 2.5 √size has it.
            if self.size is None or len(draw) == self.size:
                draws.append(draw)
        return draws

    def best_method(self, count: int) -> str:
        """The method of least predicted time. It must not depend on what is cached, or seeds would not repeat."""
        items = self.form.items
        if self.size is None and not isinstance(self.form, FeatureL) and items > _ALWAYS_SPECTRAL:
            candidates = float(self.thinning.probabilities.sum())
            size, draws = min(candidates, self._trace), max(count, _FEWEST_DRAWS)
            tail = items - self.thinning.head
            solves = 0 if isinstance(self.form, DenseL) else min(draws * candidates, items) * items**2 * _SOLVE
            by_thinning = solves + draws * (_thinning_seconds(items, candidates, size) + tail**3 * _CHOLESKY)
            if by_thinning < items**3 * _EIGH + draws * min(_projection_seconds(items, size).values()):
                return "thinning"
        return self._best_projection

    @cached_property
    def spectral(self) -> SpectralSampler:
        return SpectralSampler(self._vectors, self._probabilities, self.size)

    @cached_property
    def rejection(self) -> RejectionSampler:
        return RejectionSampler(self._vectors, self._probabilities, self.size)

    @cached_property
    def sequential(self) -> SequentialSampler | LowRankSequentialSampler:
        if isinstance(self.form, FeatureL):
            return LowRankSequentialSampler(self._root())
        if self.size is None and isinstance(self.form, DenseK):
            return SequentialSampler(widened(self.form.matrix))
        if self.size is None and isinstance(self.thinning, EnsembleThinning):
            return SequentialSampler(self.form.marginal_kernel())
        return SequentialSampler(self._marginal_from_spectrum())

    @cached_property
    def thinning(self) -> ThinningSampler:
        if isinstance(self.form, FeatureL):
            return LowRankThinning(self._root())
        if self.size is None and isinstance(self.form, DenseK):
            return MarginalThinning(widened(self.form.matrix))
        direct = EnsembleThinning.of(self.form.matrix) if self.size is None else None
        return direct or MarginalThinning(self._marginal_from_spectrum())

    def thinning_bound(self) -> float:
        """Inequality (6) of Launay, Galerne and Desolneux on the expected number of candidates."""
        largest = float(self._probabilities.max()) if len(self._probabilities) else 0.0
        return (1 + largest / (2 * (1 - largest))) * float(self._probabilities.sum()) if largest < 1 else math.inf

    @cached_property
    def _probabilities(self) -> Tensor:
        """The positive eigenvalues of K; at a fixed size, those under a scale at which that size is likely."""
        spectrum = self.form.spectrum()
        return spectrum.probabilities(1.0 if self.size is None else spectrum.scale_near(self.size))[spectrum.on > 0]

    @cached_property
    def _vectors(self) -> Tensor:
        return self.form.eigenvectors().contiguous()

    @cached_property
    def _trace(self) -> float:
        return float(self.form.matrix.diagonal().real.sum())

    @cached_property
    def _best_projection(self) -> str:
        seconds = _projection_seconds(self.form.items, float(self._probabilities.sum()))
        return min(seconds, key=seconds.__getitem__)

    def _root(self) -> Tensor:
        return self._vectors * self._probabilities.sqrt()

    def _marginal_from_spectrum(self) -> Tensor:
        root = self._root()
        return root @ root.mH


# Seconds; only their ratios matter. experiments/benchmarks/sampler_costs.py times the choices that they lead to.
_CHOLESKY, _SOLVE, _EIGH = 7e-12, 3e-11, 1e-10


def _thinning_seconds(items: int, candidates: float, size: float) -> float:
    return 4e-5 + 5e-9 * items + 3e-6 * candidates + (4e-11 * items + 5e-10 * candidates) * size**2


def _projection_seconds(items: int, size: float) -> dict[str, float]:
    return {
        "spectral": 3e-5 + items * size * (4e-9 + 2e-10 * size) + 3e-10 * size**3,
        "rejection": 3e-5 + size * math.log(size + 2) * (1e-7 + 2e-9 * size) + 4e-10 * size**3,
    }
