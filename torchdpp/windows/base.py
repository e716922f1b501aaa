"""What every window offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError
from torchdpp.numerics.devices import device_entry
from torchdpp.numerics.inputs import as_points, as_real, as_tensor, check_finite, whole_number
from torchdpp.numerics.quadrature import product_points
from torchdpp.storable import Storable
from torchdpp.windows.pieces import Pieces, merged, middles
from torchdpp.windows.shapes import Outline, Pixels
from torchdpp.windows.waves import Waves

# Along each axis, for integrals over the window alone.
_NODES = 64
# How many pixels stand in for a window whose outline cannot, and at how many places its volume is checked.
_PIXELS, _TRIALS = 2**20, 2**16


@device_entry
class Window(Storable, ABC):
    """A region in which point patterns are observed, in one to three dimensions. Its edge belongs to it.

    This is the base class of `BoxWindow`, `PolygonWindow` and `MaskWindow`. For a shape of your own, subclass it, set
    `bounds`, and write three methods:

    - `contains(points)` says which points lie in the window.
    - `rule(counts)` is a quadrature rule: float64 points (n, d) in the window, and positive weights (n,) that add up
      to its volume. The points must be at least as close together as `counts` points along the bounding box's sides.
    - `outline()` is the edge, as a list with the vertices (k, 2) of each closed curve, over the first two axes. On a
      line, the list holds the ends (k, 1).

    Everything else follows from these. `edge_distance`, `set_covariance` and `sphere_share` treat the window as its
    outline. They use a million pixels instead on a line, in space, or if the outline's area is off by 0.2%. Override
    them if you know them exactly.

    To be saved with a model, a subclass also sets `kind`, and returns its constructor's arguments from `settings()`.

    Attributes:
        bounds: The bounding box, as a (lower, upper) pair for each axis.
        kind: The class's name in saved files, or `None` if it cannot be saved.

    Examples:
        >>> window = td.BoxWindow([(0, 4), (0, 2)])
        >>> isinstance(window, td.Window), window.dim, window.volume
        (True, 2, 8.0)
    """

    kinds: ClassVar[dict[str, Any]] = {}
    bounds: tuple[tuple[float, float], ...]

    @abstractmethod
    def contains(self, points: ArrayLike) -> Tensor:
        """Say which points lie in the window.

        In a box, a polygon or a mask, a point on the edge counts as inside, up to the rounding of its dtype.

        Args:
            points: Coordinates of shape (n, d). On a line, a flat list will do.

        Returns:
            Booleans of shape (n,).

        Raises:
            InputError: If the points have another shape, or are not finite numbers.

        Examples:
            >>> td.BoxWindow([(0, 4), (0, 2)]).contains([[1, 1], [4, 2], [5, 1]])
            tensor([ True,  True, False])
        """

    @abstractmethod
    def rule(self, counts: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Quadrature: float64 points (n, d) in the window, and positive weights (n,) that add up to its volume.

        The points are at least as close together as ``counts`` of them along each side of the bounding box.
        """

    @abstractmethod
    def outline(self) -> list[Tensor]:
        """The edge, for plots: vertices (k, 2) of closed curves over the first two axes. On a line, the ends (k, 1)."""

    @property
    def is_box(self) -> bool:
        """Whether the window is all of its bounding box."""
        return False

    @property
    def dim(self) -> int:
        """The number of axes, d: 1, 2 or 3."""
        return len(self.bounds)

    @property
    def sides(self) -> tuple[float, ...]:
        """The length of the bounding box along each axis."""
        return tuple(upper - lower for lower, upper in self.bounds)

    @property
    def center(self) -> tuple[float, ...]:
        """The middle of the bounding box."""
        return tuple((lower + upper) / 2 for lower, upper in self.bounds)

    @property
    def volume(self) -> float:
        """The window's length, area or volume, in one, two or three dimensions."""
        return float(self.rule([_NODES] * self.dim)[1].sum())

    def covers(self, other: "Window") -> bool:
        """Whether the other window lies in this one. Unless this is a box, only some points of the other are tried."""
        corners = torch.tensor(other.bounds, dtype=torch.float64).T
        return bool(self.contains(corners if self.is_box else other.rule([_NODES] * other.dim)[0]).all())

    def sample(self, count: int, rng: np.random.Generator) -> Tensor:
        """Draw independent points, uniformly in the window. They do not repel each other.

        Args:
            count: How many points to draw.
            rng: NumPy's random generator, such as `np.random.default_rng(0)`.

        Returns:
            Float64 points of shape (count, d), on the CPU.

        Raises:
            InputError: If `count` is negative, or not a whole number.

        Examples:
            >>> window = td.BoxWindow([(0, 4), (0, 2)])
            >>> points = window.sample(5, np.random.default_rng(0))
            >>> points.shape, bool(window.contains(points).all())
            (torch.Size([5, 2]), True)
        """
        return self._uniform(whole_number(count, "count", minimum=0), rng)

    def _uniform(self, count: int, rng: np.random.Generator) -> Tensor:
        points, (lower, upper) = torch.empty(0, self.dim, dtype=torch.float64), np.array(self.bounds).T
        while len(points) < count:
            proposals = torch.from_numpy(rng.uniform(lower, upper, (max(count, 1024), self.dim)))
            points = torch.cat([points, proposals[self.contains(proposals)]])
        return points[:count]

    def pieces(self, grids: Sequence[Sequence[np.ndarray]]) -> Pieces:
        """The window cut along the lines of some grids, each of which has a list of coordinates for each axis."""
        lines = merged(self.bounds, *grids)
        shape = [len(line) - 1 for line in lines]
        if self.is_box:
            return Pieces(lines, np.ones(shape, dtype=bool))
        points = product_points([torch.from_numpy(middles(x) + c) for x, c in zip(lines, self.center, strict=True)])
        return Pieces(lines, self.contains(points).view(shape).numpy(), is_exact=False)

    def fourier_transform(
        self, frequencies: Sequence[Tensor], function: Callable[[Tensor], Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """∫ f(x) exp(−i ω · (x − center)) dx over the window, and an estimate of the largest error.

        Args:
            frequencies: Angular ones along each axis. The transform is on their product, (m₁, …, m_d).
            function: f (n,) at points (n, d), by default one. Gradients pass through it.
        """
        reaches = [float(line.abs().max()) * side for line, side in zip(frequencies, self.sides, strict=True)]
        rough = None
        # A Gauss rule needs a quarter of a node for each radian along a side, and twice that along a slanted edge.
        for share in (0.29, 0.33, 0.56, 0.64):
            counts = [int(share * (reach + _NODES)) for reach in reaches]
            value = self._integrated(frequencies, function, counts)
            if rough is not None and (error := 2 * (value.detach() - rough).abs().max()) < 1e-10 * rough.abs().max():
                break
            rough = value.detach()
        return value, error

    def _integrated(
        self, frequencies: Sequence[Tensor], function: Callable[[Tensor], Tensor] | None, counts: Sequence[int]
    ) -> Tensor:
        points, weights = (part.to(frequencies[0]) for part in self.rule(counts))
        weights = weights if function is None else weights * function(points)
        offsets, shape = points - points.new_tensor(self.center), [len(line) for line in frequencies]

        def part(offsets: Tensor, weights: Tensor) -> Tensor:
            if self.dim == 2:
                return Waves(offsets, frequencies).total(weights)
            first, *rest = (
                torch.exp(-1j * torch.outer(x, line)) for x, line in zip(offsets.T, frequencies, strict=True)
            )
            others = reduce(
                lambda left, right: (left[:, :, None] * right[:, None]).flatten(1), rest, weights[:, None] + 0j
            )
            return (first.mT @ others).view(shape)

        step = 2**16 if self.dim == 2 else max(2**21 // max(shape[0], math.prod(shape[1:])), 1)
        chunks = zip(offsets.split(step), weights.split(step), strict=True)
        return reduce(torch.add, (checkpoint(part, *chunk, use_reentrant=False) for chunk in chunks))

    def set_covariance(self, shifts: ArrayLike) -> Tensor:
        """Find the volume that the window shares with a shifted copy of itself.

        The translation edge correction of a summary divides by this volume. The result is exact for a box, a mask and
        a polygon. The exception is a polygon of over 128 edges, once shifts times edges exceed four million: then the
        result comes from pixels, and is within about 0.1% of the area.

        Args:
            shifts: The vectors by which the copy is moved, of shape (..., d).

        Returns:
            One volume for each shift, of shape (...).

        Raises:
            InputError: If the shifts have another shape, or are not finite numbers.

        Examples:
            >>> td.BoxWindow([(0, 4), (0, 2)]).set_covariance([[0, 0], [1, 1], [5, 0]]).tolist()
            [8.0, 3.0, 0.0]
        """
        steps = _floats(shifts, "shifts")
        if steps.shape[-1:] != (self.dim,):
            raise InputError(f"shifts must have shape (..., {self.dim}), not {tuple(steps.shape)}")
        return self._set_covariance(steps)

    def edge_distance(self, points: ArrayLike) -> Tensor:
        """Find the distance from points in the window to its nearest edge, which may be that of a hole.

        Args:
            points: Points of shape (n, d). They must lie in the window, which is not checked.

        Returns:
            The distances, of shape (n,).

        Raises:
            InputError: If the points have another shape, or are not finite numbers.

        Examples:
            >>> td.BoxWindow([(0, 4), (0, 2)]).edge_distance([[2, 1], [3.5, 1]]).tolist()
            [1.0, 0.5]
        """
        return self._edge_distance(_floats(points, "points", self.dim))

    def sphere_share(self, centers: ArrayLike, radii: ArrayLike) -> Tensor:
        """Find the share of each circle, or of each sphere's surface, that lies in the window.

        Ripley's isotropic edge correction divides by this share. In three dimensions it is exact only for a box.
        Other windows try 1,024 points on each sphere.

        Args:
            centers: Points of shape (n, d). They must lie in the window, which is not checked.
            radii: A positive radius for each center, of shape (n,).

        Returns:
            The shares, from 0 to 1, of shape (n,).

        Raises:
            InputError: If the centers or radii have another shape, or are not finite numbers.

        Examples:
            >>> td.BoxWindow([(0, 4), (0, 4)]).sphere_share([[2, 2], [2, 0], [0, 0]], [1, 1, 1]).tolist()
            [1.0, 0.5, 0.25]
        """
        places, lengths = _floats(centers, "centers", self.dim), _floats(radii, "radii")
        if lengths.shape != (len(places),):
            raise InputError(f"radii must have shape ({len(places)},), one for each center, not {tuple(lengths.shape)}")
        return lengths.new_tensor(self._sphere_share(as_array(places), as_array(lengths)))

    def _set_covariance(self, shifts: Tensor) -> Tensor:
        volumes = self._shape.set_covariance(as_array(shifts).reshape(-1, self.dim))
        return shifts.new_tensor(volumes).view(shifts.shape[:-1])

    def _edge_distance(self, points: Tensor) -> Tensor:
        return points.new_tensor(self._shape.edge_distance(as_array(points) - self.center))

    def _sphere_share(self, centers: np.ndarray, radii: np.ndarray) -> np.ndarray:
        return self._shape.sphere_share(centers - self.center, radii)

    @cached_property
    def _shape(self) -> Outline | Pixels:
        """What stands in for the window in its geometry, about its center."""
        volume, whole, (lower, upper) = self.volume, math.prod(self.sides), np.array(self.bounds).T
        trials = torch.from_numpy(np.random.default_rng(0).uniform(lower, upper, (_TRIALS, self.dim)))
        found = whole * float(self.contains(trials).double().mean())
        if abs(found - volume) > 6 * math.sqrt(volume * whole / _TRIALS):
            raise InputError(
                f"the {type(self).__name__} contains a volume of about {found:.2g}, but the weights of its rule() "
                f"add up to {volume:.3g}; both must describe the same region"
            )
        if self.dim == 2 and (rings := [as_array(ring) - self.center for ring in self.outline()]):
            outline = Outline.of_rings(rings)
            if abs(outline.area - volume) < 2e-3 * volume:
                return outline
        count = round(_PIXELS ** (1 / self.dim))
        points = product_points([torch.from_numpy(middles(np.linspace(*pair, count + 1))) for pair in self.bounds])
        return Pixels(self.contains(points).view([count] * self.dim).numpy(), (upper - lower) / count)

    def place_of(self, point: Tensor) -> str:
        """For an error message: where a point (d,) lies that the window does not contain."""
        return f"outside the window {self}"

    def _with_slack(self, points: ArrayLike) -> tuple[Tensor, np.ndarray]:
        """Checked points, and how far along each axis rounding may have moved one off the edge."""
        given = as_tensor(points, "points")
        precision = torch.finfo(given.dtype if given.is_floating_point() else torch.float64).eps
        slack = max(precision, 4 * torch.finfo(torch.float64).eps) * np.abs(self.bounds).max(axis=1)
        return as_points(given, "points", self.dim), slack

    def __str__(self) -> str:
        box = " x ".join(f"[{lower:.10g}, {upper:.10g}]" for lower, upper in self.bounds)
        return box if self.is_box else f"{type(self).__name__} in {box}"


def _floats(values: ArrayLike, name: str, dim: int | None = None) -> Tensor:
    """Finite numbers, which are points (n, dim) if that is given. A tensor of floats keeps its dtype."""
    if not (isinstance(values, Tensor) and values.is_floating_point()):
        return as_real(values, name) if dim is None else as_points(values, name, dim)
    # Summaries pass millions of pairs, which this check does not copy.
    check_finite(values, name)
    return values if dim is None or values.shape[1:] == (dim,) else as_points(values, name, dim).to(values.dtype)


def as_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()
