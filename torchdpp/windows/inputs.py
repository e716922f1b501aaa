"""Windows from what users give, and as files hold them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from typing_extensions import TypeAliasType

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError
from torchdpp.windows.base import Window
from torchdpp.windows.box import BoxWindow
from torchdpp.windows.polygon import Geometry, PolygonWindow, geometry_library, geometry_of, is_geometry

WindowLike = TypeAliasType("WindowLike", Window | ArrayLike | Geometry | Mapping[str, Any])
"""A region: a `Window`, a box as one (low, high) pair for each axis, a shapely geometry, or GeoJSON as a dict."""


def as_window(value: Any, dim: int | None = None) -> Window:
    """A window from itself, a box's pairs, a geometry or a description. It must have ``dim`` axes, if that is given."""
    if isinstance(value, Window):
        window = value
    elif is_geometry(value):
        window = PolygonWindow(value)
    elif isinstance(value, Mapping) and "type" in value:
        window = Window.from_description(value, {})
    else:
        window = BoxWindow(value)
    if dim not in (None, window.dim):
        raise InputError(f"the window {window} is {window.dim}-dimensional, but the model has dim={dim}")
    return window


def plain_window(window: Window) -> Any:
    """As files hold it, and `as_window` reads it."""
    return BoxWindow(window).settings()["bounds"] if window.is_box else window.description()


def union(windows: Iterable[Any]) -> Window:
    """A window that covers them all: their union in the plane, and else the box around them.

    The box also stands in where a window is of a class of your own.
    """
    members = [as_window(window) for window in windows]
    if len({window.dim for window in members}) != 1:
        raise InputError("give at least one window, and all in the same number of dimensions")
    largest = max(members, key=lambda own: own.volume)
    if all(largest == own or largest.covers(own) for own in members):
        return largest
    if largest.dim == 2 and None not in (shapes := [geometry_of(own) for own in members]):
        return PolygonWindow(geometry_library().union_all(shapes))
    bounds = np.array([window.bounds for window in members])
    return BoxWindow(np.stack([bounds[..., 0].min(axis=0), bounds[..., 1].max(axis=0)], axis=1))
