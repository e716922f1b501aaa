"""Bringing points and windows into one plane, in which distances are true. pyproj is imported only if needed."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchdpp.data.patterns.groups import Points
from torchdpp.data.tables.cells import listed
from torchdpp.data.tables.names import axis_of, is_degrees
from torchdpp.errors import InputError, extra_module
from torchdpp.numerics.quiet import warn_caller
from torchdpp.windows import PolygonWindow, Window
from torchdpp.windows.polygon import geometry_library, geometry_of

DEGREES = "OGC:CRS84"
PRESUMED_DEGREES = "presumed"
"""For GeoJSON that names no system. Its standard says degrees, but people also store plots in meters in it."""

# How the warning begins, so that a command, which prints the note itself, can silence it.
DEGREES_WARNING = "Distances may be distorted"
Transform = Callable[[np.ndarray], np.ndarray]

# A straight edge becomes a curve, which is followed in this many steps across a window, and to this share of its size.
_STEPS, _EDGE_ERROR = 512, 1e-6
# A map's own projection gets a note if it stretches distances by more.
_MOST_STRETCH = 0.01


def as_system(value: Any, option: str) -> str | None:
    """A coordinate reference system that a user names, as text that pyproj reads."""
    if value is None:
        return None
    pyproj = _pyproj(f"data.{option}")
    try:
        crs = pyproj.CRS.from_user_input(value)
    except pyproj.exceptions.CRSError:
        crs = None
    if crs is None or not (crs.is_projected or (option == "crs" and crs.is_geographic)):
        what = "true, false or a projection" if option == "project" else "a coordinate reference system"
        raise InputError(f"data.{option} must be {what}, like EPSG:32633, not {' '.join(str(value).split())[:80]!r}")
    return str(crs.to_wkt())


def in_plane(
    points: Points, stated: str | None, window_crs: str | None, project: bool | str
) -> tuple[Points, Transform]:
    """The points and their windows in one system, with notes; and the map from the file's coordinates to those.

    Args:
        stated: The points' system as the user gave it, which overrides the file's.
        window_crs: That of the windows, if their file has one.
        project: True for a local projection to meters, or the system to project to.
    """
    if len(points.columns) == 1 or not len(points.values):
        if project:
            raise InputError(f"{points.source}: data.project needs points with two coordinates")
        return replace(points, crs=None), np.asarray
    own, of_window = _systems(points, stated, window_crs, bool(project))
    if own is None or (own == of_window and own in (DEGREES, PRESUMED_DEGREES) and not project):
        crs = DEGREES if own == DEGREES else None
        if notes := _degree_notes(points, own):
            # A fit to degrees converges like any other, so a note that nobody prints is not enough.
            warn_caller(
                f"{DEGREES_WARNING} in {points.source}. {notes[0].replace('data.project=true', 'project=True')}"
            )
        return replace(points, crs=crs, notes=points.notes + notes), np.asarray

    source, of_window = _crs(points, own), _crs(points, of_window)
    if source.is_geographic and [axis_of(name) for name in points.columns[:2]] == ["y", "x"]:
        raise InputError(f"{points.source}: data.columns must name the longitude first, not {listed(points.columns)}")
    if not project and source.is_geographic and of_window.is_projected:
        # Degrees go to the window's projection, unless that is one for drawing, such as Web Mercator.
        project = _stretch(_transform(source, of_window)(points.values), of_window) > _MOST_STRETCH
    if project is True:
        target = _local(_transform(source, _crs(points, DEGREES))(points.values))
    else:
        target = _crs(points, project) if project else of_window if source.is_geographic else source
    transform, notes = _transform(source, target), []
    name = target.srs.removesuffix(" +type=crs") if project is True else target.to_string()
    moved = replace(points, values=transform(points.values), crs=name)
    if not (finite := np.isfinite(moved.values).all(axis=1)).all():
        raise points.error(int(finite.argmin()), f"has no place in {_title(target)}; see to data.crs and data.project")
    moves_points = not _same(source, target)
    moves_windows = points.windows is not None and not _same(of_window, target)
    if moves_windows:
        moved = replace(moved, windows=_moved_windows(moved, _transform(of_window, target)))
    if target.is_geographic:
        notes = _degree_notes(moved, DEGREES)
    elif moves_points:
        what = "the points" + " and the window" * moves_windows
        how = _title(target) + ", the window's" * (not project)
        if project is True:
            how = f"Lambert's azimuthal equal-area projection around them ({name})"
        unit = target.axis_info[0].unit_name.replace("metre", "meter")
        error = f"distances are true to {_percent(_stretch(moved.values, target))}"
        notes = [f"Projected {what} from {_title(source)} to {how}. The unit is the {unit}, and {error}."]
        moved = replace(moved, columns=("x", "y", *points.columns[2:]))
    elif (stretch := _stretch(moved.values, target)) > _MOST_STRETCH:
        notes = [f"{_title(target)} distorts distances here by {_percent(stretch)}; data.project=true gives true ones."]
    if moves_windows and not (moves_points and _same(source, of_window)):
        notes.append(f"Converted the window from {_title(of_window)} to the points' system.")
    return replace(moved, notes=points.notes + notes), transform


def _systems(points: Points, stated: str | None, of_window: str | None, project: bool) -> tuple[Any, Any]:
    """The systems of the points and of the windows. One that is unknown is taken to be the other's."""
    plane = points.values[:, :2]
    corners = np.concatenate([np.array(window.bounds[:2]).T for window in points.windows or ()] or [plane])
    named = DEGREES if all(map(is_degrees, points.columns[:2])) else None
    if [axis_of(name) for name in points.columns[:2]] == ["y", "x"] and named:
        plane, corners = plane[:, ::-1], corners[:, ::-1]
    own, of_window = _credible(points, stated or points.crs or named, plane), _credible(points, of_window, corners)
    inside = ((plane >= corners.min(axis=0)) & (plane <= corners.max(axis=0))).all(axis=1)
    # Degrees that nobody stated give way where the points and the window fit together as they are.
    if inside.all() and of_window == PRESUMED_DEGREES and own:
        of_window = None
    elif inside.all() and of_window and not stated and points.crs in (None, PRESUMED_DEGREES):
        own = None
    in_degrees = bool(of_window and not own and _is_geographic(points, of_window))
    if not own and (stated or (project and not (of_window and inside.any())) or (in_degrees and not inside.any())):
        if (beyond := (np.abs(plane) > [360, 90]).any(axis=1)).any():
            remedy = "see that the longitude comes first, or set data.crs to the points' system"
            what = "is no longitude and latitude" + ", as the window's are" * in_degrees
            raise points.error(int(beyond.argmax()), f"{what}; {remedy}")
        own = None if in_degrees else DEGREES
    if {own, of_window} == {DEGREES, PRESUMED_DEGREES}:
        return DEGREES, DEGREES
    return own or of_window, of_window or own


def _is_geographic(points: Points, system: str) -> bool:
    return system in (DEGREES, PRESUMED_DEGREES) or bool(_crs(points, system).is_geographic)


def _credible(points: Points, system: str | None, plane: np.ndarray) -> str | None:
    """The system, unless it says nothing, or says degrees of numbers that are none, as GIS programs do by default."""
    if system not in (None, DEGREES, PRESUMED_DEGREES):
        crs = _crs(points, system)
        if crs.is_projected:
            return system
        if not crs.is_geographic or crs.name.lower().startswith("undefined"):
            return None
    return None if (np.abs(plane) > [360, 90]).any() else system


def _degree_notes(points: Points, system: str | None) -> list[str]:
    """A note if the coordinates are degrees, or may well be."""
    plane = points.values[:, :2]
    lower, upper = plane.min(axis=0), plane.max(axis=0)
    distance, span = np.abs(plane).min(axis=0).max(), (upper - lower).max()
    if system == DEGREES:
        latitude = (lower + upper)[int(axis_of(points.columns[0]) != "y")] / 2
        ratio = f"a degree east is {math.cos(math.radians(latitude)):.0%} of a degree north here"
        return [
            f"Longitude and latitude are taken as plane coordinates, though {ratio}; data.project=true gives meters."
        ]
    # A plot in its own units starts near its origin. One in degrees is small, and far from it.
    is_like = len(plane) >= 10 and 20 * span < min(distance, 20) and (np.abs(plane) <= [180, 90]).all()
    if is_like or (system == PRESUMED_DEGREES and (span < distance or (lower < -10).all())):
        remedy = "if they are, data.project=true gives meters"
        return [f"The coordinates look like longitude and latitude, but are taken as plane ones; {remedy}."]
    return []


def _pyproj(purpose: str) -> Any:
    return extra_module("pyproj", "geo", purpose)


def _crs(points: Points, system: str) -> Any:
    pyproj = _pyproj(f"{points.source}: a coordinate reference system")
    try:
        return pyproj.CRS(DEGREES if system == PRESUMED_DEGREES else system).to_2d()
    except pyproj.exceptions.CRSError:
        cause = f"the coordinate reference system {' '.join(system.split())[:60]!r} is unknown"
        raise InputError(f"{points.source}: {cause}; set data.crs if it is that of the points") from None


def _same(first: Any, second: Any) -> bool:
    return bool(first.equals(second, ignore_axis_order=True))


def _title(crs: Any) -> str:
    name, code = crs.name.removesuffix(" (CRS84)"), crs.to_epsg()
    if crs.is_geographic:
        return f"longitude and latitude ({name})"
    return f"{name} (EPSG:{code})" if code else crs.coordinate_operation.method_name if name == "unknown" else name


def _local(degrees: np.ndarray) -> Any:
    """It keeps areas, and so intensities. The center is found in space, since longitudes wrap around."""
    longitudes, latitudes = np.radians(degrees[np.isfinite(degrees).all(axis=1), :2]).T
    around, up = (np.cos(latitudes) * np.exp(1j * longitudes)).sum(), np.sin(latitudes).sum()
    longitude, latitude = np.degrees([np.angle(around), np.arctan2(up, abs(around))])
    return _pyproj("data.project").CRS(f"+proj=laea +lat_0={latitude:.4f} +lon_0={longitude:.4f} +datum=WGS84 +units=m")


def _transform(source: Any, target: Any) -> Transform:
    """It leaves a third coordinate as it is."""
    if _same(source, target):
        return np.asarray
    pyproj = _pyproj("data.project")
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"there is no way to convert {_title(source)} to {_title(target)}") from None
    return lambda values: np.column_stack([*transformer.transform(*values.T[:2].tolist()), values[:, 2:]])


def _stretch(values: np.ndarray, crs: Any) -> float:
    """The largest relative error of a short distance, at the outermost points and some others."""
    plane, back = values[:, :2], _transform(crs, _pyproj("data.project").CRS(DEGREES))
    farthest = np.square(plane - plane.mean(axis=0)).sum(axis=1).argmax()
    starts = plane[np.r_[farthest, plane.argmin(axis=0), plane.argmax(axis=0), 0 : len(plane) : len(plane) // 100 + 1]]
    angles = np.arange(8) * np.pi / 8
    ends = starts[:, None] + np.column_stack([np.cos(angles), np.sin(angles)]) / crs.axis_info[0].unit_conversion_factor
    pairs = *back(starts.repeat(len(angles), axis=0)).T, *back(ends.reshape(-1, 2)).T
    meters = _pyproj("data.project").Geod(ellps="WGS84").inv(*pairs)[2]
    return float(np.abs(1 / meters[meters > 0] - 1).max(initial=0))


def _percent(share: float) -> str:
    """Rounded up, to two digits."""
    step = 10.0 ** (math.floor(math.log10(share := max(share, 1e-5))) - 1)
    return f"{100 * math.ceil(share / step - 1e-9) * step:g}%"


def _moved_windows(points: Points, transform: Transform) -> list[Window]:
    """The windows in the system that the points are in already."""
    shapely, moved = geometry_library(), dict[int, Window]()
    for window, rows in points.by_window():
        if window is None or window.dim != 2 or (shape := geometry_of(window)) is None:
            raise InputError(f"{points.source}: the window {window} cannot be projected; give a polygon, or none")
        shape = shapely.transform(shapely.segmentize(shape, max(window.sides) / _STEPS), transform)
        if not (np.isfinite(shapely.get_coordinates(shape)).all() and shape.area > 0):
            raise InputError(f"{points.source}: the window {window} cannot be projected; is it in the points' system?")
        slack = _EDGE_ERROR * math.dist(shape.bounds[:2], shape.bounds[2:])
        shape = shapely.make_valid(shape, method="structure", keep_collapsed=False).simplify(slack)
        moved[id(window)] = PolygonWindow(shape)
        # A point on the edge must not fall off where a chord cuts the curve.
        if not moved[id(window)].contains(torch.from_numpy(points.values[rows])).all():
            moved[id(window)] = PolygonWindow(shape.buffer(2 * slack, join_style="mitre"))
    return [moved[id(window)] for window in points.windows or ()]
