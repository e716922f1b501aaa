"""The estimators of K, L, g, F, G and J, made ready once for some windows and distances, and then used many times.

Several patterns are pooled by adding up numerators and denominators. Where the denominator is zero the estimate is NaN.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.numerics.inputs import one_of, positive_number, whole_number
from torchdpp.numerics.memory import require_memory
from torchdpp.numerics.quadrature import ball_volume, sphere_surface
from torchdpp.spatial.inputs import as_lengths, without_none
from torchdpp.spatial.summaries.corrections import edge_distance, pair_weights, reach
from torchdpp.spatial.summaries.intensity import as_intensities, intensity_at
from torchdpp.spatial.summaries.neighbors import close_pairs, nearest_on_grid, nearest_point
from torchdpp.spatial.summaries.ranges import STOYAN, distinct, mean_spacing
from torchdpp.spatial.summaries.tallies import at_least, between, smoothed, up_to
from torchdpp.windows import BoxWindow, Window

_OF_PAIRS = ("correction", "intensity", "renormalize")
# The options of each summary.
OPTIONS = {
    "K": _OF_PAIRS,
    "L": _OF_PAIRS,
    "g": (*_OF_PAIRS, "bandwidth"),
    "F": ("correction", "locations"),
    "G": ("correction",),
    "J": ("correction", "locations"),
}
# The first is the default.
_PAIR_CORRECTIONS = ("isotropic", "translation", "border")
_NEAREST_CORRECTIONS = ("border", "kaplan-meier", "hanisch")
# What spatstat calls them.
_ALIASES = {"translate": "translation", "rs": "border", "km": "kaplan-meier"}
_ALIASES |= dict.fromkeys(("han", "cs", "chiu-stoyan"), "hanisch")
_FEWEST_LOCATIONS, _MOST_LOCATIONS, _LOCATIONS_PER_POINT, _FEWEST_PER_AXIS = 2**14, 2**20, 16, 16
# Within so many spacings each point marks the grid around it. Places that are further out are looked up in a tree.
_MARKED = 1.5


def checked_correction(statistic: str, name: Any) -> str:
    """The statistic's correction of this name, or its default for None."""
    takes_pairs = "intensity" in OPTIONS[one_of(statistic, "statistic", tuple(OPTIONS))]
    choices = _PAIR_CORRECTIONS if takes_pairs else _NEAREST_CORRECTIONS
    if isinstance(name, str) and _ALIASES.get(name) in choices:
        return _ALIASES[name]
    return choices[0] if name is None else one_of(name, "correction", choices)


class Summary:
    """A summary function in given windows, at given distances. What depends on those alone is done once.

    Args:
        statistic: A key of ``OPTIONS``.
        windows: One for each pattern.
        r: Distances, of any shape and order.
        patterns: The data. They fix the defaults of ``bandwidth`` and ``locations`` for all later calls.
        options: Those of the summary's public function. None stands for the default.
    """

    def __init__(
        self, statistic: str, windows: Sequence[Window], r: Any, patterns: Sequence[Tensor], **options: Any
    ) -> None:
        given = without_none(**options)
        self.statistic, self.correction = statistic, checked_correction(statistic, given.pop("correction", None))
        if foreign := [name for name in given if name not in OPTIONS[statistic]]:
            raise InputError(f"the statistic {statistic} takes no {foreign[0]}")
        self._dim, self._unit, scaled = windows[0].dim, 1.0, distinct(windows)
        longest = max(max(own.sides) for own in scaled.values())
        if all(own.is_box for own in scaled.values()):
            # In about the window's size no square overflows. A power of two changes no rounding, and so no tie.
            self._unit = math.ldexp(0.5, math.frexp(longest)[1])
            scaled = {key: BoxWindow(np.array(own.bounds) / self._unit) for key, own in scaled.items()}
        self._windows = [scaled[id(own)] for own in windows]
        self._volumes = {id(own): own.volume for own in scaled.values()}
        values, self._order = as_lengths(r, "r").detach().cpu().unique(return_inverse=True)
        # All distances beyond the diagonal have the same answer, so a huge one need not overflow.
        self._r = values.clamp_max(4 * longest).numpy() / self._unit
        self._spacing = mean_spacing(patterns, self._windows)
        if "intensity" in OPTIONS[statistic]:
            self._prepare_pairs(patterns, windows, **given)
        elif statistic != "G" or self.correction == "hanisch":
            self._prepare_grids(patterns, **given)

    def __call__(self, patterns: Sequence[Tensor]) -> Tensor:
        """Float64 values on the CPU in the shape of ``r``. The patterns, one in each window, are not checked."""
        given = [points.detach().cpu().double() for points in patterns]
        arrays = [points.numpy() / self._unit for points in given]
        if self.statistic in ("F", "G"):
            values = (self._f if self.statistic == "F" else self._g)(arrays)
        elif self.statistic == "J":
            values = _ratio(1 - self._g(arrays), 1 - self._f(arrays))
        else:
            sums, pairs = self._pair_sums(arrays, self._relative_weights(given))
            if self.statistic == "g":
                values = _ratio(sums, pairs * sphere_surface(self._dim) * self._r ** (self._dim - 1))
            elif self.statistic == "L":
                values = (_ratio(sums, pairs) / ball_volume(self._dim)) ** (1 / self._dim) * self._unit
            else:
                values = _ratio(sums, pairs) * math.prod([self._unit] * self._dim)
        return torch.from_numpy(values)[self._order]

    def _prepare_pairs(
        self,
        patterns: Sequence[Tensor],
        windows: Sequence[Window],
        intensity: Any = None,
        renormalize: int | str = 1,
        bandwidth: float | None = None,
    ) -> None:
        self._intensities = None if intensity is None else as_intensities(intensity, patterns, windows)
        if not isinstance(renormalize, int | np.integer | str) or renormalize not in (0, 1, 2, "pairs"):
            raise InputError(f"renormalize is a power, 0, 1 or 2, or 'pairs', not {renormalize!r}")
        self._power = None if renormalize == "pairs" else int(renormalize)
        self._width = STOYAN * self._spacing * (self.statistic == "g")
        if bandwidth is not None:
            self._width = positive_number(bandwidth, "bandwidth") / self._unit
        needed = self._r + self._width
        self._near = {
            key: self._r[needed < reach(self.correction, own, needed.max(initial=0))]
            for key, own in distinct(self._windows).items()
        }

    def _relative_weights(self, patterns: list[Tensor]) -> list[tuple[np.ndarray, float] | None]:
        """Each pattern's inverse intensities, scaled to a mean of one, and the intensity that a weight of one means."""
        if self._intensities is None:
            return [None] * len(patterns)
        inverses = [1 / intensity_at(*each).numpy() for each in zip(self._intensities, patterns, strict=True)]
        means = [
            (own if len(own) else np.concatenate(inverses)).mean() if any(map(len, inverses)) else 1 for own in inverses
        ]
        return [(own / mean, self._unit**self._dim / mean) for own, mean in zip(inverses, means, strict=True)]

    def _pair_sums(
        self, patterns: list[np.ndarray], relative: list[tuple[np.ndarray, float] | None]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The volume times the weight of the pairs within r, or smoothed about r; and the pairs that could count."""
        all_sums, all_pairs = np.zeros((2, len(self._r)))
        is_border, width = self.correction == "border", self._width
        for points, window, inverse in zip(patterns, self._windows, relative, strict=True):
            near, volume, size = self._near[id(window)], self._volumes[id(window)], len(points)
            if not len(near):
                continue
            sums, pairs, border = all_sums[: len(near)], all_pairs[: len(near)], edge_distance(points, window)
            if inverse is None:
                # As in spatstat, the border method takes the intensity as n / volume.
                pairs += size * ((size > 1) * at_least(border, near + width) if is_border else size - 1)
            elif self._power is None:
                pairs += (
                    size * at_least(border, near + width, inverse[0])
                    if is_border
                    else size**2 - inverse[0] @ inverse[0]
                )
            else:
                expected = inverse[1] * volume
                firsts = at_least(border, near + width, inverse[0]) if is_border else expected
                pairs += firsts * expected * (size / expected) ** self._power
            for found in close_pairs(points, near[-1] + width):
                weights = volume * pair_weights(self.correction, found, points, border, window, volume)
                if inverse is not None:
                    weights *= inverse[0][found.first] * inverse[0][found.second]
                if width:
                    sums += smoothed(found.distance, weights, border[found.first] if is_border else None, near, width)
                elif not is_border:
                    sums += up_to(found.distance, near, weights)
                elif inverse is None:
                    sums += volume * between(found.distance, border[found.first], near)
                else:
                    sums += between(found.distance, border[found.first], near, weights)
        return all_sums, all_pairs * (max(map(len, patterns)) > 1)

    def _prepare_grids(self, patterns: Sequence[Tensor], locations: int | None = None) -> None:
        if locations is None:
            locations = _LOCATIONS_PER_POINT * max(map(len, patterns))
            locations = min(max(locations, _FEWEST_LOCATIONS), _MOST_LOCATIONS)
        count, windows = whole_number(locations, "locations"), distinct(self._windows)
        self._grids = {key: _grid(own, self._volumes[key], count) for key, own in windows.items()}

    def _g(self, patterns: list[np.ndarray]) -> np.ndarray:
        parts = []
        for points, window in zip(patterns, self._windows, strict=True):
            # The nearest is the point itself, or a duplicate that is as near.
            distances, border = nearest_point(points, points, rank=2), edge_distance(points, window)
            parts.append((distances, border, 1.0))
        return self._distribution(parts)

    def _f(self, patterns: list[np.ndarray]) -> np.ndarray:
        parts, first = [], self._grids[id(self._windows[0])]
        # Hanisch's estimate is a share of all distances, however long.
        longest = math.inf if self.correction == "hanisch" else self._r.max(initial=0)
        for points, window in zip(patterns, self._windows, strict=True):
            grid = self._grids[id(window)]
            radius = min(longest, _MARKED * (self._volumes[id(window)] / max(len(points), 1)) ** (1 / self._dim))
            distances = nearest_on_grid(points, grid.lines, radius)[grid.inside]
            if radius < longest and (far := (distances > radius) & (grid.border > radius)).any():
                distances[far] = nearest_point(points, grid.places[far])
            parts.append((distances, grid.border, grid.cell / first.cell))
        return self._distribution(parts)

    def _distribution(self, parts: list[tuple[np.ndarray, np.ndarray, float]]) -> np.ndarray:
        """Of distances that count only if they are within the room to the edge. Each part has one weight."""
        r = self._r
        if self.correction == "border":
            counts = [weight * np.array([between(found, room, r), at_least(room, r)]) for found, room, weight in parts]
            return _ratio(*np.sum(counts, axis=0))
        distances, room = (np.concatenate([part[column] for part in parts]) for column in (0, 1))
        weights, seen = np.concatenate([np.full(len(found), weight) for found, _, weight in parts]), distances <= room
        if self.correction == "kaplan-meier":
            return _kaplan_meier(np.minimum(distances, room), seen, weights, r)
        weights /= np.concatenate([self._eroded(own, part[0]) for own, part in zip(self._windows, parts, strict=True)])
        sums = up_to(distances[seen], np.r_[r, np.inf], weights[seen])
        return _ratio(sums[:-1], np.full(len(r), sums[-1]))

    def _eroded(self, window: Window, depths: np.ndarray) -> np.ndarray:
        """The share of the window that is at least that far from its edge, but no less than one cell."""
        edges = self._grids[id(window)].sorted_border
        if window.is_box:
            shares = (1 - 2 * depths[:, None] / window.sides).clip(0).prod(axis=1)
        else:
            shares = 1 - edges.searchsorted(depths) / len(edges)
        return np.maximum(shares, 1 / len(edges))


class _Grid(NamedTuple):
    """The centers of a grid's cells: its lines, its nodes in the window, and the volume that each stands for."""

    lines: list[np.ndarray]
    inside: np.ndarray | slice
    places: np.ndarray
    border: np.ndarray
    sorted_border: np.ndarray
    cell: float


def _grid(window: Window, volume: float, locations: int) -> _Grid:
    """Cells as near to cubes as leaves a thin side enough of them to tell its middle from its border."""
    dim, sides = window.dim, np.array(window.sides)
    total = min(locations * (sides.prod() / volume), max(4 * _MOST_LOCATIONS, locations))
    require_memory(total * (4 * dim + 6), f"a grid of {locations:,} locations")
    counts, left = np.ones(dim, dtype=int), np.argsort(sides)
    fewest = min(_FEWEST_PER_AXIS, round(total ** (1 / dim)))
    for done, axis in enumerate(left):
        rest = sides[left[done:]]
        counts[axis] = max(round(sides[axis] * (total / counts.prod() / rest.prod()) ** (1 / len(rest))), fewest)
    lines = [
        low + (np.arange(n) + 0.5) * (high - low) / n for (low, high), n in zip(window.bounds, counts, strict=True)
    ]
    places = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, dim)
    inside = slice(None) if window.is_box else np.flatnonzero(window.contains(torch.from_numpy(places)).numpy())
    if not len(places := places[inside]):
        raise InputError(f"no cell of a grid of {counts.prod():,} has its center in the window; give more locations")
    border = edge_distance(places, window)
    return _Grid(lines, inside, places, border, np.sort(border), volume / len(places))


def _kaplan_meier(times: np.ndarray, seen: np.ndarray, weights: np.ndarray, r: np.ndarray) -> np.ndarray:
    """One minus the product of the shares that outlast each seen time. Beyond the last time it is NaN, unless 1."""
    steps, which = np.unique(times, return_inverse=True)
    at_risk = np.bincount(which, weights)[::-1].cumsum()[::-1]
    left = np.r_[1, np.cumprod(1 - np.bincount(which, weights * seen) / at_risk)][steps.searchsorted(r, side="right")]
    return np.where((r <= steps.max(initial=-1)) | (left == 0), 1 - left, np.nan)


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return np.divide(numerator, denominator, out=np.full(len(numerator), np.nan), where=denominator > 0)
