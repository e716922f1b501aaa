"""The likelihood of patterns that may each have a window and an intensity of their own."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.numerics.inputs import one_of, positive_number
from torchdpp.spatial.likelihood.base import Evaluation, Likelihood, Model, require_memory_for_pairs
from torchdpp.spatial.likelihood.density import BoxLikelihood
from torchdpp.spatial.likelihood.neighbors import NeighborLikelihood
from torchdpp.spatial.likelihood.window import WindowLikelihood
from torchdpp.windows import Window

KINDS: dict[str, Callable[[Sequence[Tensor], Any], Likelihood]] = {
    "periodic": BoxLikelihood,
    "convolution": partial(BoxLikelihood, method="convolution"),
    "window": WindowLikelihood,
    "neighbors": NeighborLikelihood,
}
# log_prob takes patterns in groups of about this many pairs.
_PAIRS = 2**17


def evaluate(
    model: Model, patterns: list[Tensor], windows: list[Window], method: str, *, tolerance: float | None = None
) -> tuple[Tensor, float]:
    """The values of ``StationaryDPP.log_prob``, and the largest error of any."""
    method, like = one_of(method, "method", tuple(KINDS)), model.stationary.intensity
    tolerance = None if tolerance is None else positive_number(tolerance, "tolerance")
    if method != "window" and model.trend is not None:
        raise InputError(f"the {method} likelihood has no trend; use method='window'")
    if method == "periodic" and not all(window.is_box for window in windows):
        method = "window"
    patterns = [points.to(like.device) for points in patterns]
    if method != "neighbors" and (like.requires_grad or model.stationary.alpha.requires_grad):
        require_memory_for_pairs(patterns)
    groups = (Pooled(patterns[rows], windows[rows], method) for rows in _groups(patterns, method))
    parts = [group.within(model, tolerance or group.tolerance) for group in groups]
    return torch.cat([like.new_zeros(0), *(part.values for part in parts)]), max(
        (part.error for part in parts), default=0
    )


class _Part(NamedTuple):
    likelihood: Likelihood
    rows: list[int]
    intensity: float | None


class Pooled(Likelihood):
    """One likelihood of this kind for each window and intensity. Its level is 0, or a tuple of theirs.

    Args:
        intensities: One for each pattern, in place of the model's; see :func:`at_intensity`. An empty one may have 0.
    """

    def __init__(
        self,
        patterns: Sequence[Tensor],
        windows: Sequence[Window],
        kind: str,
        intensities: Sequence[float] | None = None,
    ) -> None:
        distinct: list[Window] = []
        groups = defaultdict(list)
        for row, window in enumerate(windows):
            if window not in distinct:
                distinct.append(window)
            if intensities is None or intensities[row]:
                groups[distinct.index(window), None if intensities is None else intensities[row]].append(row)
        self.parts = [
            _Part(KINDS[kind]([patterns[row] for row in rows], distinct[index]), rows, intensity)
            for (index, intensity), rows in groups.items()
        ]
        self._count, first = len(patterns), self.parts[0].likelihood
        tolerances = [part.likelihood.tolerance for part in self.parts]
        self.name, self.tolerance = first.name, (min if first.is_estimate else max)(tolerances)
        self.is_estimate, self.is_smooth = first.is_estimate, first.is_smooth

    def at(self, model: Model, level: Any) -> Tensor:
        return self._joined([part.at(own, level) for part, own, level in self._each(model, level)])

    def cautiously_at(self, model: Model, level: Any) -> Tensor:
        return self._joined([part.cautiously_at(own, level) for part, own, level in self._each(model, level)])

    def within(self, model: Model, tolerance: float, level: Any = 0) -> Evaluation:
        return self._together([part.within(own, tolerance, level) for part, own, level in self._each(model, level)])

    def closest(self, model: Model, tolerance: float, level: Any = 0) -> Evaluation:
        return self._together([part.closest(own, tolerance, level) for part, own, level in self._each(model, level)])

    def _together(self, found: list[Evaluation]) -> Evaluation:
        levels = tuple(own.level for own in found)
        values = self._joined([own.values for own in found])
        return Evaluation(values, levels if any(levels) else 0, max(own.error for own in found))

    def near(self, model: Model) -> Self:
        held = copy.copy(self)
        pairs = zip(self.parts, self._each(model, 0), strict=True)
        held.parts = [part._replace(likelihood=likelihood.near(own)) for part, (likelihood, own, _) in pairs]
        return held

    def _each(self, model: Model, level: Any) -> Iterator[tuple[Likelihood, Model, int]]:
        levels = level if isinstance(level, tuple) else [level] * len(self.parts)
        for part, own in zip(self.parts, levels, strict=True):
            yield part.likelihood, model if part.intensity is None else at_intensity(model, part.intensity), own

    def _joined(self, values: list[Tensor]) -> Tensor:
        if len(values[0]) == self._count:
            return values[0]
        rows = torch.tensor([row for part in self.parts for row in part.rows], device=values[0].device)
        return values[0].new_zeros(self._count).index_copy(0, rows, torch.cat(values))


def at_intensity(model: Model, intensity: float) -> Model:
    """The model at this intensity, or at the highest that its α allows."""
    return model.with_parameters(intensity=min(intensity, model.parameter_limits()["intensity"][1]))


def _groups(patterns: list[Tensor], method: str) -> Iterator[slice]:
    """In the window itself most of the work is on the normalizer, which a group shares."""
    start, pairs = 0, 0
    for end, points in enumerate(patterns, start=1):
        pairs += len(points) ** 2 // 2
        if pairs >= _PAIRS * (16 if method == "window" else 1) or end == len(patterns):
            yield slice(start, end)
            start, pairs = end, 0
