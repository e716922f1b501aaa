"""Checks on what the spatial functions share: windows, the points in them, distances and levels."""

from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.numerics.inputs import as_points, as_real, as_tensor, positive_number
from torchdpp.windows import BoxWindow

if TYPE_CHECKING:
    from torchdpp.measures.base import Measure
    from torchdpp.spatial.base import StationaryDPP
    from torchdpp.spatial.inhomogeneous import InhomogeneousDPP


def model_window(model: "StationaryDPP | InhomogeneousDPP | Measure", window: Any) -> BoxWindow:
    """The window as a box, which must have the model's dimension."""
    box = BoxWindow(window)
    if box.dim != model.dim:
        raise InputError(f"the window {box} is {box.dim}-dimensional, but the model has dim={model.dim}")
    return box


def points_in(value: Any, name: str, window: BoxWindow) -> Tensor:
    """Float64 points (n, d) in the window, with no gradient."""
    given = as_tensor(value, name)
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
