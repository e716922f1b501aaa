"""The ways to bound the normalizer, each a ladder whose rungs cost more and bound tighter."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.kernels.function import KernelFunction
from torchdpp.mcmc.exact import gaussian_log_det
from torchdpp.mcmc.family import Family
from torchdpp.mcmc.table import GridTable
from torchdpp.measures.base import ContinuousMeasure, Measure
from torchdpp.measures.counting import CountingMeasure
from torchdpp.measures.gaussian import GaussianMeasure
from torchdpp.measures.uniform import UniformMeasure
from torchdpp.numerics.memory import affordable_floats, require_memory
from torchdpp.variational.compression import MATRIX_COPIES
from torchdpp.variational.exact import AllItems
from torchdpp.variational.free import FreePoints
from torchdpp.variational.grid import ProductGrid
from torchdpp.variational.model import grid_applies, kernel_function
from torchdpp.variational.normalizer import KroneckerNormalizer, Normalizer

METHODS = ("auto", "grid", "free", "exact")
_FIRST_POINTS, _ADDED_POINTS, _EVALUATIONS = 20, 10, 12
# Up to here, one dense determinant costs less than picking points.
_MOST_DENSE_ITEMS = 1024
# Far below what any decision needs, so that no rule or closed form is chosen for being just good enough.
_FINEST_GAP = 1e-12

Memo = dict[str, Any]


class Rung(NamedTuple):
    """Bounds on log det(I + L), the inducing points that they took, and plain data for the next rung."""

    lower: float
    upper: float
    points: int
    memo: Memo
    last: bool = False


class Ladder(Protocol):
    def rung(self, values: np.ndarray, level: int, memo: Memo) -> Rung:
        """A function of these arguments alone, so that a resumed run repeats it.

        At level 0, ``memo`` is that of the chain's current state; later it is that of the rung before.
        """


def ladder_for(family: Family, method: str, limit: int | None) -> Ladder:
    model, measure, kernel = family.model, family.measure, kernel_function(family.model)
    finite = isinstance(measure, CountingMeasure)
    if method in ("auto", "exact"):
        if type(measure) is GaussianMeasure and kernel.gaussian is not None:
            return Spectrum(family)
        if isinstance(measure, CountingMeasure):
            order = min(kernel.rank or measure.count, measure.count)
            if method == "exact":
                require_memory(MATRIX_COPIES * order**2, f"the exact normalizer of {measure.count:,} items")
            if method == "exact" or (order <= _MOST_DENSE_ITEMS and MATRIX_COPIES * order**2 <= affordable_floats()):
                return Determinant(family)
        elif method == "exact":
            raise InputError(
                "method='exact' needs a finite ground set, or a Gaussian kernel under a GaussianMeasure; "
                "the other methods draw from the same posterior"
            )
    if method in ("auto", "grid") and grid_applies(model):
        tabled = kernel.gaussian is not None and type(measure) in (GaussianMeasure, UniformMeasure)
        size = sum(map(len, family.realizations))
        return Grid(family, limit, GridTable(measure, size, limit) if tabled else None)
    if method == "grid":
        raise InputError(
            "method='grid' needs a continuous measure and a kernel that factors over axes, as RBFKernel does"
        )
    most = limit or (4096 if finite else 1024)
    return Optimized(family, most) if method == "free" else Pivoted(family, most)


class Spectrum(NamedTuple):
    """The Gaussian-Gaussian model's own eigenvalues."""

    family: Family

    def rung(self, values: np.ndarray, level: int, memo: Memo) -> Rung:
        return Rung(*gaussian_log_det(*self.family.gaussian_shape(values)), 0, {}, last=True)


class Determinant(NamedTuple):
    """The dense determinant of a finite model."""

    family: Family

    def rung(self, values: np.ndarray, level: int, memo: Memo) -> Rung:
        return Rung(*_ends(AllItems().normalizer(self.family.kernel(values), self.family.measure)), 0, {}, last=True)


class Grid(NamedTuple):
    """Ever finer product grids. For a Gaussian kernel, the lowest rung reads those of nearby lengthscales."""

    family: Family
    limit: int | None
    table: GridTable | None

    def rung(self, values: np.ndarray, level: int, memo: Memo) -> Rung:
        if level == 0 and self.table is not None and (found := self.table.log_det(*self.family.gaussian_shape(values))):
            return Rung(*found, {})
        kernel, measure = self.family.kernel(values), self.family.measure
        assert isinstance(measure, ContinuousMeasure)
        # A wild proposal would ask for the largest grid, where a small one is enough to reject it.
        most = self.limit or (512 if kernel.gaussian is None else 2048)
        limit = min(most, (256 if measure.dim < 3 else 96) * 2**level)
        tolerance = max(0.02 / len(self.family.realizations) / 100.0 ** min(level, 8), _FINEST_GAP)
        normalizer = ProductGrid(tolerance, 2.0 ** (level + 1), limit).normalizer(kernel, measure)
        points = len(normalizer.eigenvalues) if isinstance(normalizer, KroneckerNormalizer) else 0
        return Rung(*_ends(normalizer), points, {})


class Pivoted(NamedTuple):
    """Twice as many points at each rung, by pivoted Cholesky; for items, the determinant once it costs less."""

    family: Family
    limit: int

    def rung(self, values: np.ndarray, level: int, memo: Memo) -> Rung:
        kernel, measure, count = self.family.kernel(values), self.family.measure, min(32 * 2**level, self.limit)
        items = measure.count if isinstance(measure, CountingMeasure) else math.inf
        if items <= min(4 * count, self.limit) and MATRIX_COPIES * items**2 <= affordable_floats():
            return Determinant(self.family).rung(values, level, memo)
        if level and len(memo["points"]) == count:
            free = _restored(memo, kernel).finer(kernel, measure, _FINEST_GAP, count)
        else:
            free = FreePoints.at(FreePoints.picked(kernel, measure, count, count).points, kernel, measure, 0.25**level)
        return _rung_of(free, kernel, measure, {})


class Optimized(NamedTuple):
    """Bardenet and Titsias's way: 20 free points, optimized; then 10 more at a time, optimized again.

    The lowest rung takes the 20 that were last optimized as they are, which settles most decisions.
    """

    family: Family
    limit: int

    @property
    def measure(self) -> Measure:
        return self.family.measure

    def rung(self, values: np.ndarray, level: int, memo: Memo) -> Rung:
        kernel, measure = self.family.kernel(values), self.measure
        # In units of the measure's own spread, the points stay in place when that changes.
        spread = measure.scale if isinstance(measure, GaussianMeasure) else 1.0
        if level == 0:
            first = memo.get("first")
            free = (
                self._picked(kernel)
                if first is None
                else self._at(first.to(kernel.origin) * spread + kernel.origin, kernel)
            )
        elif level == 1:
            # Points that have drifted to where the measure is empty would never come back.
            free = self._optimized(
                min(_restored(memo, kernel), self._picked(kernel), key=lambda f: self._gap(f, kernel)), kernel
            )
        else:
            most = min(len(memo["points"]) + _ADDED_POINTS, self.limit)
            if isinstance(measure, CountingMeasure) and most >= measure.count:
                return _rung_of(FreePoints(measure.features.double()), kernel, measure, memo)._replace(last=True)
            free = self._optimized(_restored(memo, kernel).finer(kernel, measure, _FINEST_GAP, most), kernel)
        first = memo["first"] if level > 1 else (free.points - kernel.origin) / spread
        return _rung_of(free, kernel, measure, {"first": first})

    def _picked(self, kernel: KernelFunction) -> FreePoints:
        count = min(_FIRST_POINTS, self.limit)
        return FreePoints.picked(kernel, self.measure, count, count)

    def _at(self, points: Tensor, kernel: KernelFunction) -> FreePoints:
        return FreePoints.at(points, kernel, self.measure)

    def _gap(self, free: FreePoints, kernel: KernelFunction) -> Tensor:
        return free.normalizer(kernel, self.measure).log_det().gap

    def _optimized(self, free: FreePoints, kernel: KernelFunction) -> FreePoints:
        """A few L-BFGS steps on the logarithm of the gap. Any points give valid bounds, so the best seen are kept."""
        from scipy.optimize import minimize

        start = free.points.detach().clone()
        spacing = start.std(dim=0, correction=0) / len(start) ** (1 / self.measure.dim)
        best = (math.inf, start)

        def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            free.points.copy_(start + spacing * torch.from_numpy(step).to(start).view_as(start))
            with torch.enable_grad():
                log_gap = self._gap(free, kernel).log()
                (slope,) = torch.autograd.grad(log_gap, free.points)
            if not (log_gap.isfinite() and slope.isfinite().all()):
                return best[0] + 1, np.zeros_like(step)
            if log_gap < best[0]:
                best = log_gap.item(), free.points.detach().clone()
            return log_gap.item(), (slope * spacing).flatten().cpu().numpy()

        options = {"maxfun": _EVALUATIONS, "maxls": 4, "ftol": 1e-3}
        minimize(loss, np.zeros(start.numel()), jac=True, method="L-BFGS-B", options=options)
        free.points.copy_(best[1])
        return free


def _ends(normalizer: Normalizer) -> tuple[float, float]:
    bounds = normalizer.log_det()
    return bounds.lower.item(), bounds.upper.item()


def _rung_of(free: FreePoints, kernel: KernelFunction, measure: Measure, memo: Memo) -> Rung:
    memo = memo | {"points": free.points.detach(), "nodes": free.nodes, "level": free.level}
    return Rung(*_ends(free.normalizer(kernel, measure)), len(free.points), memo)


def _restored(memo: Memo, kernel: KernelFunction) -> FreePoints:
    return FreePoints(memo["points"].to(kernel.origin), memo["nodes"], memo["level"])
