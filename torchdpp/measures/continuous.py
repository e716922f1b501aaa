"""Measures on a continuous space, whose realizations are point patterns."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchdpp.data.frames import as_pattern_list, frame_coordinates
from torchdpp.errors import InputError
from torchdpp.measures.axes import Axis, Marginal
from torchdpp.measures.base import Measure, Nodes
from torchdpp.measures.density import Density, ProductDensity, WindowDensity
from torchdpp.numerics.devices import cpu_default
from torchdpp.numerics.inputs import as_points, as_tensor, positive_number
from torchdpp.sampling.continuous.rejection import StepCeiling
from torchdpp.windows import Window, WindowLike, as_window, plain_window

# That many independent offsets (n, d).
Sampler = Callable[[int, np.random.Generator], np.ndarray]
# Along each axis, by dimension, for integrals of the density alone.
_NODES = (2048, 192, 48)


class ContinuousMeasure(Measure):
    """The base class of measures whose realizations are point patterns. Subclass it for a density of your own.

    As it stands, the density is uniform on the window. A subclass writes `log_density(points)`, from float64 points
    (n, d) in the window to values (n,). Add your terms to `super().log_density(points)`, so that the density stays in
    proportion to `mass`. The density need not be normalized: the bounds, the draws and the Poisson baseline all
    integrate that one function. They do so by quadrature, which suits a smooth density.

    A fit learns the `nn.Parameter`s of a subclass, and reports them by name. To be saved with a model, a subclass also
    sets `kind`, and adds any further arguments of its constructor to the dict that `settings()` returns.

    Args:
        window: Where points may lie: a `Window`, a box's (lower, upper) pairs, or a shapely geometry. `None` is for a
            subclass that covers all of space, and that writes `center` and `axes()` as `GaussianMeasure` does.
        mass: The factor on the density, a positive number. A fit learns it.

    Raises:
        InputError: If `window` is not a region, or `mass` is not a positive number.

    Examples:
        >>> class Rising(td.ContinuousMeasure):
        ...     def log_density(self, points):
        ...         return super().log_density(points) + points[:, 0].log()
        >>> Rising([(0, 4)], mass=8).log_density(torch.tensor([[1.0], [3.0]])).exp().round().tolist()
        [2.0, 6.0]
    """

    def __init__(self, window: WindowLike | None = None, mass: float | Tensor = 1.0) -> None:
        super().__init__()
        self.log_mass = nn.Parameter(torch.zeros((), dtype=torch.float64))
        self.mass = mass
        if window is not None:
            self.window = as_window(window)

    @property
    def mass(self) -> Tensor:
        """The factor on the density, as a float64 scalar. You can assign a positive number to it."""
        return self.log_mass.double().exp()

    @mass.setter
    def mass(self, value: float | Tensor) -> None:
        with torch.no_grad():
            self.log_mass.fill_(np.log(positive_number(value, "mass")))

    @property
    def center(self) -> Tensor:
        if self.window is None:
            raise InputError(f"a {type(self).__name__} needs a window")
        return torch.tensor(self.window.center, dtype=torch.float64, device=self.log_mass.device)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        names = [name for name, _ in self.named_parameters(recurse=False)]
        return tuple(name[4:] if name.startswith("log_") and hasattr(type(self), name[4:]) else name for name in names)

    def axes(self) -> list[Axis]:
        """The distribution along each axis, about the center; none if the measure is no product of them."""
        return []

    @property
    def has_own_density(self) -> bool:
        """Whether a subclass has replaced `log_density` or `axes`, so that its parent's closed forms are void."""
        return self._has_own_log_density or self._has_own_axes

    @property
    def _has_own_log_density(self) -> bool:
        return getattr(self.log_density, "__func__", None) is not ContinuousMeasure.log_density

    @property
    def _has_own_axes(self) -> bool:
        return type(self).axes is not ContinuousMeasure.axes

    @property
    def is_product(self) -> bool:
        is_boxed = self.window is None or self.window.is_box
        return is_boxed and type(self).axes is not ContinuousMeasure.axes and not self._has_own_log_density

    @property
    def is_gaussian(self) -> bool:
        """Whether the measure is its `mass` times a normal distribution along each axis."""
        return False

    def marginals(self) -> Sequence[Marginal]:
        """Like `axes`, but also those that have no closed forms for a Gaussian kernel."""
        return self.axes() if self.is_product else []

    @property
    def is_separable(self) -> bool:
        """Whether the measure is its ``mass`` times its `marginals`."""
        return bool(self.marginals())

    @property
    def is_uniform_box(self) -> bool:
        return self.window is not None and self.window.is_box and not self.has_own_density

    def log_density(self, points: Tensor) -> Tensor:
        if axes := self.axes():
            return self.log_mass.double() + ProductDensity(axes).log_density(points - self.center)
        assert self.window is not None
        return (self.log_mass.double() - math.log(self.window.volume)).expand(len(points))

    def density(self) -> Density:
        """The measure over its mass, at the present parameters."""
        if marginals := self.marginals():
            return ProductDensity(marginals)
        if self.window is None:
            raise InputError(f"a {type(self).__name__} has a density of its own, and needs a window to integrate it on")
        return WindowDensity(self.window, self.center, lambda points: self.log_density(points) - self.log_mass.double())

    def total(self, fineness: float = 1.0) -> Tensor:
        """∫ dμ. Unless the measure is a product, it is by quadrature, with ``fineness`` times the usual nodes."""
        if self.is_product:
            return self.mass
        return self.mass * self.density().rule([int(fineness * _NODES[self.dim - 1])] * self.dim, 0).weights.sum()

    def jumps(self) -> list[Sequence[np.ndarray]]:
        """Grids, each with a list of coordinates for each axis, along whose lines the density may jump."""
        return []

    def peak(self) -> Tensor:
        """The largest density on the window. Unless it is uniform, that is the largest at some thousands of points."""
        assert self.window is not None
        if not self.has_own_density:
            return self.mass / self.window.volume
        return self.log_density(self.window.rule([_NODES[self.dim - 1] // 2] * self.dim)[0].to(self.center)).max().exp()

    def fourier_transform(self, frequencies: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Of the measure on its window; see `Window.fourier_transform`."""
        assert self.window is not None
        if self.has_own_density:
            return self.transform_on(self.window, frequencies)
        (values, error), density = self.window.fourier_transform(frequencies), self.peak()
        return density * values, density * error

    def transform_on(self, window: Window, frequencies: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The Fourier transform of the measure within a part of its window, about that part's center."""
        return window.fourier_transform(frequencies, lambda points: self.log_density(points).exp())

    def candidates(self, count: int) -> Nodes:
        # The sequence starts at 0, which a Gaussian axis would send to infinity.
        engine = torch.quasirandom.SobolEngine(self.dim).fast_forward(1)
        offsets, weights = self.density().cover(engine.draw(count, dtype=torch.float64).to(self.center.device))
        return Nodes(offsets, weights * self.mass / count)

    def sampler(self) -> Sampler:
        """Draws from the density as it now is. They may raise ``CeilingError``, which voids the earlier ones."""
        density, center = self.density(), self.center

        @torch.no_grad()
        def values(offsets: Tensor, _: Any = None) -> Tensor:
            return density.log_density(offsets.to(center)).exp().cpu()

        cells, no_peaks = [_NODES[self.dim - 1]] * self.dim, torch.empty(0, self.dim)
        ceiling = StepCeiling(lambda offsets: values(offsets)[:, None], 1, density.reach(40), cells, no_peaks)
        return lambda count, rng: ceiling.draw(values, np.zeros(count, dtype=int), rng).numpy()

    def fit_shape(self, points: Tensor) -> None:
        free = [raw for raw in self.parameters() if raw.requires_grad and raw is not self.log_mass]
        if not free:
            return
        points = points.to(self.center, copy=True)
        starts, units = [raw.detach().clone() for raw in free], self.step_units()
        units = {raw: units.get(raw, torch.ones(())).detach().clone().to(raw) for raw in free}
        steps = [torch.zeros_like(raw, requires_grad=True) for raw in free]
        search = torch.optim.LBFGS(steps, max_iter=200, tolerance_change=1e-14, line_search_fn="strong_wolfe")

        best: list[Any] = [math.inf, None]

        def move() -> list[Tensor]:
            mixed = self.mixed(dict(zip(free, steps, strict=True)))
            values = [start + units[raw] * mixed[raw] for raw, start in zip(free, starts, strict=True)]
            for raw, value in zip(free, values, strict=True):
                raw.detach().copy_(value.detach())
            return values

        def loss() -> Tensor:
            # The Poisson likelihood for each point, at the best mass.
            values, value = move(), self.total().log() - self.log_density(points).mean()
            if value < best[0]:
                best[:] = value.item(), [step.detach().clone() for step in steps]
            search.zero_grad()
            torch.autograd.backward(values, torch.autograd.grad(value, free, materialize_grads=True))
            return value.detach()

        try:
            search.step(loss)
        except InputError:
            # A flexible density has no best fit, and ends at the best that could be integrated.
            if best[1] is None:
                raise
            steps[:] = best[1]
        move()

    @torch.no_grad()
    def fit_poisson(self, realizations: Sequence[Tensor]) -> Self:
        best, points = copy.deepcopy(self), torch.cat(list(realizations))
        best.mass = size = len(points) / len(realizations)
        best.fit_shape(points)
        if not best.is_product:
            best.mass = best.mass * size / best.total()
            if not math.isclose(best.total(), size, rel_tol=1e-6):
                raise InputError(f"the density of a {type(self).__name__} must be in proportion to its mass")
        return best

    def clamped(self, points: Tensor) -> Tensor:
        """Points on the window's edge, which rounding may have put just beyond it, back in their place."""
        return points if self.window is None else points.clamp(*points.new_tensor(self.window.bounds).unbind(dim=1))

    def settings(self) -> dict[str, Any]:
        return {} if self.window is None else {"window": plain_window(self.window)}

    def extra_repr(self) -> str:
        return f"{self.window}, mass={self.mass.item():.6g}"

    @cpu_default
    def check(self, realizations: Any, name: str = "realization") -> list[Tensor]:
        return super().check(as_pattern_list(realizations, self.dim), name)

    def _check_one(self, realization: Any, name: str) -> Tensor:
        given = as_tensor(frame_coordinates(realization, name, self.dim), name)
        points = as_points(given, name, self.dim).to(self.log_mass.device)
        if self.window is not None:
            outside = ~self.window.contains(points)
            if outside.any() and given.is_floating_point():
                # A window may allow for the rounding of the dtype that the points came in.
                outside &= ~self.window.contains(given.reshape(points.shape)).to(outside.device)
            if outside.any():
                row = int(outside.nonzero()[0])
                raise InputError(f"row {row} of {name}, {points[row].tolist()}, is {self.window.place_of(points[row])}")
        return self.clamped(points)

    def _is_one_realization(self, shape: tuple[int, ...]) -> bool:
        return len(shape) == 2 and shape[1] == self.dim


def as_continuous(measure: Measure, purpose: str = "this") -> ContinuousMeasure:
    """The measure, for a purpose that items do not serve."""
    if not isinstance(measure, ContinuousMeasure):
        raise InputError(f"{purpose} needs a continuous measure, and under a CountingMeasure a draw is a set of items")
    return measure
