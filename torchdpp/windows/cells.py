"""Fourier transforms over a window, of a value for each cell of a grid, times exp(slope · x) or a smooth function.

Whole cells have a closed form along each axis. By Green's theorem the rest is an integral along edges, which Gauss
rules give to rounding. A smooth function is interpolated at Chebyshev points of the bounding box, whose weights come
from the same two integrals. So no transform visits every pair of a frequency and a point of the window.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.devices import device_entry
from torchdpp.numerics.linalg import EPS
from torchdpp.numerics.memory import require_memory
from torchdpp.numerics.quadrature import contracted, product_points
from torchdpp.windows.base import Window
from torchdpp.windows.pieces import gauss_rules, middles
from torchdpp.windows.waves import Waves, transformed

Function = Callable[[Tensor], Tensor]
# By dimension, the numbers of points along each axis at which a function is interpolated, until one is enough.
_DEGREES = ((32, 128, 512), (16, 32, 64, 128), (12, 24, 40))
_PROBES = 4096
# How many rules are remembered.
_KEPT = 16


class Cells:
    """A window, cut along the lines of some grids, which are given in its own coordinates."""

    def __init__(self, window: Window, grids: Sequence[Sequence[np.ndarray]] = ()) -> None:
        self.window, self.pieces = window, window.pieces(grids)
        self._halves, self._known = np.array(window.sides) / 2, dict[Any, Any]()

    @property
    def middles(self) -> list[np.ndarray]:
        """Of the cells along each axis, in the window's coordinates."""
        return [middles(line) + center for line, center in zip(self.pieces.lines, self.window.center, strict=True)]

    @cached_property
    def volumes(self) -> np.ndarray:
        """How much of each cell lies in the window."""
        lines, whole, segments, owners, _ = self.pieces
        volumes = whole * reduce(np.multiply.outer, map(np.diff, lines))
        if len(segments):
            widths = segments[:, :, 0].mean(axis=1) - lines[0][owners // whole.shape[1]]
            np.add.at(volumes.reshape(-1), owners, widths * (segments[:, 1, 1] - segments[:, 0, 1]))
        return volumes

    @cached_property
    def probes(self) -> Tensor:
        """Some thousands of evenly spread points of the window."""
        engine, points = torch.quasirandom.SobolEngine(self.window.dim), list[Tensor]()
        while sum(map(len, points)) < _PROBES and engine.num_generated < 2**22:
            # The shift keeps them off the lines of any grid.
            shares = (engine.draw(max(engine.num_generated, _PROBES), dtype=torch.float64).numpy() + math.sqrt(0.5)) % 1
            tried = torch.from_numpy((2 * shares - 1) * self._halves + self.window.center)
            points.append(tried[self.window.contains(tried)])
        return torch.cat(points)

    def highest(self, slope: Tensor, values: Tensor) -> Tensor:
        """The largest of slope · offset + the cell's value."""
        lines, whole, segments, owners, is_exact = self.pieces
        rises = [rate * slope.new_tensor(line) for rate, line in zip(slope, lines, strict=True)]
        tops = reduce(lambda left, right: left[..., None] + right, (torch.maximum(x[1:], x[:-1]) for x in rises))
        found = (tops + values)[torch.from_numpy(whole | (not is_exact))]
        if len(segments):
            found = torch.cat([found, slope.new_tensor(segments[:, 0]) @ slope + values.flatten()[owners]])
        return found.max()

    def transform(
        self,
        frequencies: Sequence[Tensor],
        slope: Tensor | None = None,
        values: Tensor | None = None,
        function: Function | None = None,
    ) -> tuple[Tensor, Tensor] | None:
        """As `Window.fourier_transform`, or None where that must serve.

        The integrand is each cell's value times either exp(slope · offset) or the function.
        """
        if not self.pieces.is_exact:
            return None
        if function is not None:
            return self._of_function(frequencies, values, function)
        slope = frequencies[0].new_zeros(self.window.dim) if slope is None else slope
        return self._of_exponential(frequencies, slope, values)

    def _of_exponential(
        self, frequencies: Sequence[Tensor], slope: Tensor, values: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        lines, whole, segments, _, _ = self.pieces
        rates = [rate - 1j * line for rate, line in zip(slope, frequencies, strict=True)]
        total, size = slope.new_zeros([len(line) for line in frequencies]) + 0j, slope.new_zeros(())
        if whole.any():
            edges = [slope.new_tensor(line)[:, None] for line in lines]
            parts = [(x[:-1] * k).exp() * _primitive(k, x.diff(dim=0)) for x, k in zip(edges, rates, strict=True)]
            total = transformed(slope.new_tensor(whole) * (1 if values is None else values), parts)
            size = total.detach().abs().max()
        reach = np.array([float(line.abs().max()) for line in frequencies])
        if len(segments):
            steepness = np.ceil(slope.detach().abs().cpu().numpy() * self._halves / 8) * 8 / self._halves
            key = ("edges", slope.device, *steepness, *(line.cpu().numpy().tobytes() for line in frequencies))
            points, weights, owners, waves = self.kept(key, partial(self._edge_waves, frequencies, reach + steepness))
            weights = weights if values is None else weights * values.flatten()[owners]
            tilted, is_slow = weights * (points @ slope).exp(), rates[0].abs() * self._halves[0] < 0.5
            part = waves.total(tilted) / rates[0].masked_fill(is_slow, 1)[:, None]
            if is_slow.any():
                # Dividing by a rate near zero would lose the digits.
                rows = (
                    _primitive(rates[0][is_slow], points[:, :1]) * (weights * (points[:, 1] * slope[1]).exp())[:, None]
                )
                part = part.index_put((is_slow,), waves.along_last(rows))
            total, size = total + part, size + tilted.detach().abs().sum() * self._halves[0]
        return total, 64 * EPS * size

    def _edge_waves(self, frequencies: Sequence[Tensor], rates: np.ndarray) -> tuple[Tensor, Tensor, Tensor, Waves]:
        points, weights, owners = self._edge_rule(np.abs(np.diff(self.pieces.segments, axis=1)[:, 0]) @ rates)
        points, weights = points.to(frequencies[0]), weights.to(frequencies[0])
        return points, weights, owners, Waves(points, frequencies)

    def _edge_rule(self, phases: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """Points, weights and cells for ∮ f dy, where f turns by so many radians along each segment."""
        _, _, segments, owners, _ = self.pieces
        starts, steps = segments[:, 0], segments[:, 1] - segments[:, 0]
        (rising,), panels = steps[:, 1].nonzero(), phases // 200 + 1
        which, nodes, weights = gauss_rules((phases / 4 + panels * (4.5 * np.cbrt(phases / panels) + 2))[rising])
        which = rising[which]
        points = torch.from_numpy(starts[which] + nodes[:, None] * steps[which])
        return points, torch.from_numpy(weights * steps[which, 1]), torch.from_numpy(owners[which])

    def _of_function(
        self, frequencies: Sequence[Tensor], values: Tensor | None, function: Function
    ) -> tuple[Tensor, Tensor] | None:
        like, center = frequencies[0], frequencies[0].new_tensor(self.window.center)
        phases = [float(line.abs().max()) * half for line, half in zip(frequencies, self._halves, strict=True)]
        with torch.no_grad():
            truth = function(self.probes.to(like))

        def sampled(counts: Sequence[int], most: float = 1e5) -> Tensor | None:
            """None if the function is undefined outside the window, or so large there as to drown the rest."""
            require_memory(16 * math.prod(counts) + 6 * max(counts) ** 2, "the transform of the density")
            points = self.kept((like.device, *counts), lambda: product_points(self._nodes(counts, like)) + center)
            found = function(points).view(list(counts))
            return found if found.abs().max() <= most * truth.abs().max() else None

        def integral(found: Tensor) -> Tensor:
            lines = zip(self._nodes(found.shape, like), frequencies, strict=True)
            waves = [torch.exp(-1j * torch.outer(x, line)) for x, line in lines]
            if values is not None:
                return transformed(found * self._weights(found.shape, like, values), waves)
            return transformed(
                found * self.kept(found.shape, partial(self._weights, found.shape, like)).to(like), waves
            )

        def counts_for(degree: float) -> list[int]:
            return [8 * math.ceil((phase + 9 * phase ** (1 / 3) + degree) / 8) for phase in phases]

        volume = like.new_tensor(self.volumes).mul(1 if values is None else values.detach()).sum()
        for level, degree in enumerate(_DEGREES[self.window.dim - 1]):
            # Rounding, as of map coordinates, makes a function a little rough, and no degree would mend that.
            tolerance = truth.abs().mean() * 1e-10 * 20**level
            if (found := sampled([degree] * self.window.dim)) is None:
                return None
            series = contracted(found, [_analysis(degree, like)] * self.window.dim)
            if _tail(series) > 10 * tolerance:
                continue
            # The points may have missed a narrow peak.
            error = 2 * (self._at_probes(series.detach()) - truth).abs()
            if error.mean() <= tolerance:
                fine = contracted(series, [_chebyshev(_roots(count, like), degree).mT for count in counts_for(degree)])
                return integral(fine), volume * (error.mean() + 64 * EPS * found.detach().abs().max())
        # With kinks or jumps the series converges slowly, and its last terms are about as large as the error.
        if (found := sampled(counts_for(2 * degree), 30)) is None:
            return None
        tail = _tail(contracted(found.detach(), [_analysis(count, like) for count in found.shape]))
        return integral(found), 4 * math.prod(self.window.sides) * (
            1 if values is None else values.detach().max()
        ) * tail

    def _at_probes(self, series: Tensor) -> Tensor:
        shares = (self.probes.to(series) - series.new_tensor(self.window.center)) / series.new_tensor(self._halves)
        first, *rest = self.kept(
            ("probes", series.device, len(series)), lambda: [_chebyshev(x, len(series)) for x in shares.T]
        )
        values = torch.tensordot(first, series, 1)
        for terms in rest:
            values = (values.movedim(1, -1) * terms.view(len(terms), *[1] * (values.ndim - 2), -1)).sum(dim=-1)
        return values

    def _nodes(self, counts: Sequence[int], like: Tensor) -> list[Tensor]:
        return [half * _roots(count, like) for half, count in zip(self._halves, counts, strict=True)]

    def _weights(self, counts: Sequence[int], like: Tensor, values: Tensor | None = None) -> Tensor:
        """At the Chebyshev points, the weights that integrate every polynomial which those points determine."""
        lines, whole, segments, _, _ = self.pieces
        values = like.new_ones(whole.shape) if values is None else values
        edges = [like.new_tensor(line / half) for line, half in zip(lines, self._halves, strict=True)]
        parts = [_chebyshev_primitive(x, count).diff(dim=0) for x, count in zip(edges, counts, strict=True)]
        moments = contracted(like.new_tensor(whole) * values, parts)
        if len(segments):
            angles = np.arccos((segments / self._halves).clip(-1, 1))
            points, weights, owners = self._edge_rule(np.abs(angles[:, 1] - angles[:, 0]) @ np.array(counts))
            points = points.to(like) / like.new_tensor(self._halves)
            weights = weights.to(like) * values.flatten()[owners] / self._halves[1]
            for (x, y), own in zip((part.T for part in points.split(4096)), weights.split(4096), strict=True):
                moments = moments + (_chebyshev_primitive(x, counts[0]).mT * own) @ _chebyshev(y, counts[1])
        return contracted(moments, [_analysis(count, like).mT for count in counts]) * self._halves.prod()

    def kept(self, key: Any, make: Callable[[], Any]) -> Any:
        """What ``make`` gives, which is remembered for the last few keys."""
        # What is made in inference mode could not take part in a gradient later.
        with torch.inference_mode(False):
            self._known[key] = self._known.pop(key) if key in self._known else make()
        if len(self._known) > _KEPT:
            del self._known[next(iter(self._known))]
        return self._known[key]


@device_entry
class ExactWindow(Window):
    """A window with exact `pieces`, from which its transforms follow."""

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self)

    def fourier_transform(
        self, frequencies: Sequence[Tensor], function: Function | None = None
    ) -> tuple[Tensor, Tensor]:
        if function is not None:
            return self._cells.transform(frequencies, function=function) or super().fourier_transform(
                frequencies, function
            )
        key = ("transform", frequencies[0].device, *(line.cpu().numpy().tobytes() for line in frequencies))
        return self._cells.kept(key, lambda: self._cells.transform(frequencies))

    def __getstate__(self) -> dict[str, Any]:
        return self.settings()

    def __setstate__(self, settings: dict[str, Any]) -> None:
        vars(self).update(vars(self.from_settings(settings, {})))

    def __deepcopy__(self, memo: Any) -> "ExactWindow":
        """It never changes, and copies of a model share what it has worked out."""
        return self

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Window) or self.bounds != other.bounds:
            return False
        return other.is_box if self.is_box else self.kind == other.kind and self.settings() == other.settings()

    def __hash__(self) -> int:
        return hash((self.bounds,))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self})"


def _primitive(rates: Tensor, lengths: Tensor) -> Tensor:
    """∫ exp(rate · x) dx from zero to each length, with a sound gradient at a rate of zero."""
    z = rates * lengths
    is_small = z.abs() < 1e-4
    safe = z.masked_fill(is_small, 1)
    return lengths * torch.where(is_small, 1 + z * (1 / 2 + z * (1 / 6 + z / 24)), safe.expm1() / safe)


def _roots(count: int, like: Tensor) -> Tensor:
    return ((torch.arange(count).to(like) + 0.5) * (math.pi / count)).cos()


def _chebyshev(x: Tensor, count: int) -> Tensor:
    return torch.outer(x.clamp(-1, 1).acos(), torch.arange(count).to(x)).cos()


def _chebyshev_primitive(x: Tensor, count: int) -> Tensor:
    scaled = _chebyshev(x, count + 1)[:, 1:] / (2 * torch.arange(1, count + 1).to(x))
    return scaled - torch.cat([-scaled[:, :1], 0 * scaled[:, :1], scaled[:, :-2]], dim=1)


def _analysis(count: int, like: Tensor) -> Tensor:
    """Takes values at the roots to the coefficients of their Chebyshev series."""
    steps = torch.arange(count, device=like.device)
    matrix = (torch.outer(2 * steps + 1, steps).remainder(4 * count).to(like) * (math.pi / 2 / count)).cos()
    return matrix * (1 + (steps > 0)) / count


def _tail(series: Tensor) -> Tensor:
    """The largest coefficient in the last eighth along any axis."""
    return torch.stack(
        [series.detach().movedim(axis, 0)[count * 7 // 8 :].abs().max() for axis, count in enumerate(series.shape)]
    ).max()
