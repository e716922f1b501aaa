"""What the spatial functions take, and the checks on it: the points in a window, distances and levels."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

from torch import Tensor
from typing_extensions import TypeAliasType

from torchdpp.aliases import ArrayLike
from torchdpp.data.frames import as_pattern_list, frame_coordinates
from torchdpp.errors import InputError
from torchdpp.measures.uniform import UniformMeasure
from torchdpp.numerics.frames import is_frame
from torchdpp.numerics.inputs import as_points, as_real, as_tensor, positive_number
from torchdpp.windows import Window, WindowLike, as_window
from torchdpp.windows.polygon import is_geometry

Windows = TypeAliasType("Windows", WindowLike | Sequence[WindowLike])
"""Where patterns were observed: one `WindowLike` for all of them, or a list with one for each."""

PointFunction = TypeAliasType("PointFunction", Callable[[Tensor], ArrayLike])
"""A function of float64 points of shape (n, d) that gives one result for each point."""

Trend = TypeAliasType("Trend", Sequence[str] | Mapping[str, str | PointFunction | tuple[ArrayLike, ArrayLike]])
"""Covariates: coordinates such as `["x", "y"]`, or a dict from names to functions or to rasters (values, bounds)."""

Statistic = Literal["K", "L", "g", "F", "G", "J"]
PairCorrection = Literal["isotropic", "translation", "translate", "border", "rs"]
NearestCorrection = Literal["border", "rs", "kaplan-meier", "km", "hanisch", "han", "chiu-stoyan", "cs"]
Renormalization = Literal[0, 1, 2, "pairs"]
FitLikelihood = Literal["auto", "window", "periodic", "neighbors"]
Torus = Literal["periodic", "padded", "border"]
Sampler = Literal["auto", "spectral", "birth_death"]


def refuse_keywords(options: Mapping[str, Any], call: str) -> None:
    """For a released ``**options`` whose keywords all have names by now."""
    if options:
        raise TypeError(f"{call}() got an unexpected keyword argument {next(iter(options))!r}")


def without_none(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def observations(
    realizations: Any, window: Any, checked: Callable[[Any], Window] = as_window
) -> tuple[list[Tensor], list[Window]]:
    """Checked patterns and the window of each, from one window for all or a list of them."""
    if not is_window_list(window):
        common = checked(window)
        patterns = [points.detach() for points in UniformMeasure(common).check(realizations)]
        return patterns, [common] * len(patterns)
    windows = [checked(own) for own in window]
    if len({own.dim for own in windows}) > 1:
        raise InputError("the windows must all have the same number of dimensions")
    realizations = as_pattern_list(realizations, windows[0].dim)
    if getattr(realizations, "shape", ())[1:] == (windows[0].dim,) or not isinstance(realizations, Iterable):
        raise InputError("realizations must be a list with one entry each; write [points] for a single one")
    if len(given := list(realizations)) != len(windows):
        raise InputError(f"there are {len(given)} patterns but {len(windows)} windows; give one, or one for each")
    pairs = enumerate(zip(given, windows, strict=True))
    return [UniformMeasure(own)._check_one(item, f"realization {row}").detach() for row, (item, own) in pairs], windows


def is_window_list(value: Any) -> bool:
    """Whether it holds windows, and not the (lower, upper) pairs of one box."""
    if not isinstance(value, list | tuple):
        return getattr(value, "ndim", None) == 3 and len(value) > 0
    if any(isinstance(own, Window | Mapping) or is_geometry(own) for own in value):
        return True
    return bool(value) and as_tensor(value[0], "window").ndim == 2


def points_in(value: Any, name: str, window: Window) -> Tensor:
    """Float64 points (n, d) in the window, with no gradient."""
    given = as_tensor(frame_coordinates(value, name, window.dim), name)
    points = as_points(given, name, window.dim).detach()
    if outside := (~window.contains(given)).nonzero()[:, 0].tolist():
        raise InputError(
            f"{name} must lie in the window {window}, but {len(outside):,} of {len(points):,} "
            f"{'do' if len(outside) > 1 else 'does'} not: row {outside[0]} is at {points[outside[0]].tolist()}"
        )
    # A float32 point on the edge may be just beyond it in float64.
    return points.clamp(*points.new_tensor(window.bounds).T)


def as_lengths(value: Any, name: str) -> Tensor:
    """Float64 distances or frequencies, of any shape. Gradients pass through."""
    lengths = as_real(value, name)
    if (lengths < 0).any():
        raise InputError(f"{name} is a length and cannot be negative, but has {lengths.min().item():g}")
    return lengths


def as_level(level: Any) -> float:
    """A number strictly between 0 and 1."""
    if (value := positive_number(level, "level")) >= 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    return value


def patterns_in(points: Any, window: Window) -> list[Tensor]:
    """One pattern of shape (n, d) or a list of such, as a list. All must lie in the window."""
    return [points_in(given, name, window) for name, given in _named(points, window.dim)]


def _named(points: Any, dim: int) -> list[tuple[str, Tensor]]:
    if not _several(points, dim):
        return [("points", as_tensor(frame_coordinates(points, "points", dim), "points"))]
    if not len(points):
        raise InputError("points holds no pattern; a pattern of no points is [] or has shape (0, d)")
    names = [f"the points of pattern {index}" for index in range(len(points))]
    pairs = zip(names, points, strict=True)
    return [(name, as_tensor(frame_coordinates(pattern, name, dim), name)) for name, pattern in pairs]


def _several(points: Any, dim: int) -> bool:
    """Whether the first entry is a whole pattern rather than a point."""
    if not isinstance(points, list | tuple):
        return getattr(points, "ndim", None) == 3
    if not points:
        return False
    if is_frame(points[0]) and (points[0].ndim == 2 or points[0].dtype.kind == "O"):
        return True
    first = as_tensor(points[0], "points")
    if first.ndim != 1:
        return first.ndim > 1
    # A flat list is a pattern on a line. Rows of one length are left to be refused as points of the wrong dimension.
    return not len(first) or (dim == 1 and any(as_tensor(row, "points").shape != first.shape for row in points))
