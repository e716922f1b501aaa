"""Patterns, their window and distances, checked and in the form that the summaries work on."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.numerics.inputs import as_tensor
from torchdpp.spatial.inputs import as_lengths, points_in
from torchdpp.windows import BoxWindow


def patterns_in(points: Any, window: BoxWindow) -> list[Tensor]:
    """One pattern of shape (n, d) or a list of such, as a list. All must lie in the window."""
    return [points_in(given, name, window) for name, given in _named(points, window.dim)]


@dataclass(frozen=True)
class Observed:
    """Arrays in units of about the window's size, so that no square overflows.

    The unit is a power of two, which changes no rounding and so no tie. ``r`` is sorted and has no repeats.
    """

    patterns: list[np.ndarray]
    box: np.ndarray
    r: np.ndarray
    unit: float
    _places: Tensor

    @classmethod
    def of(cls, points: Any, window: Any, r: Any) -> "Observed":
        window = BoxWindow(window)
        patterns = patterns_in(points, window)
        distinct, places = as_lengths(r, "r").detach().cpu().unique(return_inverse=True)
        unit = math.ldexp(0.5, math.frexp(max(window.sides))[1])
        box = np.array(window.bounds) / unit
        arrays = [pattern.cpu().numpy() / unit for pattern in patterns]
        # All distances beyond the diagonal have the same answer, so a huge one need not overflow.
        scaled = distinct.clamp_max(8 * unit).numpy() / unit
        return cls(arrays, box, scaled, unit, places.to(patterns[0].device))

    @property
    def dim(self) -> int:
        return len(self.box)

    @property
    def sides(self) -> np.ndarray:
        return self.box[:, 1] - self.box[:, 0]

    @property
    def volume(self) -> float:
        return float(self.sides.prod())

    def as_asked(self, values: np.ndarray) -> Tensor:
        """Values at ``r`` in the order and shape in which the distances were given, on the points' device."""
        return torch.from_numpy(values).to(self._places.device)[self._places]


def _named(points: Any, dim: int) -> list[tuple[str, Tensor]]:
    if not _several(points, dim):
        return [("points", as_tensor(points, "points"))]
    if not len(points):
        raise InputError("points holds no pattern; a pattern of no points is [] or has shape (0, d)")
    names = [f"the points of pattern {index}" for index in range(len(points))]
    return [(name, as_tensor(pattern, name)) for name, pattern in zip(names, points, strict=True)]


def _several(points: Any, dim: int) -> bool:
    """Whether the first entry is a whole pattern rather than a point."""
    if not isinstance(points, list | tuple):
        return getattr(points, "ndim", None) == 3
    if not points:
        return False
    first = as_tensor(points[0], "points")
    if first.ndim != 1:
        return first.ndim > 1
    # A flat list is a pattern on a line. Rows of one length are left to be refused as points of the wrong dimension.
    return not len(first) or (dim == 1 and any(as_tensor(row, "points").shape != first.shape for row in points))
