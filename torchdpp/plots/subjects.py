"""What a report holds against a model: the patterns, their windows, and the law of each, for either kind of fit."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchdpp.measures.base import Measure
from torchdpp.measures.continuous import as_continuous
from torchdpp.measures.restricted import RestrictedMeasure
from torchdpp.plots import theory
from torchdpp.plots.patterns import pixel_centers
from torchdpp.sampling.continuous.plans import Budget, Plan
from torchdpp.sampling.randomness import numpy_generator, stream
from torchdpp.spatial import SpatialFit, simulation
from torchdpp.training.result import FitResult
from torchdpp.variational.draws.planner import Planner
from torchdpp.variational.model import VariationalDPP, kernel_function
from torchdpp.variational.solvers.windowed import restricted
from torchdpp.windows import BoxWindow, MaskWindow, Window

# A total variation that no picture could show, and the widest that is still worth showing.
FINE, _WIDEST = 1e-3, 0.2
# Along each axis, by dimension, of a part of a window.
_PIXELS = (4096, 256, 40)
# A variational model is simulated this many spacings beyond a part, so that the part feels no edge.
_PADDING = 4

Plans = Callable[[Budget, torch.Generator], Iterable[Plan]]


@dataclass(frozen=True)
class Subject:
    """Each list has an entry for each pattern. The order is by window, since one by pattern would spoil the level.

    Attributes:
        patterns: The points in ``windows``.
        models, laws: The model, and its samplers.
        measures: What a pattern is drawn on.
        shown: The patterns as they are drawn: whole, where the measure has no window.
        is_shared: Whether all have one model and one window.
        total: How many patterns were fitted.
        whole: If this is a part of one pattern, the size of that.
    """

    patterns: list[Tensor]
    windows: list[Window]
    models: list[Any]
    laws: list[Plans]
    measures: list[Measure]
    shown: list[Tensor]
    is_shared: bool
    total: int
    whole: int | None = None

    @classmethod
    def of(cls, patterns: Sequence[Tensor], windows: Sequence[Window], models: Sequence[Any]) -> Self:
        # An empty pattern with an intensity of its own has no model.
        rows = [row for row, model in enumerate(models) if model is not None]
        rows.sort(key=lambda row: -windows[row].volume)
        patterns, windows, models = [patterns[i] for i in rows], [windows[i] for i in rows], [models[i] for i in rows]
        keys = list(zip(map(id, models), map(id, windows), strict=True))
        pairs = dict(zip(keys, zip(models, windows, strict=True), strict=True))
        found = {key: cls.law_and_measure(*pair) for key, pair in pairs.items()}
        laws, measures = [found[key][0] for key in keys], [found[key][1] for key in keys]
        subject = cls(patterns, windows, models, laws, measures, patterns, len(found) == 1, len(rows))
        return replace(subject, patterns=[subject.inside(points, row) for row, points in enumerate(patterns)])

    @staticmethod
    def law_and_measure(model: Any, window: Window) -> tuple[Plans, Measure]:
        return family_plans(model, window), model.base_measure(window)

    def law_around(self, window: Window, spacing: float) -> Plans:
        """The samplers of the first pattern's points in a part of its window, and perhaps of more."""
        return family_plans(self.models[0], window)

    def theoretical(self, statistic: str, r: Tensor) -> Tensor | None:
        """The model's summary, with no simulation."""
        return theory.family_curve(self.models, self.windows[0], statistic, r)

    def first(self, count: int) -> Self:
        """Only so many are summarized."""
        return replace(self, patterns=self.patterns[:count], windows=self.windows[:count], models=self.models[:count])

    def inside(self, points: Tensor, index: int) -> Tensor:
        is_cut = self.whole is not None or self.measures[index].window is None
        return points[self.windows[index].contains(points)] if is_cut else points

    def part(self, size: int) -> Self:
        """About ``size`` points of the first pattern, in a box around the place that is furthest from the edge."""
        pattern, window = self.patterns[0], self.windows[0]
        places = torch.cat([torch.tensor([window.center], dtype=torch.float64), window.sample(256, stream(0))])
        places = places[window.contains(places)]
        center = places[window.edge_distance(places).argmax()].numpy()
        # The half-side of a cube with that share of the volume. Where the window is thinner, the cube is cut.
        halves, (lower, upper) = np.geomspace(1e-6, 1, 2000)[:, None] * max(window.sides), np.array(window.bounds).T
        volumes = (np.minimum(center + halves, upper) - np.maximum(center - halves, lower)).prod(axis=1)
        half = halves[volumes.searchsorted(size / len(pattern) * window.volume)]
        part = _within(window, np.stack([center - half, center + half], axis=1))
        points = pattern[part.contains(pattern)]
        law = self.law_around(part, (part.volume / size) ** (1 / part.dim))
        measure = RestrictedMeasure(as_continuous(self.measures[0]), part)
        return type(self)([points], [part], self.models[:1], [law], [measure], [points], True, self.total, len(pattern))

    def remarks(self) -> list[str]:
        pooled, remarks = len(self.patterns), []
        if self.whole is not None:
            remarks.append(f"a central part, with {len(self.patterns[0]):,} of {self.whole:,} points")
        if pooled < self.total and not self.is_shared:
            remarks.append(f"{pooled} of {self.total:,} patterns{' pooled' * (pooled > 1)}, by largest window")
        elif pooled < self.total:
            remarks.append(
                f"the first{f' {pooled}' * (pooled > 1)} of {self.total:,} patterns{' pooled' * (pooled > 1)}"
            )
        elif pooled > 1:
            remarks.append(f"{pooled:,} patterns pooled")
        return remarks + ["within 2 standard deviations"] * (self.measures[0].window is None)


class _VariationalSubject(Subject):
    @staticmethod
    def law_and_measure(model: Any, window: Window) -> tuple[Plans, Measure]:
        return variational_plans(model), model.measure

    def law_around(self, window: Window, spacing: float) -> Plans:
        model = self.models[0]
        box = np.array(window.bounds) + _PADDING * spacing * np.array([-1, 1])
        return variational_plans(model, _within(model.measure.window or BoxWindow(box), box))

    def theoretical(self, statistic: str, r: Tensor) -> Tensor | None:
        is_known = statistic in ("L", "g")
        return theory.variational_curve(self.models[0], self.windows[0], statistic, r) if is_known else None


def subject_of(fit: FitResult | SpatialFit) -> Subject | None:
    """None for a fit to items."""
    if isinstance(fit, SpatialFit):
        return Subject.of(fit.realizations, fit.windows, fit.models)
    if fit.model.measure.is_finite:
        return None
    windows = fit.windows or [_window(fit.model.measure)] * len(fit.realizations)
    own = {id(window): fit.model.restricted(window) for window in fit.windows or ()}
    return _VariationalSubject.of(fit.realizations, windows, [own.get(id(window), fit.model) for window in windows])


def variational_plans(model: VariationalDPP, part: Window | None = None) -> Plans:
    def plans(budget: Budget, generator: torch.Generator) -> Iterator[Plan]:
        kernel, measure = kernel_function(model), model.measure
        if part is not None:
            kernel, measure = restricted(kernel, measure, part)
        return Planner(kernel, measure, model.inducing, numpy_generator(generator), FINE, _WIDEST, budget).plans()

    return plans


def family_plans(model: Any, window: Window) -> Plans:
    def plans(_: Budget, generator: torch.Generator) -> list[Plan]:
        rng, peak = numpy_generator(generator), model.stationary
        plan = simulation.plan(peak, 39, window, "padded", rng, FINE)

        def thinned(points: Tensor) -> Tensor:
            return points[
                torch.from_numpy(rng.random(len(points))).to(points) * peak.intensity < model.intensity_at(points)
            ]

        return [plan if model.trend is None else plan._replace(draw=lambda count: list(map(thinned, plan.draw(count))))]

    return plans


def _window(measure: Measure) -> Window:
    """A measure with no window is checked within two standard deviations, which is its reach at level 2."""
    if measure.window is not None:
        return measure.window
    pairs = zip(measure.center.tolist(), as_continuous(measure).density().reach(2), strict=True)
    # A scale that has collapsed must still leave a box.
    return BoxWindow([(center - half, np.nextafter(center + half, math.inf)) for center, half in pairs])


def _within(window: Window, bounds: np.ndarray) -> Window:
    """The part of the window in a box. Unless that is a box, it is made of fine pixels."""
    box = BoxWindow(bounds.clip(*np.array(window.bounds).T[:, :, None]))
    count = _PIXELS[box.dim - 1]
    inside = window.contains(pixel_centers(box, count))
    return box if inside.all() else MaskWindow(inside.view([count] * box.dim), box)
