"""The posterior of a stationary family, with or without a trend.

The chain's likelihood is the value that ``log_prob`` gives at its tolerance. A rough value decides most steps.
"""

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import GapError, InputError, MemoryLimitError
from torchdpp.mcmc.space import SampledSpace, Slot
from torchdpp.mcmc.target import IMPOSSIBLE, Problem, State, Target, digest_of, wave_means
from torchdpp.numerics.inputs import one_of, positive_number
from torchdpp.point_process.poisson import fit_shape_in
from torchdpp.point_process.repeats import require_distinct
from torchdpp.spatial import StationaryDPP, TrendDPP
from torchdpp.spatial.fitting.data import default_likelihood
from torchdpp.spatial.inputs import observations
from torchdpp.spatial.likelihood.pooled import Pooled
from torchdpp.windows import Window

# The error in the total log-likelihood at the first try. About a fifth of the steps need more.
_ROUGH = 0.2
_NODES = 24
_ZERO = "the likelihood is zero"
# Where a free shape parameter starts, which is also the median of its default prior.
_SHAPE = 2.0


def starting_model(
    family: type[StationaryDPP],
    held: Mapping[str, Any],
    patterns: Sequence[Tensor],
    windows: Sequence[Window],
    trend: tuple[Window, Mapping[str, Any]] | None = None,
) -> StationaryDPP | TrendDPP:
    """A model whose `held` parameters are fixed, and whose others have values at which the process exists.

    `held` has the names of `parameter_values()`. A `trend` is its window and its covariates.
    """
    # The generalized gamma needs the product of its shapes to be 1 or more.
    start = max([_SHAPE, *(_SHAPE / positive_number(held[name], name) for name in ("nu", "gamma") if name in held)])
    shape, dim = {name: held.get(name, start) for name in family.shape_names}, windows[0].dim
    intensity = held.get("intensity", sum(map(len, patterns)) / sum(window.volume for window in windows))
    base = family(intensity, held.get("alpha", "max"), dim=dim, **shape)
    model: StationaryDPP | TrendDPP = base
    if trend is not None:
        if "alpha" not in held:
            # Room for the peak of a trend that is held.
            base = family(intensity, base.alpha.item() / 100, dim=dim, **shape)
        slopes = {name.removeprefix("trend."): value for name, value in held.items() if name.startswith("trend.")}
        model = base.with_trend(*trend, slopes)
    for name in held:
        _raws(model)[name].requires_grad_(False)
    return model


def _raws(model: Any) -> dict[str, Tensor]:
    """The raw parameters, under the names of `parameter_values()`."""
    raws = {name.removeprefix("raw_"): raw for name, raw in model.stationary.named_parameters()}
    if (trend := model.trend) is not None:
        raws |= {name: trend.raw_parameter(name)[0] for name in trend.coefficients}
    return raws


class StationaryProblem(Problem):
    def __init__(self, model: Any, realizations: Any, window: Any, likelihood: str, tolerance: float | None) -> None:
        self.model = copy.deepcopy(model).cpu()
        patterns, self.windows = observations(realizations, window, self.model.checked_window)
        self.realizations = [points.cpu() for points in patterns]
        self.kind = one_of(likelihood, "likelihood", ("auto", "periodic", "window"))
        if self.kind == "auto" and self.model.likelihood == "window":
            self.kind = "window"
        self.tolerance = None if tolerance is None else positive_number(tolerance, "tolerance")
        self.values: dict[str, float] = self.model.parameter_values()
        raws = _raws(self.model)
        # The limits that depend on other parameters are left to the likelihood, which is zero where no DPP exists.
        self.slots = {
            name: Slot(
                (),
                partial(self._assign, name),
                name not in raws or raws[name].requires_grad,
                np.array([-math.inf if name.startswith("trend.") else 0.0]),
                np.array([math.inf]),
            )
            for name in self.values
        }

    def _assign(self, name: str, values: np.ndarray) -> None:
        self.values[name] = values.item()

    @torch.no_grad()
    def typical(self, names: Collection[str] | None = None) -> dict[str, Any]:
        """The best Poisson process's intensity and trend, the model's own shape, and α at half its limit."""
        names = [name for name, slot in self.slots.items() if slot.is_free] if names is None else names
        values, points = self.model.parameter_values(), torch.cat(list(self.realizations))
        found = {"intensity": len(points) / sum(window.volume for window in self.windows)}
        if self.model.trend is not None:
            trend = copy.deepcopy(self.model.trend)
            for name in trend.coefficients:
                trend.raw_parameter(name)[0].requires_grad_(name in names)
            share = fit_shape_in(self.windows, trend, points) / trend.total()
            found = {"intensity": len(points) / float(share) / trend.window.volume}
            found |= {name: float(value) for name, value in trend.coefficients.items()}
        # Bessel's σ may be zero, which has no logarithm.
        found |= {name: 1.0 for name in self.model.stationary.shape_names if not values[name]}
        values |= {name: value for name, value in found.items() if name in names}
        if "alpha" in names:
            values["alpha"] = self.model.with_parameters(**values | {"alpha": "max"}).alpha.item() / 2
        return values

    def units(self) -> dict[str, np.ndarray]:
        if (trend := self.model.trend) is None:
            return {}
        units = trend.step_units()
        return {name: np.array([float(units[trend.raw_parameter(name)[0]])]) for name in trend.coefficients}

    def target(self, space: SampledSpace, method: str, limit: int | None) -> "StationaryTarget":
        if method != "auto" or limit is not None:
            raise InputError("method and max_inducing are for a VariationalDPP; a stationary family takes likelihood")
        for index, points in enumerate(self.realizations):
            require_distinct(points, f"realization {index}")
        return StationaryTarget(self, space)


class StationaryTarget(Target):
    problem: StationaryProblem
    method_name = "auto"
    remedy = "raise the tolerance or the memory limit, or rule such values out in the prior"

    def __init__(self, problem: StationaryProblem, space: SampledSpace) -> None:
        super().__init__(problem, space)
        data = problem.realizations, problem.windows
        self.likelihood = Pooled(*data, default_likelihood(problem.kind, *data, problem.model.trend is not None))
        self.tolerance = problem.tolerance or self.likelihood.tolerance

    def begun(self, state: State) -> State:
        """All that is uncertain counts as the normalizer."""
        return self.tightened(state._replace(numerator=(0.0, 0.0), normalizer=(-math.inf, math.inf)))

    def tightened(self, state: State) -> State:
        if state.stuck is not None:
            return state
        count, level = len(self.problem.realizations), state.level + 1
        self.space.assign(state.values)
        try:
            model = self.problem.model.with_parameters(**self.problem.values)
        except InputError as error:
            return state._replace(numerator=IMPOSSIBLE, normalizer=(0.0, 0.0), level=level, stuck=str(error))
        tolerance = self.tolerance if state.level else max(self.tolerance, _ROUGH / count)
        try:
            found = self.likelihood.within(model, tolerance)
        except (GapError, MemoryLimitError) as error:
            return state._replace(level=level, stuck=str(error))
        if (value := float(found.values.sum())) == -math.inf:
            return state._replace(numerator=IMPOSSIBLE, normalizer=(0.0, 0.0), level=level, stuck=_ZERO)
        if found.error <= self.tolerance:
            return state._replace(normalizer=(-value, -value), level=level, stuck="it is within the tolerance")
        margin = count * (found.error + self.tolerance)
        return state._replace(normalizer=(-value - margin, -value + margin), level=level)

    def identity(self) -> dict[str, Any]:
        model = self.problem.model
        return {
            "other data": digest_of(self.problem.realizations),
            "another family": type(model.stationary).__name__,
            "another likelihood or tolerance": [self.likelihood.name, self.tolerance],
            "other fixed parameters": {k: v for k, v in self.problem.values.items() if k not in self.space.slots},
        }

    def moments(self, values: np.ndarray) -> list[float]:
        """Of each window, and the log-likelihood itself, which tells any two trends or spectral densities apart."""
        moments = []
        for window in {id(window): window for window in self.problem.windows}.values():
            nodes, weights = (part.numpy() for part in window.rule([_NODES] * window.dim))
            moments += wave_means(nodes - window.center, weights, window.sides)
        return [*moments, self.begun(State(values, values, 0.0)).normalizer[0]]
