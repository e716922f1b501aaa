"""Inducing points on a product grid: the fast path for kernels and measures that factor over axes."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdpp.kernels.function import KernelFunction
from torchdpp.kernels.structure import GaussianForm
from torchdpp.measures.axes import Axis
from torchdpp.measures.base import Measure
from torchdpp.measures.continuous import ContinuousMeasure, as_continuous
from torchdpp.measures.density import ProductDensity
from torchdpp.numerics.memory import require_memory
from torchdpp.numerics.quadrature import product_points
from torchdpp.variational.solvers.base import Solver
from torchdpp.variational.solvers.compression import FULL_LEVEL, Compression, Factor, by_quadrature, in_closed_form
from torchdpp.variational.solvers.normalizer import KroneckerNormalizer, Normalizer
from torchdpp.variational.solvers.series import SeriesNormalizer

_MOST_IN_ALL = 2**24
_SERIES_ABOVE = 192
# Beyond this accuracy the closed form's rounding is in the way, and quadrature does better.
_CLOSED_FORM_LEVEL = 17


class Layout(NamedTuple):
    """The grid at the present parameters: offsets along each axis, and the accuracy that they aim at."""

    axes: list[Tensor]
    level: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))


class ProductGrid(Solver):
    """A grid that follows the parameters, so that its bounds stay tight while they are learned.

    It is laid out anew at each call and has no parameters of its own.

    Args:
        tolerance: The gap that the layout is sized for, if the kernel is Gaussian.
        density: How many times denser the grid is for any other kernel, whose gap no formula predicts.
        limit: The most points along one axis; by default 2,048 for a Gaussian kernel and 512 for others.
    """

    kind = "grid"
    needs = "a kernel that factors over axes, as RBFKernel does, and such a measure, as a uniform one on a box is"

    def __init__(self, tolerance: float = 1e-4, density: float = 4.0, limit: int | None = None) -> None:
        super().__init__()
        self.tolerance, self.density, self.limit = tolerance, density, limit

    @classmethod
    def applies(cls, kernel: KernelFunction, measure: Measure) -> bool:
        return not measure.is_finite and as_continuous(measure).is_separable and kernel.separable

    @classmethod
    def cost(cls, kernel: KernelFunction, measure: Measure) -> float:
        # On a line the grid has no product to gain from, and its gap closes slowly unless the kernel is Gaussian.
        return 2048**3 if measure.dim == 1 and kernel.gaussian is None else measure.dim * 256**3

    @classmethod
    def default_limit(cls, kernel: KernelFunction, measure: Measure) -> int:
        return 512 if kernel.gaussian is None else 2048

    @classmethod
    def start(cls, kernel: KernelFunction, measure: Measure, gap: float = 1e-4, limit: int | None = None) -> Solver:
        return cls(gap, limit=limit)

    @classmethod
    def at_level(
        cls, kernel: KernelFunction, measure: Measure, level: int, gap: float, limit: int, before: Solver | None
    ) -> Solver:
        """A coarser start than a fit's settles most decisions."""
        return cls(gap, 2.0 ** (level + 1), min((256 if measure.dim < 3 else 96) * 2**level, limit))

    def layout(self, kernel: KernelFunction, measure: Measure) -> Layout:
        measure = as_continuous(measure)
        share = self.tolerance / max((measure.mass * kernel.at_origin()).item() * measure.dim, 1.0)
        level = min(max(math.ceil(-math.log(share)), 4), FULL_LEVEL)
        gaussian = kernel.gaussian is not None
        # A Gaussian kernel has a share exp(−level) of its spectrum above the grid's Nyquist frequency.
        spacing = math.pi / math.sqrt(2 * level) / (1 if gaussian else self.density)
        # Its residual peaks near the edges, unless the grid goes on. Other kernels may not exist out there.
        margin = level // 4 if gaussian else 0
        limit = min(self.limit or self.default_limit(kernel, measure), round(_MOST_IN_ALL ** (1 / measure.dim)))
        axes = []
        for index, axis in enumerate(measure.marginals()):
            reach = axis.reach(level)
            width = 2 * reach.item()
            wanted = math.ceil(width / (spacing * kernel.correlation_length(index, width))) + 1
            # An even count, so that the points come in mirrored pairs.
            count = max(min(wanted + 2 * margin + 1, limit) // 2 * 2, 2)
            inside = min(wanted, count) if margin else count
            steps = torch.arange(count).to(reach) - (count - 1) / 2
            axes.append(steps * (2 / (inside - 1)) * reach)
        return Layout(axes, level)

    def normalizer(self, kernel: KernelFunction, measure: Measure) -> Normalizer:
        measure, layout = as_continuous(measure), self.layout(kernel, measure)
        if (series := self._series(kernel, measure, layout)) is not None:
            return series
        require_memory(8 * math.prod(layout.shape), f"a grid of {math.prod(layout.shape):,} inducing points")
        if (form := _closed_form(kernel, measure, layout)) is not None:
            factors = _closed_form_factors(form, measure.axes(), layout.axes)
        else:
            factors = [by_quadrature(factor) for factor in _factors(kernel, measure, layout)]
        return KroneckerNormalizer.of(factors, _scale(kernel, measure))

    def refine(
        self, kernel: KernelFunction, measure: Measure, gap: float, limit: int | None, now: Any = None
    ) -> Solver | None:
        gaussian = kernel.gaussian is not None
        finer = ProductGrid(
            tolerance=min(self.tolerance / 8 if gaussian else self.tolerance, gap / 2),
            density=self.density if gaussian else 1.5 * self.density,
            limit=limit or self.limit,
        )
        before, after = self.layout(kernel, measure), finer.layout(kernel, measure)
        return None if (before.shape, before.level) == (after.shape, after.level) else finer

    def factors(self, kernel: KernelFunction, measure: Measure) -> tuple[list[Factor], Tensor]:
        measure = as_continuous(measure)
        return _factors(kernel, measure, self.layout(kernel, measure)), _scale(kernel, measure)

    def locations(self, kernel: KernelFunction, measure: Measure) -> Tensor:
        return product_points(self.layout(kernel, measure).axes) + measure.center

    def preview(self, kernel: KernelFunction, measure: Measure, most: int) -> tuple[Tensor, int]:
        lines = self.layout(kernel, measure).axes[:2]
        stride = 1 if len(lines) == 1 else -(-max(map(len, lines)) // most)
        return product_points([line[::stride] for line in lines]) + measure.center[:2], stride

    def shape(self, kernel: KernelFunction, measure: Measure) -> tuple[int, ...]:
        return self.layout(kernel, measure).shape

    def method(self, kernel: KernelFunction, measure: Measure) -> str:
        layout = self.layout(kernel, measure)
        if self._series(kernel, as_continuous(measure), layout) is not None:
            return "series"
        return "quadrature" if _closed_form(kernel, measure, layout) is None else "closed_form"

    def summary(self, kernel: KernelFunction, measure: Measure) -> str:
        if self.method(kernel, measure) == "series":
            return "a series in place of inducing points"
        return f"a grid of {' x '.join(map(str, self.shape(kernel, measure)))} points"

    def settings(self) -> dict[str, Any]:
        return {"tolerance": self.tolerance, "density": self.density, "limit": self.limit}

    def extra_repr(self) -> str:
        return f"tolerance={self.tolerance:g}"

    def _series(self, kernel: KernelFunction, measure: ContinuousMeasure, layout: Layout) -> Normalizer | None:
        large = max(layout.shape) > _SERIES_ABOVE or math.prod(layout.shape) > _SERIES_ABOVE**2 * 16
        if not large or not measure.is_product or (form := kernel.gaussian) is None:
            return None
        series = SeriesNormalizer.of(form, measure.axes(), _mass(measure))
        return series if series is not None and series.expected_size().gap <= self.tolerance else None


def _closed_form(kernel: KernelFunction, measure: Measure, layout: Layout) -> GaussianForm | None:
    """The kernel's form, if this layout is integrated in closed form."""
    return kernel.gaussian if measure.is_product and layout.level <= _CLOSED_FORM_LEVEL else None


def _factors(kernel: KernelFunction, measure: ContinuousMeasure, layout: Layout) -> list[Factor]:
    return [
        Factor(kernel.along(index), line[:, None], ProductDensity([axis]), [3 * len(line) + 32], layout.level + 4)
        for index, (axis, line) in enumerate(zip(measure.marginals(), layout.axes, strict=True))
    ]


def _scale(kernel: KernelFunction, measure: ContinuousMeasure) -> Tensor:
    """Each line through the origin carries the kernel's whole amplitude, which must count once."""
    return _mass(measure) * (kernel.at_origin() ** (1 - measure.dim) if measure.dim > 1 else 1)


def _closed_form_factors(form: GaussianForm, axes: list[Axis], lines: list[Tensor]) -> list[Compression]:
    # The grid is in proportion to the measure, so a factor depends on the lengthscale only relative to that.
    sizes = torch.stack([axis.reach(1) for axis in axes])
    ratios = form.lengthscale / sizes

    def factor(index: int, ratio: Tensor) -> Compression:
        half = lines[index][len(lines[index]) // 2 :, None]
        return in_closed_form(GaussianForm(form.amplitude, ratio * sizes[index, None]), half, [axes[index]], True)

    if len({(ratio, len(line)) for ratio, line in zip(ratios.tolist(), lines, strict=True)}) == 1:
        # Axes that are alike share one factor. By symmetry, the mean hands each its own gradient.
        return [factor(0, ratios.mean())] * len(axes)
    return [factor(index, ratio) for index, ratio in enumerate(ratios)]


def _mass(measure: ContinuousMeasure) -> Tensor:
    """The grid moves with the measure, whose center so has a gradient of zero. It must not be missing."""
    return measure.mass + 0 * measure.center.sum()
