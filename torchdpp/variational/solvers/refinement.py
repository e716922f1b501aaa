"""Which solver a model starts with, and refining it until a gap is met or is seen to be out of reach."""

import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

from torchdpp.errors import InputError, MemoryLimitError
from torchdpp.kernels.function import KernelFunction
from torchdpp.measures.base import Measure
from torchdpp.measures.counting import as_counting
from torchdpp.numerics.inputs import as_points, whole_number
from torchdpp.variational.solvers.base import Solver
from torchdpp.variational.solvers.exact import AllItems
from torchdpp.variational.solvers.free import FreePoints
from torchdpp.variational.solvers.normalizer import NOT_FINITE
from torchdpp.variational.solvers.pairs import PassCost

# The gap falls faster once the points cover the items, so its present rate is taken this many times over.
_OPTIMISM = 4
# With this many points, the gap shows how it falls, and the second-order bound has a good start.
_ENOUGH = 256
# The second-order bound rounds more than the first, so it cannot mend a gap below this.
_ROUNDING = 1e-8


def solver_class(name: str, kernel: KernelFunction, measure: Measure, option: str = "inducing") -> type[Solver]:
    """The solver of this kind, or for ``"auto"`` the cheapest that applies. The user gave the name as ``option``."""
    kinds: dict[str, type[Solver]] = Solver.kinds
    if name == "auto":
        usable = [kind for kind in kinds.values() if kind.applies(kernel, measure)]
        return min(usable, key=lambda kind: kind.cost(kernel, measure))
    if name not in kinds:
        raise InputError(f"{option} must be one of {', '.join(map(repr, ['auto', *kinds]))}, not {name!r}")
    if not kinds[name].applies(kernel, measure):
        raise InputError(f"{option}={name!r} needs {kinds[name].needs}")
    return kinds[name]


def first_solver(inducing: Any, kernel: KernelFunction, measure: Measure) -> Solver:
    """The solver that a name, a count or coordinates stand for, as a model's argument ``inducing``."""
    if isinstance(inducing, str):
        return solver_class(inducing, kernel, measure).start(kernel, measure)
    if isinstance(inducing, numbers.Number):
        count = whole_number(inducing, "the number of inducing points")
        return FreePoints.picked(kernel, measure, count, count)
    points = as_points(inducing, "inducing", measure.dim).to(measure.center.device)
    if not len(points):
        raise InputError("inducing must hold at least one point")
    return FreePoints.at(points, kernel, measure, given=True)


def refine_to(
    kernel: KernelFunction,
    measure: Measure,
    starts: Sequence[Solver],
    gap: float,
    limit: int | None,
    or_exact: bool,
    few_points: bool = False,
    second_order: bool = True,
) -> tuple[Solver, float]:
    """The best that refining each start in turn gives, with the gap on its normalizer.

    If ``or_exact``, the determinant itself takes over from inducing points once it costs less than they do.
    If ``second_order``, free points on items turn to that bound where they fall short and it is affordable.
    If ``few_points``, as at the start of a fit, they do so sooner. A first-order bound with a wide gap would lead the
    fit astray: it misses most of what repulsion takes off the normalizer, and so favors a lengthscale of zero.
    """
    best, best_gap, pending = starts[0], math.inf, list[Any](starts)
    if was_second_order := best.second_order:
        # The parameters may have moved to where the cheap bound serves.
        pending = [pending[0].with_order(second=False), *(pending if second_order else [])]
    may_turn = second_order and not was_second_order
    turn_early = second_order and (few_points or was_second_order)
    while pending and best_gap > gap:
        few: Any = None
        try:
            for solver, reached in _refinements(kernel, measure, pending.pop(0), gap, limit, or_exact, turn_early):
                if reached < best_gap:
                    best, best_gap = solver, reached
                if may_turn and (few is None or len(few.points) < _ENOUGH):
                    few = solver if _can_turn(solver, measure) else None
        except MemoryLimitError:
            if best_gap == math.inf:
                raise
        if few is not None and best_gap > max(gap, _ROUNDING):
            # Moving the points would take many dear steps.
            pending.append(few.with_order(second=True).requires_grad_(False))
    return best, best_gap


def remedy(solver: Solver, measure: Measure) -> str:
    """What to do about a gap that refinement has left too wide."""
    advice = "ask for a wider gap, or raise max_inducing or the memory limit"
    if (cost := _pass_cost(solver, measure)) is None or cost.is_affordable:
        return advice
    return f"{advice}; the second-order bound would take {cost} for each value (set model.inducing.second_order = True)"


def _pass_cost(solver: Any, measure: Measure) -> PassCost | None:
    """What the second-order bound would cost a solver that has yet to turn to it; None for any other."""
    if not measure.is_finite or solver.second_order or solver.with_order(second=True) is None:
        return None
    return PassCost.of(as_counting(measure), len(solver.points))


def _can_turn(solver: Solver, measure: Measure) -> bool:
    return (cost := _pass_cost(solver, measure)) is not None and cost.is_affordable


def _refinements(
    kernel: KernelFunction,
    measure: Measure,
    solver: Any,
    gap: float,
    limit: int | None,
    or_exact: bool,
    turn_early: bool,
) -> Iterator[tuple[Solver, float]]:
    """The solver and ever finer ones, each with its gap, until ``gap`` is met or is seen to be out of reach.

    The second-order bound has a quarter of the default limit. With ``turn_early``, so has one that could turn to it.
    """
    last_gap, last_size, stalls = math.inf, math.inf, 0
    most = limit or solver.default_limit(kernel, measure)
    # If every item can be an inducing point, any gap will be met.
    all_fit = measure.count <= most and AllItems.is_affordable(measure.count)
    if limit is None and not all_fit and (solver.second_order or (turn_early and _can_turn(solver, measure))):
        most //= 4
    while solver is not None:
        normalizer = solver(kernel, measure)
        reached = float(normalizer.log_det().gap)
        if not reached < math.inf:
            raise InputError(NOT_FINITE)
        yield solver, reached
        # Items may be too many for the points so far. Otherwise a slow fall is the floor that rounding sets.
        stalls = 0 if reached < 0.95 * last_gap or (measure.is_finite and reached > 1e-3) else stalls + 1
        if reached <= gap or stalls == 2:
            return
        size = math.prod(solver.shape(kernel, measure)) if measure.is_finite else 0
        if limit is None and not all_fit and size >= _ENOUGH and size - last_size >= size / 4:
            rate = math.log(last_gap / reached) / (size - last_size)
            if _OPTIMISM * rate * (most - size) < math.log(reached / gap):
                return
        last_gap, last_size = min(last_gap, reached), size
        wants_exact = or_exact and all_fit and size >= max(measure.count / 4, _ENOUGH)
        own_limit = most if solver.second_order else limit
        solver = AllItems() if wants_exact else solver.refine(kernel, measure, gap, own_limit, normalizer)
