"""The box, which is also what a window given as plain numbers means."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError
from torchdpp.numerics.devices import device_entry
from torchdpp.numerics.inputs import as_points, as_real, as_tensor
from torchdpp.numerics.quadrature import contracted, gauss_legendre, product_points, product_values
from torchdpp.windows.base import Window
from torchdpp.windows.shapes import share_in_box


@device_entry
@dataclass(frozen=True, init=False)
class BoxWindow(Window):
    """A window that is an interval, a rectangle or a box.

    Wherever torchdpp takes a window, you can also give the plain list of pairs.

    Args:
        bounds: A (lower, upper) pair for each of one to three axes, in the units of your points. Another window will
            do too, if it is a box.

    Raises:
        InputError: If `bounds` has another shape or is not finite, or a lower end is not below its upper end.

    Examples:
        >>> td.BoxWindow([(0, 56), (0, 38)]).volume
        2128.0
    """

    kind = "box"
    bounds: tuple[tuple[float, float], ...]

    def __init__(self, bounds: ArrayLike | Window) -> None:
        if isinstance(bounds, Window) and not bounds.is_box:
            raise InputError(f"this needs a box for a window, not a {type(bounds).__name__}")
        pairs = torch.atleast_2d(as_real(bounds.bounds if isinstance(bounds, Window) else bounds, "window"))
        if pairs.ndim != 2 or pairs.shape[1] != 2 or not 1 <= len(pairs) <= 3:
            raise InputError(
                f"a window is a [lower, upper] pair for each of 1 to 3 axes, like [[0,56],[0,38]], not {bounds}"
                + "; for a polygon's vertices, use a PolygonWindow" * (len(pairs) > 3 and pairs.shape[1:] == (2,))
            )
        for axis, (lower, upper) in enumerate(pairs.tolist(), start=1):
            if not lower < upper:
                raise InputError(
                    f"axis {axis} of the window runs from {lower:.12g} to {upper:.12g}; "
                    "give [lower, upper] for each axis, with lower below upper"
                )
        object.__setattr__(self, "bounds", tuple(map(tuple, pairs.tolist())))

    @classmethod
    def around(cls, points: ArrayLike) -> "BoxWindow":
        """Estimate the box from n points in it: their range, widened at each end by range / (n − 1).

        The range alone is always too small; this is unbiased for uniform points.
        """
        points = as_points(points, "points")
        if len(points) < 2 or (points.amax(0) == points.amin(0)).any():
            raise InputError("a window cannot be estimated from points that do not vary along every axis")
        lower, upper = points.amin(0), points.amax(0)
        margin = (upper - lower) / (len(points) - 1)
        return cls(torch.stack([lower - margin, upper + margin], dim=1))

    @property
    def is_box(self) -> bool:
        # A subclass may have cut a part away.
        return type(self).contains is BoxWindow.contains

    @property
    def volume(self) -> float:
        """The box's length, area or volume."""
        return math.prod(self.sides) if self.is_box else super().volume

    def contains(self, points: ArrayLike) -> Tensor:
        given = as_tensor(points, "points")
        points = as_points(given, "points", self.dim)
        bounds = points.new_tensor(self.bounds)
        precision = torch.finfo(given.dtype if given.is_floating_point() else torch.float64).eps
        slack = precision * bounds.abs()
        return ((points >= bounds[:, 0] - slack[:, 0]) & (points <= bounds[:, 1] + slack[:, 1])).all(dim=1)

    def rule(self, counts: Sequence[int]) -> tuple[Tensor, Tensor]:
        nodes, weights = zip(*map(gauss_legendre, counts), strict=True)
        lines = [middle + side / 2 * line for middle, side, line in zip(self.center, self.sides, nodes, strict=True)]
        return product_points(lines), product_values(weights) * math.prod(self.sides)

    def outline(self) -> list[Tensor]:
        corners = product_points(list(torch.tensor(self.bounds[:2], dtype=torch.float64)))
        return [corners if self.dim == 1 else corners[[0, 1, 3, 2]]]

    def fourier_transform(
        self, frequencies: Sequence[Tensor], function: Callable[[Tensor], Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        if function is not None or not self.is_box:
            return super().fourier_transform(frequencies, function)
        lines = [side * torch.sinc(line * side / math.tau) for line, side in zip(frequencies, self.sides, strict=True)]
        return product_values(lines).view([len(line) for line in lines]) + 0j, lines[0].new_zeros(())

    def _integrated(
        self, frequencies: Sequence[Tensor], function: Callable[[Tensor], Tensor] | None, counts: Sequence[int]
    ) -> Tensor:
        """One axis at a time."""
        if function is None or not self.is_box:
            return super()._integrated(frequencies, function, counts)
        points, weights = (part.to(frequencies[0]) for part in self.rule(counts))
        lines = [side / 2 * gauss_legendre(count)[0].to(points) for side, count in zip(self.sides, counts, strict=True)]
        waves = [torch.exp(-1j * torch.outer(line, own)) for line, own in zip(lines, frequencies, strict=True)]
        return contracted((weights * function(points) + 0j).view([len(line) for line in lines]), waves)

    def _set_covariance(self, shifts: Tensor) -> Tensor:
        if not self.is_box:
            return super()._set_covariance(shifts)
        return (shifts.new_tensor(self.sides) - shifts.abs()).clamp_min(0).prod(dim=-1)

    def _edge_distance(self, points: Tensor) -> Tensor:
        if not self.is_box:
            return super()._edge_distance(points)
        lower, upper = points.new_tensor(self.bounds).T
        return torch.minimum(points - lower, upper - points).amin(dim=1)

    def _sphere_share(self, centers: np.ndarray, radii: np.ndarray) -> np.ndarray:
        if not self.is_box:
            return super()._sphere_share(centers, radii)
        return share_in_box(centers, radii, np.array(self.bounds))

    def settings(self) -> dict[str, Any]:
        return {"bounds": [list(pair) for pair in self.bounds]}
