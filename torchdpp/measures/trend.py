"""A density that is log-linear in covariates, or that a network gives."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary
from typing_extensions import TypeAliasType

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError
from torchdpp.measures.axes import Marginal, TiltedAxis
from torchdpp.measures.continuous import ContinuousMeasure
from torchdpp.measures.density import ProductDensity
from torchdpp.measures.raster import Raster, not_finite
from torchdpp.numerics.compat import module_view
from torchdpp.numerics.devices import cpu_default
from torchdpp.numerics.inputs import as_real, as_tensor
from torchdpp.storable import packed, unpacked
from torchdpp.windows import BoxWindow, Window, WindowLike, as_window
from torchdpp.windows.cells import Cells

Covariate = TypeAliasType("Covariate", str | Callable[[Tensor], ArrayLike] | tuple[ArrayLike, ArrayLike | BoxWindow])
"""A quantity that varies over a window: a coordinate's name, a function of points, or a raster (values, bounds)."""

CovariatesLike = TypeAliasType("CovariatesLike", Iterable[str] | Mapping[str, Covariate] | nn.Module)
"""What a trend depends on: a list of coordinates' names, a `Covariate` under each name, or a network."""

_AXES, _PREFIX = ("x", "y", "z"), "trend."
# Along each axis, by dimension, for a density that only quadrature can integrate.
_NODES = (2048, 128, 32)
# The share of a covariate's spread that the others must leave unexplained. With less, a fit can stop short.
_LEAST_NEW = 1e-3
# The largest relative error in the integral of a network's density.
_MOST_ERROR = 1e-4


class Covariates:
    """What a trend is linear in, each less its mean over the window. Copies of a measure share it.

    Attributes:
        given: By name, the number of an axis, a `Raster`, or a function.
        covariance: Over the window.
    """

    def __init__(self, window: Window, covariates: Any) -> None:
        if isinstance(covariates, Mapping):
            pairs = list(covariates.items())
        elif isinstance(covariates, Iterable) and not isinstance(covariates, Tensor | np.ndarray):
            pairs = [(name, name) for name in ([covariates] if isinstance(covariates, str) else covariates)]
        else:
            raise InputError('covariates must be a list such as ["x", "y"], a mapping from names, or an nn.Module')
        names = [name for name, _ in pairs]
        if not all(isinstance(name, str) and name for name in names):
            raise InputError('covariates need names: write {"slope": a function of points, or (values, bounds)}')
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"the covariate {twice[0]!r} is given twice, and is collinear with itself")
        self.window, self.given = window, {name: _covariate(name, value, window) for name, value in pairs}
        self.axes, self.rasters, self.functions = (
            {index: own for index, own in enumerate(self.given.values()) if _kind(own) == kind}
            for kind in ("axis", "raster", "function")
        )
        self.cells = Cells(window, [raster.lines for raster in self.rasters.values()])
        for raster in self.rasters.values():
            raster.fill(self.cells)
        for name in (names[index] for index in self.functions):
            _pointwise(partial(self._column, name), self.cells.probes, f"the covariate {name!r}")
        self._known = WeakIdKeyDictionary()
        self.means, self.covariance = self._moments()
        self._cuts: dict[int, tuple[Cells, dict[int, Tensor]]] = {}

    def cut(self, window: Window) -> tuple[Cells, dict[int, Tensor]]:
        """The window, or a part of it, cut along the rasters' pixels; and each raster's values on those cells."""
        # The cells hold the window, so its id is not used again.
        if id(window) not in self._cuts:
            cells = self.cells if window is self.window else Cells(window, [own.lines for own in self.rasters.values()])
            with torch.inference_mode(False):
                tables = {
                    index: own.on_grid(cells.middles) - float(self.means[index]) for index, own in self.rasters.items()
                }
            self._cuts[id(window)] = cells, tables
        return self._cuts[id(window)]

    def _moments(self) -> tuple[Tensor, Tensor]:
        names, points = list(self.given), self.cells.probes
        if self.rasters:
            # The probes could miss a small patch.
            used = self.cells.volumes.nonzero()
            middles = torch.tensor(np.stack([x[own] for x, own in zip(self.cells.middles, used, strict=True)], axis=1))
            points = torch.cat([points, middles[self.window.contains(middles)]])
        if not names:
            return points.new_zeros(0), points.new_zeros(0, 0)
        values = torch.stack([self._column(name, points) for name in names], dim=1)
        self.require_finite(values, points, range(len(names)))
        means = values.mean(dim=0)
        centered = (values - means) / math.sqrt(len(points))
        spreads, noise = centered.norm(dim=0), 1e-12 * values.abs().amax(dim=0)
        triangle = torch.linalg.qr(centered, mode="r").R
        for index, name in enumerate(names):
            if spreads[index] <= noise[index]:
                raise InputError(f"the covariate {name!r} is constant in the window, like the mass; leave it out")
            if triangle[index, index].abs() <= _LEAST_NEW * spreads[index] + noise[index]:
                shares = torch.linalg.solve(triangle[:index, :index], triangle[:index, index]).abs() * spreads[:index]
                others = [
                    repr(other) for other, share in zip(names, shares, strict=False) if share > 1e-4 * shares.max()
                ]
                raise InputError(
                    f"the covariate {name!r} is collinear with {' and '.join(others)} in the window; leave one out, "
                    "or take powers and products of coordinates about the window's center"
                )
        return means, triangle.mT @ triangle

    def _column(self, name: str, points: Tensor) -> Tensor:
        own = self.given[name]
        if isinstance(own, int):
            return points[:, own]
        # A function may be undefined outside the window, where it is tried too.
        with torch.no_grad(), np.errstate(all="ignore"):
            return _one_each(own(points.detach().clone()), points, f"the covariate {name!r}")

    def of_functions(self, points: Tensor) -> Tensor:
        """(n, functions). Quadrature asks for the same points at every step, and a function may be slow."""
        if (known := self._known.get(points)) is None or not torch.equal(known[0], points):
            names = list(self.given)
            with torch.inference_mode(False):
                columns = [self._column(names[index], points) - float(self.means[index]) for index in self.functions]
                known = self._known[points] = points.detach().clone(), torch.stack(columns, dim=1)
        return known[1]

    def require_finite(self, values: Tensor, points: Tensor, columns: Iterable[int]) -> None:
        for row, column in (~values.isfinite()).nonzero()[:1].tolist():
            name = list(self.given)[list(columns)[column]]
            raise InputError(not_finite(name, float(values[row, column]), points[row].tolist()))

    @cached_property
    @torch.inference_mode(False)
    def rule(self) -> tuple[Tensor, Tensor]:
        return self.window.rule([_NODES[self.window.dim - 1]] * self.window.dim)

    @cached_property
    def rough_rule(self) -> tuple[Tensor, Tensor]:
        return self.window.rule([_NODES[self.window.dim - 1] // 3] * self.window.dim)

    @cached_property
    @torch.inference_mode(False)
    def neighbors(self) -> tuple[Tensor, Tensor]:
        """Points all over the window and on its corners, and the nearest few of each."""
        from scipy.spatial import KDTree

        points = [self.cells.probes, self.window.rule([_NODES[self.window.dim - 1] // 4] * self.window.dim)[0]]
        corners = [curve for curve in self.window.outline() if curve.shape[1] == self.window.dim]
        places = torch.cat([*points, *corners]).unique(dim=0)
        places = places[self.window.contains(places)]
        if self.functions:
            places = places[self.of_functions(places).isfinite().all(dim=1)]
        shares = (places.numpy() - self.window.center) / self.window.sides
        return places, torch.from_numpy(KDTree(shares).query(shares, 4 * self.window.dim + 1)[1])

    @cached_property
    def settings(self) -> list[list[Any]]:
        """Pairs of a name and plain data. A function is known by its values at a few points."""
        plain: dict[int, Any] = {index: {"axis": _AXES[axis]} for index, axis in self.axes.items()}
        for index, raster in self.rasters.items():
            plain[index] = {"raster": packed(raster.values), "bounds": raster.box.settings()["bounds"]}
        names, points = list(self.given), self.cells.probes[:32]
        for index in self.functions:
            plain[index] = {"points": points.tolist(), "values": self._column(names[index], points).tolist()}
        return [[name, plain[index]] for index, name in enumerate(names)]

    @staticmethod
    def from_settings(settings: list[list[Any]], functions: Any) -> dict[str, Any]:
        """What the constructor takes."""
        covariates: dict[str, Any] = {}
        for name, own in settings:
            if "points" not in own:
                covariates[name] = own.get("axis") or (unpacked(own["raster"]), own["bounds"])
                continue
            if not (isinstance(functions, Mapping) and callable(functions.get(name))):
                raise InputError(
                    f"the covariate {name!r} is a function, which a file cannot hold; "
                    f"call td.load(path, covariates={{{name!r}: ...}})"
                )
            points, saved = (torch.tensor(own[key], dtype=torch.float64) for key in ("points", "values"))
            found = _one_each(functions[name](points), points, f"the covariate {name!r}")
            if not torch.allclose(found, saved, rtol=1e-12, atol=1e-5 * float(saved.std())):
                raise InputError(f"the function given for the covariate {name!r} is not the one that was saved")
            covariates[name] = functions[name]
        return covariates

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.window, self.from_settings(self.settings, self.given))


def _kind(covariate: Any) -> str:
    return "axis" if isinstance(covariate, int) else "raster" if isinstance(covariate, Raster) else "function"


def _covariate(name: str, value: Any, window: Window) -> Any:
    axes = _AXES[: window.dim]
    if isinstance(value, str) and value in axes:
        return axes.index(value)
    if isinstance(value, str) or value is None:
        raise InputError(
            f"the covariate {name!r} is missing: the window's coordinates are {', '.join(axes)}, and any other "
            "covariate needs a function of points or a raster"
        )
    if callable(value):
        return value
    if isinstance(value, Sequence) and len(value) == 2:
        bounds = value[1].bounds if isinstance(value[1], BoxWindow) else value[1]
        if np.shape(bounds) in ((window.dim, 2), (2,)):
            return Raster(name, value[0], bounds, window)
    raise InputError(
        f"the covariate {name!r} must be a coordinate's name, a function of points, or a raster: "
        "a pair (values indexed [x, y], their box's bounds)"
    )


def _one_each(values: Any, points: Tensor, name: str) -> Tensor:
    found = as_tensor(values, name).to(points)
    if found.shape not in ((len(points),), (len(points), 1)):
        raise InputError(
            f"{name} must give one number for each of {len(points)} points, not shape {tuple(found.shape)}"
        )
    return found.reshape(-1)


@torch.no_grad()
def _pointwise(function: Callable[[Tensor], Any], points: Tensor, name: str) -> Tensor:
    """Its values, unless they depend on chance or on the other points, as after standardizing."""
    values, few = (_one_each(function(own), own, name) for own in (points, points[:9]))
    if ((values[:9] - few).abs() > 1e-5 * values.nan_to_num(0, 0, 0).std() + 1e-12 * few.abs()).any():
        raise InputError(
            f"{name} must give a point the same value whichever points it comes with; "
            "standardize by fixed numbers, and use no dropout or batch normalization"
        )
    return values


class TrendMeasure(ContinuousMeasure):
    """A base measure whose density varies over a window with covariates, such as a coordinate or the ground's slope.

    With the covariates z(x) and their coefficients β, the density is

        μ′(x) = mass · exp(β · z(x)) / ∫ exp(β · z).

    A fit learns the mass and β. It reports the coefficient of a covariate `x` as `trend.x`.

    Args:
        window: Where points may lie: a `Window`, a box's (lower, upper) pairs, or a shapely geometry.
        covariates: A list of coordinates, such as `["x", "y"]`, or a mapping from names to covariates. A covariate is
            `"x"`, `"y"` or `"z"`; a function from float64 points (n, d) to values (n,); or a raster. A raster is a
            pair: values indexed `[x, y]`, and the box that they cover, as plain (lower, upper) pairs. In place of
            covariates you can give an `nn.Module` that takes points (n, d) to their log-density (n,), up to a
            constant. The network is converted to float64 in place, and a fit learns its weights.
        mass: The integral of the density over the window. It is the expected number of points if they did not repel,
            for a kernel with L(x, x) = 1.
        coefficients: The β to start from, by name. Each is the change in the log-density for one unit of its
            covariate. Those left out start at 0.
        fixed: The names of the coefficients that a fit must leave as they are.

    Raises:
        InputError: If a covariate is missing or not finite in part of the window, is constant, or is collinear with
            others; if a function or network gives a point a value that depends on the other points; if `coefficients`
            or `fixed` has an unknown name; or if `window` or `mass` is not valid.

    Examples:
        >>> measure = td.TrendMeasure([(0, 2), (0, 1)], ["x"], mass=50.0, coefficients={"x": 1.5})
        >>> measure.parameter_names
        ('mass', 'trend.x')
    """

    kind = "trend"
    window: Window

    def __init__(
        self,
        window: WindowLike,
        covariates: CovariatesLike,
        mass: float | Tensor = 1.0,
        *,
        coefficients: Mapping[str, float | Tensor] | None = None,
        fixed: Iterable[str] = (),
    ) -> None:
        super().__init__(as_window(window), mass)
        self.network = covariates.double() if isinstance(covariates, nn.Module) else None
        is_network = self.network is not None
        self._covariates = Covariates(self.window, {} if is_network else covariates)
        names, fixed = list(self._covariates.given), [fixed] if isinstance(fixed, str) else list(fixed)
        if not (names or is_network):
            raise InputError('a trend needs a covariate, as in ["x", "y"]; without one, use a UniformMeasure')
        if not isinstance(coefficients := {} if coefficients is None else coefficients, Mapping):
            raise InputError(f"coefficients must map the names of covariates to numbers, not {coefficients!r}")
        if unknown := [name for name in [*coefficients, *fixed] if name not in names]:
            raise InputError(
                f"the covariate {unknown[0]!r} is missing; this trend has {', '.join(names) or 'a network'}"
            )
        starts = [as_real(coefficients.get(name, 0.0), f"the coefficient of {name!r}") for name in names]
        if any(start.ndim for start in starts):
            raise InputError("each coefficient must be a single number")
        self.trend = nn.ParameterList(start.detach().clone() for start in starts)
        for name, raw in zip(names, self.trend, strict=True):
            raw.requires_grad_(name not in fixed)
        if self.network is not None:
            values = _pointwise(self.network, self._covariates.cells.probes.to(self.center), "the trend's network")
            if not values.isfinite().all():
                raise InputError("the trend's network gives NaN or infinity in the window")

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return (*super().parameter_names, *(_PREFIX + name for name in self._covariates.given))

    def raw_parameter(self, name: str) -> tuple[nn.Parameter, bool]:
        return (getattr(self, name), False) if name.startswith(_PREFIX) else super().raw_parameter(name)

    def __getattr__(self, name: str) -> Any:
        """Each of the ``parameter_names`` is an attribute."""
        if name.startswith(_PREFIX) and name in self.parameter_names:
            return self.trend[list(self._covariates.given).index(name.removeprefix(_PREFIX))]
        return super().__getattr__(name)

    def step_units(self) -> dict[Tensor, Tensor]:
        return super().step_units() | dict(zip(self.trend, self._covariates.covariance.diagonal().rsqrt(), strict=True))

    def mixed(self, steps: Mapping[Tensor, Tensor]) -> dict[Tensor, Tensor]:
        """Each step is then along what is new in its covariate, given the earlier ones."""
        chosen = [index for index, raw in enumerate(self.trend) if raw in steps]
        if len(chosen) < 2:
            return dict(steps)
        raws, covariance = [self.trend[index] for index in chosen], self._covariates.covariance[chosen][:, chosen]
        own, spreads = torch.stack([steps[raw] for raw in raws]), covariance.diagonal().sqrt()
        factor = torch.linalg.cholesky(covariance / spreads / spreads[:, None], upper=True)
        return {**steps, **dict(zip(raws, factor.inverse().to(own) @ own, strict=True))}

    @property
    def covariates(self) -> nn.Module | dict[str, Callable[[Tensor], ArrayLike]]:
        """The network, or else those covariates that are functions, by name: what `td.load` takes as `covariates`."""
        names = list(self._covariates.given)
        functions = {names[index]: own for index, own in self._covariates.functions.items()}
        return functions if self.network is None else self.network

    def marginals(self) -> Sequence[Marginal]:
        if self._has_function or self._covariates.rasters or self._is_replaced or not self.window.is_box:
            return []
        return list(map(TiltedAxis, self.center.new_tensor(self.window.sides) / 2, self._slope()))

    @property
    def _has_function(self) -> bool:
        """Whether a part of the density has no closed form."""
        return self.network is not None or bool(self._covariates.functions)

    def _slope(self) -> Tensor:
        rates = {axis: self.trend[index].double() for index, axis in self._covariates.axes.items()}
        return torch.stack([rates.get(axis, self.center.new_zeros(())) for axis in range(self.dim)])

    def _table(self, window: Window) -> Tensor:
        """The rasters' part of the log-density on each cell."""
        cells, tables = self._covariates.cut(window)
        zeros = self.center.new_zeros(cells.pieces.whole.shape)
        return sum((self.trend[index] * table.to(zeros) for index, table in tables.items()), zeros)

    def _smooth_part(self, points: Tensor) -> Tensor:
        """All but the rasters' part of the log-density, also outside the window."""
        if self.network is not None:
            return _one_each(self.network(points.to(self.log_mass)), points, "the trend's network")
        total = (points - self.center) @ self._slope()
        if rates := [self.trend[index].double() for index in self._covariates.functions]:
            total = total + self._covariates.of_functions(points) @ torch.stack(rates)
        return total

    def _log_shape(self, points: Tensor) -> Tensor:
        """The log-density up to a constant, at points of the window."""
        own, total = self._covariates, self._smooth_part(points)
        for index, raster in own.rasters.items():
            total = total + self.trend[index] * (raster(points) - float(own.means[index]))
        if own.functions:
            own.require_finite(own.of_functions(points), points, own.functions)
        return total

    def _shape_transform(self, window: Window, frequencies: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor] | None:
        """The transform of exp(log_shape − shift), its error, and a shift that keeps it in range."""
        (cells, _), slope = self._covariates.cut(window), self._slope() * (not self._has_function)
        values, shift = None, (slope.new_tensor(window.center) - self.center) @ slope
        if self._covariates.rasters:
            top = cells.highest(slope.detach(), (table := self._table(window)).detach())
            # A value outside the window could overflow.
            values, shift = (
                (table - top).masked_fill(table.new_tensor(cells.volumes) == 0, -math.inf).exp(),
                shift + top,
            )
        if not self._has_function:
            found = cells.transform(frequencies, slope, values)
            return found and (*found, shift)
        with torch.no_grad():
            rest = self._smooth_part(cells.probes.to(slope)).max()
        found = cells.transform(frequencies, None, values, lambda points: (self._smooth_part(points) - rest).exp())
        return found and (*found, shift + rest)

    def _log_factor(self) -> Tensor:
        """log mass − log ∫ exp(log_shape)."""
        found = self._shape_transform(self.window, [self.center.new_zeros(1)] * self.dim)
        # A network can raise the likelihood without limit, by peaks that quadrature misses.
        if found and (self.network is None or found[1] <= _MOST_ERROR * found[0].real.sum()):
            return self.log_mass.double() - found[0].real.sum().log() - found[2]
        points, weights = (part.to(self.center) for part in self._covariates.rule)
        log_total = (weights.log() + self._log_shape(points)).logsumexp(dim=0)
        if self.network is not None:
            with torch.no_grad():
                points, weights = (part.to(self.center) for part in self._covariates.rough_rule)
                if not ((weights.log() + self._log_shape(points)).logsumexp(dim=0) - log_total).abs() <= _MOST_ERROR:
                    raise InputError(
                        "the trend's network varies too sharply to be integrated over the window; "
                        "make it smaller or smoother, and scale its inputs to about one"
                    )
        return self.log_mass.double() - log_total

    def log_density(self, points: Tensor) -> Tensor:
        if marginals := self.marginals():
            return self.log_mass.double() + ProductDensity(marginals).log_density(points - self.center)
        return self._log_shape(points) + self._log_factor()

    @property
    def _is_replaced(self) -> bool:
        return getattr(self.log_density, "__func__", None) is not TrendMeasure.log_density

    def total(self, fineness: float = 1.0) -> Tensor:
        return super().total(fineness) if self._is_replaced else self.mass

    def jumps(self) -> list[Sequence[np.ndarray]]:
        return [raster.lines for raster in self._covariates.rasters.values()]

    def peak(self) -> Tensor:
        """Exact for coordinates and rasters. A function's largest value allows for its rise between points."""
        if self._is_replaced:
            return super().peak()
        return (self._log_top() + self._log_factor()).exp()

    def _log_top(self) -> Tensor:
        top = self._covariates.cells.highest(self._slope() * (not self._has_function), self._table(self.window))
        if self._has_function:
            points, nearest = self._covariates.neighbors
            values = self._smooth_part(points.to(top))
            heights = (values - values.max()).exp()
            rises = 2 * (heights[nearest] - heights[:, None]).abs().amax(dim=1)
            top = top + values.max() + (heights + rises).max().log()
        return top

    def peak_over_mean(self) -> Tensor:
        """The `peak` over the mean density on the window."""
        return self.peak() * self.window.volume / self.mass

    def share_of_peak(self, points: Tensor) -> Tensor:
        """The density over its `peak`, at points (n, d) of the window."""
        shares = (self._log_shape(points) - self._log_top()).exp()
        if (shares > 1 + 1e-6).any():
            raise InputError(
                f"the trend has a peak at {points[shares.argmax()].tolist()} that is too narrow to have been found; "
                "give that covariate as a raster"
            )
        return shares

    def share_transform(self, window: Window, frequencies: Sequence[Tensor]) -> Tensor:
        """The Fourier transform of `share_of_peak` within a part of the window, about that part's center."""
        if found := self._shape_transform(window, frequencies):
            return (found[2] - self._log_top()).exp() * found[0]
        return Window.fourier_transform(window, frequencies, self.share_of_peak)[0]

    def flat_axes(self) -> list[int]:
        """The axes along which the density is known to be constant, whatever the coefficients."""
        if self._has_function or self._covariates.rasters:
            return []
        return [axis for axis in range(self.dim) if axis not in self._covariates.axes.values()]

    @property
    def coefficients(self) -> dict[str, Tensor]:
        """The coefficients β as scalar tensors, under names such as `"trend.x"`. A network has none."""
        return {_PREFIX + name: value for name, value in zip(self._covariates.given, self.trend, strict=True)}

    @property
    def covariance(self) -> Tensor:
        """Of the covariates over the window."""
        return self._covariates.covariance

    @cpu_default
    def with_coefficients(self, values: Mapping[str, Tensor]) -> Self:
        """A view with these tensors for all its `coefficients`. Gradients flow to them."""
        view: Self = module_view(self)
        del view.trend
        vars(view)["trend"] = [values[name].to(self.log_mass.device).clone() for name in self.coefficients]
        return view

    def within(self, window: Window) -> "TrendMeasure":
        """A new trend with these covariates and coefficients, on a part of the window."""
        covariates = Covariates.from_settings(self._covariates.settings, self.covariates)
        starts = dict(zip(self._covariates.given, self.trend, strict=True))
        return TrendMeasure(window, covariates, coefficients=starts)

    def transform_on(self, window: Window, frequencies: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        if self._is_replaced:
            return super().transform_on(window, frequencies)
        log_factor = self._log_factor()
        if found := self._shape_transform(window, frequencies):
            return (factor := (log_factor + found[2]).exp()) * found[0], factor * found[1]
        return Window.fourier_transform(window, frequencies, lambda x: (self._log_shape(x) + log_factor).exp())

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"covariates": self._covariates.settings}

    def _stored_apart(self) -> dict[str, Any]:
        return {"covariates": self.covariates}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], state: Mapping[str, Any]) -> Self:
        """``settings["given"]`` holds the network or the functions."""
        settings = dict(settings)
        given, saved = settings.pop("given", None), settings.pop("covariates")
        return cls(covariates=Covariates.from_settings(saved, given) if saved else given, **settings)

    def extra_repr(self) -> str:
        values = (f"{name}={getattr(self, name).item():.6g}" for name in self.parameter_names)
        return ", ".join([str(self.window), *values])
