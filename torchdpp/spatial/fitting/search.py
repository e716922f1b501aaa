"""Maximizing a function of a stationary model over the parameters at which the model exists, limits included."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch

from torchdpp.errors import InputError
from torchdpp.numerics.inputs import as_real, positive_number
from torchdpp.spatial.fitting.climb import Function, Scales, climb, within_reach
from torchdpp.spatial.fitting.data import Data
from torchdpp.spatial.likelihood.base import Model
from torchdpp.spatial.spectral import ROUNDING, SpectralModel, as_scalar
from torchdpp.spatial.trend import TrendDPP

Objective = Callable[[Model], float]

# The range of a shape parameter. One with a floor starts there, and ends at this multiple of a floor above zero.
SHAPE_RANGE = (0.1, 50.0)
_FLOORS = 20
# The scan of α / α_max. The likelihood can have a second, low maximum at the scale of the closest pair.
_SHARES = (1, 0.85, 0.7, 0.55, 0.42, 0.3, 0.2, 0.12, 0.06, 0.03, 0.01, 0.001)
# A band-limited model has one frequency for each point at α_max, and this many at its least α.
_MOST_BAND = 1000
_SHAPE_SCAN = 7
_TEETH = 41
# The search of a shape parameter's range stays this far off its floor.
_OFF_FLOOR = 1e-6
# Changes of the objective below this are not worth a step, nor a reason to stay off a limit.
_FLAT = 1e-6
_RESTARTS = 5
# A scan of α that has lost this much log-likelihood is past the maximum.
_DROP = 4.0
# Stands for the logarithm of a limit that does not exist.
_FAR_BELOW = 1e3


class Smooth(NamedTuple):
    """From a model to an objective that is smooth ``near`` it, and its ``scales`` for each set of free parameters."""

    near: Callable[[Model], Objective]
    scales: dict[tuple[str, ...], Scales]


class Optimum(NamedTuple):
    """The best model, or None if none has a finite value.

    ``ends`` has "lower" or "upper" for each parameter on an end of its range. ``point`` is the model's in ``space``.
    """

    model: Model | None
    value: float
    converged: bool
    ends: dict[str, str]
    space: "Space"
    point: dict[str, float]


@dataclass(frozen=True)
class Space:
    """The models of a family that have some parameters held.

    Attributes:
        template: Any model of the family.
        held: The values of what does not vary.
        ranges: The ranges that the user gave for shape parameters.
        intensity: Where the search for a free intensity starts.
        drop: The scan of α stops once it has fallen this far below its best.
        pinned: What stays on a limit: α at α_max, a shape parameter at the lower end of its range.
        trended: Any model of the family with the trend, if there is one, at the coefficients to start from.
        upward: Whether the scan of α starts from the least, as suits clustered points.
    """

    template: SpectralModel
    held: Mapping[str, float]
    ranges: Mapping[str, tuple[float, float]]
    intensity: float
    drop: float
    pinned: tuple[str, ...] = ()
    trended: TrendDPP | None = None
    upward: bool = False

    @cached_property
    def coefficients(self) -> dict[str, tuple[float, float]]:
        """Each one's start, and its unit: its coordinate is the change over that."""
        if self.trended is None:
            return {}
        pairs = zip(self.trended.trend.coefficients.items(), self.trended.trend.covariance.diagonal(), strict=True)
        return {name: (start.item(), float(variance) ** -0.5) for (name, start), variance in pairs}

    @property
    def free(self) -> list[str]:
        names = (*self.template.shape_names, *self.coefficients, "intensity", "alpha")
        return [name for name in names if name not in self.held and name not in self.pinned]

    def holding(self, name: str, value: float) -> "Space":
        return replace(self, held={**self.held, name: value})

    def scan(self, name: str) -> list[float]:
        """Values of the parameter's coordinate from one end of its range to the other. Most are logarithms."""
        if name in self.coefficients:
            start, unit = self.coefficients[name]
            return np.linspace(-(span := 3 + abs(start / unit)), span, _SHAPE_SCAN).tolist()
        if name == "alpha":
            least = 0.0 if self.template.band_limit is None else _MOST_BAND ** (-1 / self.template.dim)
            return [math.log(share) for share in sorted({max(share, least) for share in _SHARES}, reverse=True)]
        lower, upper = (-2.0, 2) if name == "intensity" else (_OFF_FLOOR * has_floor(type(self.template), name), 1)
        return np.linspace(lower, upper, _SHAPE_SCAN).tolist()

    def model(self, point: Sequence[float], lowering: bool = False) -> Model | None:
        """The model at these coordinates of the free parameters, or None if there is none.

        With ``lowering``, a held α is lowered to its limit, which carries a function on beyond the last model.
        """
        at = dict(zip(self.free, point, strict=True))
        try:
            shape, trend, intensity, limit = self._parts(at)
            alpha = self.held.get("alpha") or limit * math.exp(at.get("alpha", 0))
            if alpha > limit and "intensity" in at:
                intensity *= (limit / alpha) ** self.template.dim
            elif lowering:
                alpha = min(alpha, limit)
            model = self.template.with_parameters(intensity=intensity, alpha=alpha, **shape)
        except InputError:
            return None
        return model if self.trended is None else self.trended.made_of(model, trend)

    def log_limit(self, point: Sequence[float]) -> float:
        """log α_max at these coordinates."""
        try:
            return math.log(self._parts(dict(zip(self.free, point, strict=True)))[3])
        except InputError:
            return -_FAR_BELOW

    def _parts(self, at: Mapping[str, float]) -> tuple[dict[str, float], Any, float, float]:
        """The shapes, the trend, the highest intensity and α_max."""
        shape: dict[str, float] = {}
        for name in self.template.shape_names:
            lower, upper = shape_range(type(self.template), self.ranges, name, shape)
            if name not in self.held and lower > upper:
                raise InputError(f"the range of {name} is empty")
            shape[name] = self.held[name] if name in self.held else between(lower, upper, at.get(name, 0))
        trend, intensity = None, self.held.get("intensity") or self.intensity * math.exp(at["intensity"])
        if self.trended is not None:
            values = {
                name: as_scalar(self.held[name] if name in self.held else start + unit * at[name], name)
                for name, (start, unit) in self.coefficients.items()
            }
            trend = self.trended.trend.with_coefficients(values)
            intensity *= float(trend.peak_over_mean())
        return shape, trend, intensity, float(self.template.alpha_limit(intensity, self.template.dim, **shape))

    def flattened(self) -> "Space":
        """With the free coefficients held at zero, where α has the most room."""
        return replace(self, held={**dict.fromkeys(self.coefficients, 0.0), **self.held})


@torch.no_grad()
def maximize(objective: Objective, space: Space, smooth: Smooth | None = None, flat: float = _FLAT) -> Optimum:
    """Scan coarsely, then refine by Brent's method or, for several parameters, by the simplex method.

    Neither needs a gradient, which a band-limited periodic likelihood lacks, and both put up with −inf. Given
    ``smooth``, the objective serves only the scan. A quasi-Newton method then takes far fewer steps, until they gain
    less than ``flat``.
    """
    best = _inside(objective, space, smooth, flat=flat)
    for name in space.free:
        if has_floor(type(space.template), name):
            # The spectral density can jump as a parameter leaves its floor, so the floor has a search of its own.
            pinned = replace(space, pinned=(*space.pinned, name))
            floors = [maximize(objective, pinned, smooth, flat)]
            if best.ends.get(name) == "lower" and best.space is space:
                floors.append(polish(objective, best._replace(space=pinned), smooth, flat=flat))
            floor = max(floors, key=lambda optimum: optimum.value)
            if floor.model is not None and floor.value >= best.value - max(100 * _FLAT, flat):
                best = floor
    return best


@torch.no_grad()
def polish(
    objective: Objective,
    optimum: Optimum,
    smooth: Smooth | None = None,
    tilt: Function | None = None,
    flat: float = _FLAT,
) -> Optimum:
    """The maximum near an optimum of nearly the same objective, plus any ``tilt``, a function of the coordinates."""
    return _inside(objective, optimum.space, smooth, [optimum.point[name] for name in optimum.space.free], tilt, flat)


def _inside(
    objective: Objective,
    space: Space,
    smooth: Smooth | None,
    start: list[float] | None = None,
    tilt: Function | None = None,
    flat: float = _FLAT,
) -> Optimum:
    def of_coordinates(objective: Objective, lowering: bool = False) -> Function:
        @cache
        def at(*point: float) -> float:
            model = space.model(point, lowering)
            value = -math.inf if model is None else objective(model) + (tilt(point) if tilt else 0)
            return -math.inf if math.isnan(value) else value

        return lambda point: at(*map(float, point))

    def smooth_near(point: Sequence[float]) -> Function:
        model = space.model(point, lowering=True)
        return of_coordinates(objective if model is None or smooth is None else smooth.near(model), lowering=True)

    function, scans = of_coordinates(objective), [space.scan(name) for name in space.free]
    point: list[float] = []
    converged = True
    if smooth is not None and scans:
        start = start or _start(function, space, is_smooth=True)
        scales = smooth.scales.setdefault(tuple(space.free), Scales())
        point, converged, function = _smoothly(smooth_near, space, start, flat, scales)
    elif start:
        point, converged = _simplex(function, start, scans, first=1)
    elif len(scans) == 1:
        point, converged = _along(function, space, scans[0])
    elif scans:
        point, converged = _simplex(function, _start(function, space), scans)
    if function(point) == -math.inf:
        return Optimum(None, -math.inf, False, {}, space, {})
    ends = {name: "upper" if name == "alpha" else "lower" for name in space.pinned}
    for index, (name, scan) in enumerate(zip(space.free, scans, strict=True)):
        end = min(scan[0], scan[-1], key=lambda end: abs(end - point[index]))
        moved = [*point[:index], end, *point[index + 1 :]]
        if abs(end - point[index]) < 0.05 and function(moved) >= function(point) - _FLAT:
            point, ends[name] = moved, "upper" if end == max(scan) else "lower"
    coordinates = dict(zip(space.free, point, strict=True))
    return Optimum(space.model(point), function(point), converged, ends, space, coordinates)


def _smoothly(
    near: Callable[[Sequence[float]], Function], space: Space, start: list[float], flat: float, scales: Scales
) -> tuple[list[float], bool, Function]:
    """The point, whether it settled, and the function as it is near there."""
    scans = [space.scan(name) for name in space.free]
    ranges, room = np.array([(min(scan), max(scan)) for scan in scans]), None
    if "alpha" in space.held and "intensity" in space.held:

        def room(point: Sequence[float]) -> float:
            return space.log_limit(point) - math.log(space.held["alpha"])

        if room(start) < 0:
            start = within_reach(room, start, max(product(*_grids(space, 1)), key=room))
    point, converged, lowered = climb(near, start, ranges, room, flat, scales)

    def function(point: Sequence[float]) -> float:
        return -math.inf if room is not None and room(point) < -ROUNDING / 2 else lowered(point)

    slack = room(point) if room is not None else -point[-1] if "alpha" in space.free else 0.0
    if not converged or (slack < 0.02 and _has_kink(space, point)):
        point, converged = _simplex(function, point, scans, first=1)
    return point, converged, function


def _has_kink(space: Space, point: list[float]) -> bool:
    """Whether the trend's peak changes its place near here, as it does where a coefficient is zero."""
    steps = [0.02 * (np.array(space.free) == name) for name in space.free if name in space.coefficients]
    sums = (space.log_limit(point + step) + space.log_limit(point - step) for step in steps)
    return any(abs(total - 2 * space.log_limit(point)) > 2e-3 for total in sums)


def has_floor(family: type[SpectralModel], name: str) -> bool:
    """Whether this is a shape parameter with a least value that is itself allowed."""
    ones = dict.fromkeys(family.shape_names, torch.ones((), dtype=torch.float64))
    return name in ones and family._floor(name, ones) is not None


def shape_range(
    family: type[SpectralModel], ranges: Mapping[str, tuple[float, float]], name: str, earlier: Mapping[str, float]
) -> tuple[float, float]:
    """Where a shape parameter is searched, given those before it."""
    floor = family._floor(name, {key: torch.tensor(value, dtype=torch.float64) for key, value in earlier.items()})
    if floor is None:
        return ranges.get(name, SHAPE_RANGE)
    lower, upper = ranges.get(name, (float(floor), float(floor) * _FLOORS or SHAPE_RANGE[1]))
    return max(lower, float(floor)), upper


def between(lower: float, upper: float, share: float) -> float:
    """From ``lower`` at 0 to ``upper`` at 1, in equal ratios; counted from −1 for a range that starts at zero."""
    if share in (0, 1):
        return upper if share else lower
    shift = 0 if lower > 0 else 1 - lower
    return (lower + shift) * ((upper + shift) / (lower + shift)) ** share - shift


def _scanned(function: Callable[[float], float], scan: Sequence[float], drop: float) -> dict[float, float]:
    values: dict[float, float] = {}
    for place in scan:
        values[place] = function(place)
        if -math.inf < values[place] < max(values.values()) - drop:
            break
    return values


def _along(function: Function, space: Space, scan: list[float]) -> tuple[list[float], bool]:
    from scipy.optimize import minimize_scalar

    def at(place: float) -> float:
        return function([place])

    # The likelihood of a band-limited model jumps whenever a frequency enters the band.
    toothed, is_alpha = space.template.band_limit is not None, space.free == ["alpha"]
    if not is_alpha:
        scan = sorted({*scan, *_edges(space, scan)})
    values = _scanned(at, scan, space.drop * (4 if toothed else 1) if is_alpha else math.inf)
    if toothed:
        values |= {place: at(place) for place in np.linspace(*_around(values, 2), _TEETH).tolist()}
    best = max(values, key=values.__getitem__)
    if values[best] == -math.inf:
        return [best], False
    floor = min(value for value in values.values() if value > -math.inf) - 1
    found = minimize_scalar(
        lambda place: -max(at(place), floor),
        bounds=_around(values, 1),
        method="bounded",
        options={"xatol": 1e-8 if toothed else 1e-5},
    )
    return [max(best, float(found.x), key=at)], bool(found.success)


def _around(values: Mapping[float, float], steps: int) -> tuple[float, float]:
    places = sorted(values)
    index = places.index(max(values, key=values.__getitem__))
    return places[max(index - steps, 0)], places[min(index + steps, len(places) - 1)]


def _edges(space: Space, scan: list[float]) -> list[float]:
    """The last coordinates at which a model exists, where a held α rules out part of the range."""
    edges, exists = [], [space.model([place]) is not None for place in scan]
    for index in np.flatnonzero(np.diff(exists)):
        inside, outside = (scan[index], scan[index + 1])[:: 1 if exists[index] else -1]
        for _ in range(34):
            middle = (inside + outside) / 2
            inside, outside = (inside, middle) if space.model([middle]) is None else (middle, outside)
        edges.append(inside)
    return edges


def _grids(space: Space, step: int) -> list[list[float]]:
    """Values to start from for all but α, with both ends of every shape's range. A held α may need a flat trend."""

    def grid(name: str) -> list[float]:
        if name in space.coefficients and "alpha" in space.held:
            return [0.0, -space.coefficients[name][0] / space.coefficients[name][1]]
        return space.scan(name)[::step] if name in space.template.shape_names else [0.0]

    return [grid(name) for name in space.free if name != "alpha"]


def _start(function: Function, space: Space, is_smooth: bool = False) -> list[float]:
    """The best point of a grid."""
    if "alpha" not in space.free:
        return list(max(product(*_grids(space, 1)), key=function))
    shapes = sum(name in space.template.shape_names for name in space.free)
    scan, points = space.scan("alpha"), []
    if is_smooth or shapes > 1:
        scan = [*scan[:-1:2], scan[-1]] if is_smooth else scan[::2]
    scan = scan[::-1] if space.upward else scan
    for rest in product(*_grids(space, 2)):
        values = _scanned(lambda place, rest=rest: function([*rest, place]), scan, space.drop)  # type: ignore[misc]
        points.append([*rest, max(values, key=values.__getitem__)])
    return max(points, key=function)


def _simplex(
    function: Function, start: list[float], scans: list[list[float]], first: int = 0
) -> tuple[list[float], bool]:
    """Restarted until that gains nothing. Coordinates are sines, so that an optimum on a limit is a smooth one."""
    from scipy.optimize import minimize

    if function(start) == -math.inf:
        return start, False
    lower, spans = np.array([min(scan) for scan in scans]), np.array([np.ptp(scan) for scan in scans])

    def place(angles: np.ndarray) -> list[float]:
        return list(lower + spans * (1 + np.sin(angles)) / 2)

    angles, value = np.arcsin(np.clip(2 * (start - lower) / spans - 1, -1, 1)), function(start)
    for restart in range(first, _RESTARTS):
        steps = np.diag(np.where(angles > 0, -1, 1) * (0.02 if restart else 0.3) / np.sqrt(spans))
        options = {
            "initial_simplex": [angles, *(angles + steps)],
            "xatol": 1e-3 if len(start) > 1 else 1e-5,
            "fatol": _FLAT,
        }
        found = minimize(lambda angles: -function(place(angles)), angles, method="Nelder-Mead", options=options)
        angles, gain, value = found.x, -found.fun - value, -found.fun
        if restart and found.success and gain < 100 * _FLAT:
            return place(angles), True
    return place(angles), False


def search_space(family: type[SpectralModel], data: Data, method: str, given: dict[str, Any], bounds: Any) -> Space:
    """What is to be searched, or an error if it holds no model or the data cannot choose one."""
    coefficients = {} if data.trend is None else {name: own.item() for name, own in data.trend.coefficients.items()}
    given, names, window = dict(given), ("intensity", "alpha", *family.shape_names, *coefficients), data.windows[0]
    if (dim := given.pop("dim", window.dim)) != window.dim:
        raise InputError(f"the window {window} is {window.dim}-dimensional, but dim={dim!r}")
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"{family.__name__} has no parameter or option {unknown[0]}; it has {', '.join(names)}")
    observed, is_mle = data.intensity, method == "mle"
    if data.intensities is not None:
        # The densest pattern's count may be high by chance. So α may pass its limit, and lower its intensity.
        is_free = is_mle and not isinstance(given.get("alpha"), str)
        given["intensity"] = data.least_peak if is_free else max(data.intensities)
    # Where the windows differ, the count says what the mean intensity is only for a given trend.
    given.setdefault("intensity", "mle" if is_mle and coefficients and not data.shares_window else observed)
    if isinstance(given["intensity"], str) and (given.pop("intensity"), method) != ("mle", "mle"):
        raise InputError("intensity must be a number, 'each', or 'mle' with method='mle'; by default it is n / volume")
    if max(map(len, data.patterns)) < 2 and (given.keys() != set(names) or not given["intensity"]):
        raise InputError("fitting needs a pattern of at least two points")
    pinned = ("alpha",) if isinstance(given.get("alpha"), str) else ()
    if pinned and (alpha := given.pop("alpha")) != "max":
        raise InputError(f"alpha must be a positive number or 'max', not {alpha!r}")
    held = {
        name: positive_number(value, name) if name in ("intensity", "alpha") else as_scalar(value, name).item()
        for name, value in (given if is_mle else coefficients | given).items()
    }

    ranges, intensity = _ranges(family, bounds, held), held.get("intensity", observed)
    template = _template(family, intensity, window.dim, held, ranges)
    trended = None if data.trend is None else TrendDPP(template, data.trend)
    space = Space(template, held, ranges, observed, _DROP if is_mle else math.inf, pinned, trended)
    if "alpha" in held and not space.free:
        (trended or template).with_parameters(**held)
    elif "alpha" in held and "intensity" in held:
        wider = replace(space, held={k: v for k, v in held.items() if k != "alpha"}, drop=0.0).flattened()
        widest = maximize(lambda model: math.log(model.stationary.alpha.item()), wider).model
        if widest is not None and held["alpha"] > (most := widest.stationary.alpha.item()) * (1 + ROUNDING):
            raise InputError(
                f"no {family.__name__} within the bounds exists at intensity = {intensity:g}, "
                f"alpha = {held['alpha']:.10g}: alpha must be at most {most:.10g}"
            )
    return space


def _template(
    family: type[SpectralModel], intensity: float, dim: int, held: Mapping[str, float], ranges: Mapping[str, Any]
) -> SpectralModel:
    """Any model of the family; if there is none, the constructor's error gives the limit."""

    def at(share: float) -> SpectralModel:
        shape: dict[str, float] = {}
        for name in family.shape_names:
            shape[name] = held[name] if name in held else between(*shape_range(family, ranges, name, shape), share)
        return family(intensity=intensity, alpha="max", dim=dim, **shape)

    for share in (0.5, 0.0):
        with suppress(InputError):
            return at(share)
    return at(1.0)


def checked_bounds(bounds: Any) -> Mapping[str, Any]:
    if not isinstance(bounds, Mapping | None):
        raise InputError(f"bounds must map names to ranges, such as {{'nu': (0.5, 10)}}, not {bounds!r}")
    return bounds or {}


def _ranges(family: type[SpectralModel], bounds: Any, held: Mapping[str, float]) -> dict[str, tuple[float, float]]:
    ranges, free = {}, [name for name in family.shape_names if name not in held]
    for name, pair in checked_bounds(bounds).items():
        if name not in free:
            raise InputError(f"bounds are for free shape parameters ({', '.join(free) or 'none here'}), not {name!r}")
        ends = as_real(pair, f"the bounds of {name}")
        if ends.shape != (2,) or not 0 <= ends[0] < ends[1] or not (ends[0] or has_floor(family, name)):
            raise InputError(f"the bounds of {name} must be positive, the lower one first, not {pair!r}")
        ranges[name] = (float(ends[0]), float(ends[1]))
    return ranges
