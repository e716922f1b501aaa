"""The periodic likelihood of large patterns in linear time. It is an estimate, and states its error.

The normalizer and the kernel are those of the periodic likelihood. The kernel is tabulated along one ray, since
within a few spacings on a large torus it depends on the distance alone. The numerator is by nearest earlier neighbors.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchdpp.errors import GapError, InputError
from torchdpp.numerics import vecchia
from torchdpp.numerics.linalg import EPS
from torchdpp.spatial.likelihood.approximations import Density, Periodic
from torchdpp.spatial.likelihood.base import Evaluation, Likelihood, Model, largest_change, out_of_reach
from torchdpp.spatial.spectral import SpectralModel
from torchdpp.windows import BoxWindow, Window

# The levels that a search may use. One more confirms the last.
_LEVELS = (vecchia.MOST // vecchia.USUAL).bit_length()
# The table's steps to a unit of the logarithm of the squared distance, at level 0.
_STEPS = 48
# The cubic through values at −1, 0, 1 and 2, from its constant term up.
_CUBIC = ((0, 1, 0, 0), (-1 / 3, -1 / 2, 1, -1 / 6), (1 / 2, -1, 1 / 2, 0), (-1 / 6, 1 / 2, -1 / 2, 1 / 6))
# 1 − φ is taken to be at least this. The likelihood is continuous at φ = 1, where the kernel is infinite.
_LEAST_SLACK = 1e-6
# For each point, what the table and rounding may add that no change of level shows.
_ROUNDING = 1e-9
# In mean spacings. Across a shorter side a point's periodic images make the kernel depend on the direction.
_SHORTEST_SIDE = 10


class NeighborLikelihood(Likelihood):
    """Each level doubles the neighbors.

    Attributes:
        repeats: For each pattern, whether two of its points are one place on the torus.
    """

    name = "neighbors"
    is_estimate = True

    def __init__(self, patterns: Sequence[Tensor], window: Window) -> None:
        self._window = box = BoxWindow(window)
        self._sides, corner = patterns[0].new_tensor(box.sides), patterns[0].new_tensor(box.bounds)[:, 0]
        # The second remainder is for a tiny negative number, which the first rounds up to the side.
        self._patterns = [(points - corner) % self._sides % self._sides for points in patterns]
        self._points, self._counts = torch.cat(self._patterns), corner.new_tensor(list(map(len, patterns)))
        closest = [vecchia.closest_distance(points, box.sides) for points in self._patterns]
        self.repeats = [not distance for distance in closest]
        self._closest = min([distance for distance in closest if distance] + [max(box.sides) / 4])
        self.tolerance = vecchia.resolvable_error(len(self._points)) / len(patterns)
        self._blocks: dict[int, vecchia.Blocks] = {}
        self._rays: dict[tuple[int, bool], _Ray] = {}

    @classmethod
    def suits(cls, patterns: Sequence[Tensor], window: Window, model: SpectralModel | None = None) -> bool:
        """Whether it costs less than the periodic likelihood, and is as good. ``model`` is any of the family."""
        largest = max(map(len, patterns), default=0)
        if largest <= vecchia.LARGE or not window.is_box or (model is not None and model.band_limit is not None):
            return False
        is_wide = min(window.sides) >= _SHORTEST_SIDE * (window.volume / largest) ** (1 / window.dim)
        # In a thin window it serves once the periodic likelihood is all but out of reach.
        return is_wide or largest > 5 * vecchia.LARGE

    def at(self, model: Model, level: int) -> Tensor:
        return self._evaluate(model.stationary, level, slanted=False)

    def within(self, model: Model, tolerance: float, level: int = 0) -> Evaluation:
        """The first level, from the one given, that the next confirms, or else the last; with that next one's values.

        The error is twice the change between the two, and twice that from tabulating along another ray.
        """
        values = self.at(model, level)
        if vecchia.is_stepping():
            return Evaluation(values, level, 0.0)
        with torch.no_grad():
            of_ray = largest_change(self._evaluate(model.stationary, level, slanted=True), values.detach())
            # The matrix of the closest pair is nearly singular, by an amount that rounding may swamp.
            slack = self._rays[level, False].slack(model.stationary)
        rounding = _ROUNDING * float(self._counts.max()) + (8 * EPS / slack if slack > 8 * EPS else math.inf)
        found = None
        for finer in range(level + 1, max(_LEVELS, level + 1) + 1):
            previous, values = values.detach(), self.at(model, finer)
            if not (change := largest_change(values, previous)) + of_ray + rounding < math.inf:
                break
            found = Evaluation(values, finer - 1, 2 * (change + of_ray) + rounding)
            if 2 * change <= max(tolerance - 2 * of_ray, of_ray):
                break
        if found is None:
            cause = "by nearest neighbors it has no value, as when the model's range nears the window's size"
            raise out_of_reach(model, tolerance, f"{cause}, or points are far closer than it expects", math.inf)
        return found

    def _evaluate(self, model: SpectralModel, level: int, slanted: bool) -> Tensor:
        if model.band_limit is not None:
            raise InputError(
                f"the kernel of a {type(model).__name__} is band-limited and falls too slowly for nearest neighbors "
                "to stand for all points; use the periodic likelihood, or for a large pattern method='contrast'"
            )
        if level not in self._blocks:
            self._blocks[level] = vecchia.Blocks.of(self._patterns, vecchia.USUAL << level, self._window.sides)
        if (level, slanted) not in self._rays:
            self._rays[level, slanted] = _Ray(self._window, self._sides, self._closest, level, slanted)
        ray, blocks = self._rays[level, slanted], self._blocks[level]
        density = ray.tabulate(model)
        log_dets = blocks.log_dets(_Gram(ray, density.values, self._sides, blocks.members.shape[1]), self._points)
        values = log_dets - density.normalizer - self._counts * sum(map(math.log, self._window.sides))
        is_impossible = (values.new_tensor(self.repeats) > 0) | (self._counts < density.fewest)
        return values.masked_fill(log_dets.isinf(), math.nan).masked_fill(is_impossible, -math.inf)


class _Ray:
    """Differences from zero along the longest axis, or if ``slanted`` along a diagonal as far as the window allows.

    After zero, the logarithms of their squared lengths go up from ``first`` in ``steps`` to a unit.
    """

    def __init__(self, window: BoxWindow, sides: Tensor, closest: float, level: int, slanted: bool) -> None:
        self.level, self.steps = level, _STEPS * 1.5**level
        self.first = 2 * math.log(closest) - 2 / self.steps
        count = math.ceil((2 * math.log(max(window.sides) / 2) - self.first) * self.steps)
        lengths = ((self.first + torch.arange(count).to(sides) / self.steps) / 2).exp()[:, None]
        is_longest = torch.arange(window.dim, device=sides.device) == sides.argmax()
        across = torch.minimum(lengths / math.sqrt(window.dim), sides / 2) * ~is_longest * slanted
        along = (lengths.square() - across.square().sum(dim=1, keepdim=True)).sqrt() * is_longest
        self._differences = torch.cat([0 * along[:1], along + across])
        self._periodic = Periodic(self._differences, window)

    def slack(self, model: SpectralModel) -> float:
        """The share by which the kernel falls from zero to the ``closest`` distance, which is the third after zero."""
        values = self.tabulate(model).values
        return float(1 - values[3] / values[0])

    def tabulate(self, model: SpectralModel) -> Density:
        """At the differences, with no waves apart, and in units in which the window has volume one."""
        density = self._periodic(model, self.level)
        if not density.normalizer.isfinite():
            raise GapError("the spectral density has not begun to fall at 1e15 cycles across the window")
        if density.waves is None:
            return density
        # The frequencies at which φ is near 1 go back into the kernel, by the determinant lemma.
        waves, slack = density.waves(self._differences)
        slack = slack + (_LEAST_SLACK - slack.detach()).clamp_min(0)
        values = density.values + waves @ (waves[0] / slack)
        return Density(values, density.normalizer - slack.log().sum(), fewest=density.fewest)


class _Gram:
    """The matrices of groups of ``size`` points, by cubic interpolation in a ray's table."""

    def __init__(self, ray: _Ray, table: Tensor, sides: Tensor, size: int) -> None:
        self._ray, self._sides, self._size = ray, sides.tolist(), size
        self._at_zero, self._coefficients = table[:1], table.new_tensor(_CUBIC) @ table[1:].unfold(0, 4, 1).T
        self._pairs = torch.triu_indices(size, size, 1, device=table.device)

    @cached_property
    def _places(self) -> Tensor:
        """For each entry of a matrix, its pair's place; the diagonal's is after theirs."""
        (first, second), count = self._pairs, self._pairs.shape[1]
        places = first.new_full((self._size, self._size), count)
        places[first, second] = places[second, first] = torch.arange(count, device=first.device)
        return places.flatten()

    def __call__(self, points: Tensor) -> Tensor:
        squares = points.new_zeros(len(points), self._pairs.shape[1])
        for column, side in zip(points.permute(2, 0, 1).contiguous(), self._sides, strict=True):
            first, second = (column.gather(1, rows.expand(len(points), -1)) for rows in self._pairs)
            apart = first.sub_(second).abs_()
            apart = torch.minimum(apart, side - apart)
            squares.addcmul_(apart, apart)
        positions = squares.log_().mul_(self._ray.steps).sub_(self._ray.first * self._ray.steps + 1)
        rows = positions.clamp_(0, self._coefficients.shape[1] - 1).long()
        shares = positions.frac_()
        *lower, values = (part.expand(len(points), -1).gather(1, rows) for part in self._coefficients)
        for part in reversed(lower):
            values = part.addcmul(values, shares)
        values = torch.cat([values, self._at_zero.expand(len(points), 1)], dim=1)
        return values.gather(1, self._places.expand(len(points), -1)).view(-1, self._size, self._size)
