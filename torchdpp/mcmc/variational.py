"""The posterior of a ``VariationalDPP``, whose normalizer is bounded ever more tightly."""

import copy
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.mcmc.likelihood import likelihood_of
from torchdpp.mcmc.methods import method_name, method_of
from torchdpp.mcmc.space import SampledSpace, Slot
from torchdpp.mcmc.target import Problem, State, Target, digest_of, wave_means
from torchdpp.measures.continuous import as_continuous
from torchdpp.numerics.linalg import NOT_DEFINITE
from torchdpp.point_process.repeats import require_distinct
from torchdpp.storage.kernels import describe_kernel
from torchdpp.variational.model import VariationalDPP, kernel_function
from torchdpp.variational.numerator import require_rank
from torchdpp.variational.start import started

_NODES = 48
# What extreme parameters can cause. The interval then stays as wide as it was.
_FAILURES = (ArithmeticError, ValueError, torch.linalg.LinAlgError)
_OUT_OF_RANGE = "the likelihood is beyond the range of float64"
_EXACT = "the normalizer is already exact up to rounding"
_LIMIT = "the bounds on the normalizer have stopped tightening, at {points:,} inducing points"


def _raws(model: VariationalDPP) -> dict[str, Tensor]:
    raws = {name: model.measure.raw_parameter(name)[0] for name in model.measure.parameter_names}
    return raws | {name: item.raw for name, item in model.kernel_parameters().items()}


def slots_of(model: VariationalDPP) -> dict[str, Slot]:
    """Under the names of ``parameter_values``. Unlike ``parameter_limits``, it ignores priors on the kernel."""
    slots = {}
    for name in model.measure.parameter_names:
        raw, is_logarithm = model.measure.raw_parameter(name)
        slots[name] = _slot(raw, torch.log, 0.0) if is_logarithm else _slot(raw, None)
    for name, item in model.kernel_parameters().items():
        # A constraint without a transform is not enforced by GPyTorch, but still says what makes sense.
        rule = getattr(item.owner, f"raw_{item.name}_constraint", item.constraint)
        lower, upper = (-np.inf, np.inf) if rule is None else (rule.lower_bound, rule.upper_bound)
        if item.name in ("lengthscale", "outputscale"):
            lower = torch.as_tensor(lower).clamp_min(0)
        slots[name] = _slot(item.raw, item.constraint and item.constraint.inverse_transform, lower, upper)
    return {name: slots[name] for name in model.parameter_values()}


def _slot(raw: Tensor, to_raw: Any, lower: Any = -np.inf, upper: Any = np.inf) -> Slot:
    ends = (
        torch.as_tensor(end, dtype=torch.float64).expand(raw.shape).flatten().cpu().numpy() for end in (lower, upper)
    )
    return Slot(tuple(raw.squeeze().shape), partial(_assign, raw, to_raw), raw.requires_grad, *ends)


def _assign(raw: Tensor, to_raw: Any, values: np.ndarray) -> None:
    value = torch.from_numpy(values.reshape(raw.shape)).to(raw.device)
    raw.copy_(value if to_raw is None else to_raw(value))


class VariationalProblem(Problem):
    model: VariationalDPP

    def __init__(self, model: VariationalDPP, realizations: Any) -> None:
        self._given, self.model = model, copy.deepcopy(model).double()
        self.slots = slots_of(self.model)
        named, parts = set(_raws(self.model).values()), (self.model.kernel, self.model.measure)
        self.learns_more = any(raw.requires_grad and raw not in named for part in parts for raw in part.parameters())
        self.model.requires_grad_(False)
        self.realizations = [realization.detach() for realization in self.model.measure.check(realizations)]

    def typical(self, names: Collection[str] | None = None) -> dict[str, Any]:
        if names is None:
            return started(self._given, self.realizations).parameter_values()
        raws = [raw.requires_grad_(True) for name, raw in _raws(self.model).items() if name in names]
        try:
            return started(self.model, self.realizations).parameter_values()
        finally:
            for raw in raws:
                raw.requires_grad_(False)

    def units(self) -> dict[str, np.ndarray]:
        """As the measure gives them. That of a location is the data's spread."""
        measure, found = self.model.measure, {}
        units = measure.step_units()
        for name in measure.parameter_names:
            raw, is_logarithm = measure.raw_parameter(name)
            if raw in units and not is_logarithm:
                unit, points = units[raw].to(raw), torch.cat(list(self.realizations))
                if name == "loc" and len(points) > 1 and raw.shape == points.shape[1:]:
                    unit = torch.where(points.std(dim=0) > 0, points.std(dim=0), unit)
                found[name] = unit.detach().expand_as(raw).flatten().cpu().numpy()
        return found

    def target(self, space: SampledSpace, method: str, limit: int | None) -> "VariationalTarget":
        for index, realization in enumerate(self.realizations):
            require_distinct(self.model.measure.locate(realization), f"realization {index}")
        if self.model.measure.is_finite:
            require_rank(kernel_function(self.model), self.realizations)
        return VariationalTarget(self, space, method, limit)


class VariationalTarget(Target):
    remedy = "raise max_inducing or the memory limit, or try another method"

    def __init__(self, problem: VariationalProblem, space: SampledSpace, method: str, limit: int | None) -> None:
        super().__init__(problem, space)
        self.model, self.realizations = problem.model, problem.realizations
        self.likelihood = likelihood_of(self.model, self.realizations, space)
        self.method_name = method_name(self.model, method)
        self.method = method_of(self.likelihood, self.method_name, limit)

    def begun(self, state: State) -> State:
        """Of the normalizer, it knows only that it is not negative."""
        try:
            numerator = self.likelihood.numerator(state.values)
        except _FAILURES as error:
            return state._replace(stuck=self._cause(error, state.values))
        if not numerator[0] <= numerator[1]:
            return state._replace(stuck=_OUT_OF_RANGE)
        return State(*state[:4], numerator)

    def tightened(self, state: State) -> State:
        """Every level gives valid bounds, so the best of each end is kept."""
        try:
            found = self.method(state.values, state.level, state.warm_start)
        except _FAILURES as error:
            return state._replace(stuck=self._cause(error, state.values))
        if not found.lower <= found.upper:
            return state._replace(stuck=_OUT_OF_RANGE)
        count, (lower, upper) = len(self.realizations), state.normalizer
        fresh = count * found.lower, count * found.upper
        both = max(lower, fresh[0]), min(upper, fresh[1])
        # Levels can contradict each other only if quadrature's error was underestimated. The finer one stands.
        lower, upper = both if both[0] <= both[1] else fresh
        grew = found.is_finer or found.points > state.points
        helped = upper - lower < 0.95 * state.gap or (grew and found.upper - found.lower > 1e-6)
        stalls = 0 if helped or state.level < 2 else state.stalls + 1
        stuck = _EXACT if found.is_exact else _LIMIT.format(points=found.points) if stalls >= 2 else None
        return State(
            *state[:3], found.warm_start, state.numerator, (lower, upper), state.level + 1, found.points, stalls, stuck
        )

    def identity(self) -> dict[str, Any]:
        model, window = self.model, self.model.measure.window
        sampled = {id(raw) for name, raw in _raws(model).items() if name in self.space.slots}
        state = [value for part in (model.measure, model.kernel) for value in part.state_dict(keep_vars=True).values()]
        fixed = [value for value in state if isinstance(value, Tensor) and id(value) not in sampled]
        return {
            "other data": digest_of(self.realizations),
            "another kernel": describe_kernel(model.kernel),
            "another measure": [type(model.measure).__name__, None if window is None else [*map(list, window.bounds)]],
            "other fixed parameters or items": digest_of(fixed),
        }

    def moments(self, values: np.ndarray) -> list[float]:
        if self.model.measure.is_finite:
            return []
        self.likelihood.kernel(values)
        density = as_continuous(self.model.measure).density()
        offsets, weights = (part.cpu().numpy() for part in density.rule([_NODES] * self.model.measure.dim, 8))
        return wave_means(offsets, weights, density.reach(8))

    def _cause(self, error: Exception, values: np.ndarray) -> str:
        """Why a state is stuck. An indefinite kernel has no likelihood to bound or to guess, so it ends the run."""
        if str(error) != NOT_DEFINITE:
            return str(error) if isinstance(error, InputError) else _OUT_OF_RANGE
        kernel = self.likelihood.kernel(values)
        offsets = self.model.measure.candidates(128).offsets
        # Overflow also makes a factorization fail.
        if kernel.known_definite or not kernel(offsets, offsets).isfinite().all():
            return _OUT_OF_RANGE
        raise InputError(f"at {self.space.describe(values)}, {error}; change the kernel or the priors") from error
