"""Maxima of the likelihood and their ratios: tests, and profile-likelihood intervals."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import torch

from torchdpp.errors import GapError, InputError
from torchdpp.numerics.progress import Progress
from torchdpp.point_process.poisson import chance_gain
from torchdpp.point_process.result import StandardErrors, standard_errors_from
from torchdpp.spatial.fitting.search import Objective, Optimum, Smooth, Space, maximize, polish
from torchdpp.spatial.likelihood.base import Likelihood, Model, out_of_reach
from torchdpp.spatial.likelihood.window import TOO_DEAR

# A level that is off by more than this at its optimum may have misled the whole search.
_NEAR = 0.01
# For a smooth likelihood: the error that a tilt cannot mend, the step over which a tilt holds, and the most tilts.
_MISLEADING, _SHORT, _CORRECTIONS = 1.0, 0.05, 8
# A fall from the end of a range that no tilt could undo, for each unit of the coordinate and of the tilt's height.
_STEEP = 20
# The gain that is not worth a step of the coarse search, and of a profile, whose end is checked to _END.
_ROUGHLY, _END = 1e-3, 0.05
_ONLY_TREND = "The trend's errors are with the other parameters held"


@dataclass(frozen=True)
class Interval:
    """A confidence interval, which unpacks as ``lower, upper``.

    An end is ``at_boundary`` if the data do not set it: it is α_max, the end of a shape parameter's range, or
    α = 0, which is the Poisson process.
    """

    lower: float
    upper: float
    lower_at_boundary: bool
    upper_at_boundary: bool

    def __iter__(self) -> Iterator[float]:
        return iter((self.lower, self.upper))

    def __str__(self) -> str:
        lower, upper = (" (boundary)" * marked for marked in (self.lower_at_boundary, self.upper_at_boundary))
        return f"{self.lower:.4g}{lower} to {self.upper:.4g}{upper}"


class Maximizer:
    """Maximizes a likelihood at a fixed level, so that it is smooth, and again if the optimum needs a finer one.

    Attributes:
        error: Of the last optimum's value.
    """

    def __init__(
        self, likelihood: Likelihood, tolerance: float, progress: Progress | None = None, level: Any = 0
    ) -> None:
        self.likelihood, self.tolerance, self.level, self.error = likelihood, tolerance, level, math.inf
        self._progress = progress
        self.smooth = Smooth(self.near, {})

    def __call__(self, space: Space) -> tuple[Optimum, str | None]:
        """The optimum, and why its value is not within the tolerance, if so."""
        self.error = math.inf
        try:
            if self.likelihood.is_smooth:
                return self._corrected(optimum := maximize(self._cautious_total, space, self.smooth, _ROUGHLY))
            optimum = maximize(self.total, space)
            while optimum.model is not None:
                values, level, error = self.likelihood.within(optimum.model, self.tolerance, self.level)
                value = float(values.sum())
                if level == self.level:
                    self.error = error * len(values)
                    return optimum._replace(value=value), None
                self.level = level
                is_near = abs(value - optimum.value) < max(_NEAR, 20 * self.tolerance)
                optimum = polish(self.total, optimum) if is_near else maximize(self.total, space)
        except GapError as refusal:
            return optimum, str(refusal)
        return optimum, None

    def _corrected(self, optimum: Optimum) -> tuple[Optimum, str | None]:
        """A finer level costs many times more, so it only tilts the coarse one, by the slopes of their difference."""
        before = None
        for _ in range(_CORRECTIONS):
            if (model := optimum.model) is None:
                return optimum, None
            values, level, error = self.likelihood.closest(model, self.tolerance, self.level)
            coarse, value, allowed = self.near(model), float(values.sum()), self.tolerance * len(values)
            difference, self.error = value - coarse(model), error * len(values)
            if not abs(difference) < _MISLEADING * math.sqrt(len(values)) and np.max(level) > self.level:
                self.level += 1
                self.smooth.scales.clear()
                optimum = polish(self.total, optimum, self.smooth, flat=_ROUGHLY)
                continue
            optimum = optimum._replace(value=value)
            if error > self.tolerance:
                return optimum, str(out_of_reach(model, self.tolerance, TOO_DEAR, error))
            if before is not None and value < before.value + allowed:
                return max(optimum, before, key=lambda own: own.value), None
            if not optimum.space.free:
                return optimum, None
            # The finest levels are the dearest by far, and a coarser one has nearly the same slopes.
            cheaper = np.maximum(np.subtract(level, 1), self.level + 1)
            fine = self.near(model, tuple(cheaper.tolist()) if cheaper.ndim else int(cheaper))
            slopes, origin = _slopes(model, optimum, fine, coarse), np.array(list(optimum.point.values()))
            tilt = partial(_linear, difference, slopes, origin)
            before, optimum = optimum, polish(self.total, optimum, self.smooth, tilt, self.tolerance / 1000)
            moves = np.abs([optimum.point.get(name, math.nan) - place for name, place in before.point.items()])
            # Over a short move the tilt errs by much less than it adds, so the finest level need not be asked again.
            if moves.max() < _SHORT and (error := self.error + float(np.abs(slopes) @ moves) / 2) <= allowed:
                self.error = error
                return optimum, None
        return optimum._replace(converged=False), None

    def total(self, model: Model) -> float:
        return self._total(self.likelihood.at, self.level, model)

    def _cautious_total(self, model: Model) -> float:
        return self._total(self.likelihood.cautiously_at, self.level, model)

    def near(self, model: Model, level: Any = None) -> Objective:
        return partial(self._total, self.likelihood.near(model).at, self.level if level is None else level)

    def _total(self, at: Callable[[Model, Any], torch.Tensor], level: Any, model: Model) -> float:
        if self._progress is not None:
            self._progress.advance()
        try:
            values = at(model, level)
        except GapError:
            return -math.inf
        return float(values.sum())


def _slopes(model: Model, optimum: Optimum, fine: Objective, coarse: Objective) -> np.ndarray:
    """Of the difference between two objectives, along the coordinates."""
    space, slopes = optimum.space, []
    point, top = np.array(list(optimum.point.values())), coarse(model)
    value = fine(model) - top
    for name, axis in zip(space.free, np.eye(len(point)), strict=True):
        step = 1e-3 if optimum.point[name] + 1e-3 < max(space.scan(name)) else -1e-3
        if (other := space.model(point + step * axis, lowering=True)) is None:
            slopes.append(0.0)
            continue
        there = coarse(other)
        is_stuck = name in optimum.ends and (top - there) / abs(step) > _STEEP * (1 + abs(value))
        slopes.append(0.0 if is_stuck else (fine(other) - there - value) / step)
    return np.nan_to_num(slopes, posinf=0, neginf=0)


def _linear(value: float, slopes: np.ndarray, origin: np.ndarray, place: Any) -> float:
    return value + float(slopes @ (place - origin))


def profile_interval(maximizer: Maximizer, space: Space, best: Optimum, name: str, level: float) -> Interval:
    """The values around the estimate whose best log-likelihood is within half a χ²₁ quantile of the maximum."""
    assert best.model is not None
    allowed, values = chance_gain(1, level), best.model.parameter_values()

    # An estimate's error costs more than its value, and hardly changes across the interval.
    is_estimate = maximizer.likelihood.is_estimate
    top = maximizer.total(best.model) if is_estimate else best.value

    @cache
    def margin(value: float) -> float:
        """In the root of the loss, which is nearly straight. It is bounded, since a root finder cannot use inf."""
        if value == values[name]:
            return 1.0
        held = space.holding(name, value)
        found = maximize(maximizer.total, held) if is_estimate else maximizer(held)[0]
        return 1 - math.sqrt(min(max(top - found.value, 0) / allowed, 1e4))

    def end(limit: float) -> tuple[float, bool]:
        if maximizer.likelihood.is_smooth:
            return _smooth_end(maximizer, space, best, name, limit, allowed)
        return _end(margin, values[name], limit)

    least, most = _limits(space, best.model, name)
    (lower, at_least), (upper, at_most) = end(min(least, values[name])), end(max(most, values[name]))
    return Interval(0.0 if at_least and name == "alpha" else lower, upper, at_least, at_most)


def _smooth_end(
    maximizer: Maximizer, space: Space, best: Optimum, name: str, limit: float, allowed: float
) -> tuple[float, bool]:
    """By secants of the root of the loss, which is nearly straight: at the coarse level, and then checked."""
    assert best.model is not None
    if (start := best.model.parameter_values()[name]) == limit:
        return limit, True
    values, latest = maximizer.likelihood.at(best.model, maximizer.level), best
    top, tolerance = float(values.sum()), max(maximizer.tolerance, _END / len(values))
    unit = space.coefficients[name][1] if name in space.coefficients else start or 1.0
    reach, inside, outside, offset, checked = abs(limit - start), (0.0, 0.0), None, 0.0, math.inf
    # What stayed on a floor for the best model is free again; α stays on its limit if it was asked to.
    point = dict.fromkeys(space.free, 0.0) | best.point
    distance = min(0.15 * unit, reach)
    for _ in range(40):
        value = limit if distance == reach else start + math.copysign(distance, limit - start)
        begin = latest._replace(space=space.holding(name, value), point=point)
        latest = polish(maximizer.total, begin, maximizer.smooth, flat=_ROUGHLY)
        point = point | latest.point
        root = math.sqrt(min(max(top - latest.value + offset, 0) / allowed, 16))
        is_end = abs(root - 1) < 0.03 or (distance == reach and root < 1)
        if is_end and latest.model is not None and abs(distance - checked) > 0.1 * distance:
            exact = maximizer.likelihood.closest(latest.model, tolerance, maximizer.level).values.sum()
            offset, checked = best.value - float(exact) - (top - latest.value), distance
            root, inside, outside = math.sqrt(max(best.value - float(exact), 0) / allowed), (0.0, 0.0), None
        if distance == reach and root <= 1:
            return limit, True
        if abs(root - 1) < 0.03:
            return start + math.copysign(min(distance / root, reach), limit - start), False
        inside, outside = ((distance, root), outside) if root < 1 else (inside, (distance, root))
        if outside is None:
            distance = min(distance / max(root, 1 / 3), reach)
        elif outside[0] - inside[0] < 1e-3 * distance:
            break
        else:
            share = (1 - inside[1]) / (outside[1] - inside[1])
            distance = inside[0] + min(max(share, 0.1), 0.9) * (outside[0] - inside[0])
    return value, False


@torch.no_grad()
def observed_errors(maximizer: Maximizer, space: Space, best: Optimum) -> StandardErrors:
    """From second differences of the likelihood at a fixed level.

    Where α or a shape has none, as on a limit, a trend's coefficients still have theirs, with those held.
    """
    model, likelihood = best.model, maximizer.likelihood
    assert model is not None
    if ends := [name for name in best.ends if name not in space.pinned]:
        found = StandardErrors(None, f"{ends[0]} is at a boundary of its range; see the profile interval")
    elif space.pinned or not (likelihood.is_smooth or model.stationary.band_limit is None) or not space.free:
        found = StandardErrors(None, "the likelihood is not smooth at this optimum, or no parameter was free")
    else:
        found = _from_differences(maximizer, space, model, space.free)
    if found.values is not None or not (names := [name for name in space.free if name in space.coefficients]):
        return found
    # A step of a coefficient raises the peak, so α needs a little room.
    alpha = min(model.parameter_values()["alpha"], 0.9 * model.parameter_limits()["alpha"][1])
    partial_errors = _from_differences(maximizer, space, model.with_parameters(alpha=alpha), names, at_maximum=False)
    return found if partial_errors.values is None else partial_errors._replace(reason=f"{found.reason}. {_ONLY_TREND}")


def _from_differences(
    maximizer: Maximizer, space: Space, model: Model, names: list[str], at_maximum: bool = True
) -> StandardErrors:
    """Steps are in the logarithms of the parameters, but for a coefficient, in its unit."""
    likelihood, values, level = maximizer.likelihood.near(model), model.parameter_values(), maximizer.level
    size = 1e-2 if likelihood.is_smooth else 2e-3
    steps = size * torch.eye(len(names), dtype=torch.float64)
    units = {name: space.coefficients[name][1] if name in space.coefficients else values[name] for name in names}

    @cache
    def loss(*step: float) -> float:
        changed = {
            name: values[name] + units[name] * (part if name in space.coefficients else math.expm1(part))
            for name, part in zip(names, step, strict=True)
        }
        return -float(likelihood.at(model.with_parameters(**changed), level).sum())

    def slopes(at: torch.Tensor) -> torch.Tensor:
        rises = [loss(*(at + step).tolist()) - loss(*(at - step).tolist()) for step in steps]
        return steps.new_tensor(rises) / (2 * size)

    try:
        level = level if likelihood.is_smooth else likelihood.within(model, maximizer.tolerance, level).level
        ahead, behind = (torch.stack([slopes(sign * step) for step in steps]) for sign in (1, -1))
    except (GapError, InputError):
        return StandardErrors(None, "the optimum is next to a boundary; see the profile interval")
    jacobian = steps.new_tensor([[units[free] * (name == free) for free in names] for name in values])
    gradient = (ahead + behind).mean(dim=0) / 2 * at_maximum
    return standard_errors_from(model, gradient, (ahead - behind) / (2 * size), jacobian)


def _limits(space: Space, model: Model, name: str) -> tuple[float, float]:
    """The range of the parameter over the whole space."""
    if name in space.coefficients:
        return -math.inf, math.inf
    shift = 1.0 if name in space.template.shape_names else 0.0

    def extreme(sign: int) -> float:
        found = maximize(lambda other: sign * math.log(shift + other.parameter_values()[name]), space.flattened()).model
        assert found is not None
        return found.parameter_values()[name]

    least = model.stationary.alpha_max.item() * math.exp(space.scan(name)[-1]) if name == "alpha" else extreme(-1)
    return least, extreme(1)


def _end(margin: Callable[[float], float], start: float, limit: float) -> tuple[float, bool]:
    """Walk toward the limit in growing steps, and find the first crossing; the limit itself if there is none."""
    from scipy.optimize import brentq

    inside, step = start, 0.1
    while inside != limit:
        # A parameter that can be zero has no scale of its own.
        shift = 0.0 if min(start, limit) > 0 else 1.0
        moved = (inside + shift) * math.exp(math.copysign(step, limit - start)) - shift
        outside = min(moved, limit) if limit > start else max(moved, limit)
        if margin(outside) < 0:
            return float(brentq(margin, inside, outside, xtol=1e-5 * max(inside, outside))), False
        inside, step = outside, min(2 * step, 1.0)
    return limit, True
