"""Point patterns from a model under a continuous measure: which sampler, and how fine.

One list of samplers serves two callers. ``sample_points`` must meet a tolerance at any cost, and takes the first that
does. A report must keep to a budget, and takes the best that it can afford.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import GapError, MemoryLimitError
from torchdpp.kernels.function import KernelFunction
from torchdpp.measures.base import Measure
from torchdpp.measures.continuous import as_continuous
from torchdpp.numerics.memory import require_memory
from torchdpp.sampling.continuous.hermite import HermiteFunctions
from torchdpp.sampling.continuous.local import MOST_WORK_PER_POINT, SET_UP_WORK
from torchdpp.sampling.continuous.plans import Budget, OverBudgetError, Plan, projection_work, repeated
from torchdpp.sampling.continuous.product import Eigenfunctions, ProductSampler
from torchdpp.sampling.continuous.projection import require_memory_for_pattern
from torchdpp.sampling.continuous.rejection import CeilingError
from torchdpp.sampling.tolerance import out_of_reach, within_reach
from torchdpp.variational.draws.eigenfunctions import Expansion, expansion_work, expansions
from torchdpp.variational.draws.poisson import BirthAndDeath, LocalBirthAndDeath, Proposals, Rejection, radial_units
from torchdpp.variational.solvers import FreePoints, ProductGrid, Solver
from torchdpp.variational.solvers.definiteness import require_definite

# Up to this many proposals for a draw, rejection is cheaper than finding eigenfunctions.
_FEW_TRIES = 30
# Where births and deaths refuse more proposals than this for each point, L has a low rank, and its spectrum is cheap.
_FEW_REFUSALS = 30
# The most work, in seconds, for one draw by births and deaths.
_MOST_WORK = 600.0
# Local births and deaths are tried from this many proposals, in a region of this many correlation volumes: where the
# spectrum is quick to find, and where it is not.
_LARGE_IF_QUICK, _LARGE = 1000, 150
# The most inducing points: free or along an axis, and along an axis if the kernel is Gaussian.
_MOST_POINTS, _MOST_GAUSSIAN = 1024, 2048
# A grid of this tolerance leaves only rounding.
_FINEST = 1e-15


def draw_points(
    kernel: KernelFunction, measure: Measure, solver: Solver, count: int, tolerance: float, rng: np.random.Generator
) -> list[Tensor]:
    """``count`` patterns, each within that total variation."""
    plan = next(Planner(kernel, measure, solver, rng, tolerance).plans())
    require_memory(count * (2 * plan.size * measure.dim + 64), f"{count:,} patterns")
    return plan.draw(count)


class Planner:
    """Each sampler's method yields the plans that it finds, and charges their set-up to the budget.

    Args:
        solver: The model's. The law does not depend on it, but its inducing points are a start.
        tolerance: The total variation to aim at.
        widest: The widest that is still of use; by default the tolerance.
        budget: By default there is no limit.
    """

    def __init__(
        self,
        kernel: KernelFunction,
        measure: Measure,
        solver: Solver,
        rng: np.random.Generator,
        tolerance: float,
        widest: float = 0.0,
        budget: Budget | None = None,
    ) -> None:
        require_definite(kernel, measure)
        self.kernel, self.measure, self.solver, self.rng = kernel, as_continuous(measure), solver, rng
        self.tolerance, self.widest, self.budget = tolerance, max(tolerance, widest), budget or Budget(math.inf)
        self.on_grid = ProductGrid.applies(kernel, measure)

    def plans(self) -> Iterator[Plan]:
        """The plans, the most promising first. If there is none, the error says why."""
        failure: Exception = OverBudgetError()
        found = False
        for sampler in self._in_order():
            try:
                for plan in sampler():
                    found = True
                    yield plan
            except (GapError, MemoryLimitError) as error:
                # More memory would still be a way out.
                keeps_advice = sampler == self.local and isinstance(failure, MemoryLimitError)
                failure = MemoryLimitError(f"{error}. By other means, {failure}") if keeps_advice else error
            except OverBudgetError:
                pass
        if not found:
            raise failure

    def _in_order(self) -> Iterator[Callable[[], Iterator[Plan]]]:
        kernel, measure = self.kernel, self.measure
        is_known = kernel.gaussian is not None and measure.is_gaussian
        spectral = self.hermite if is_known else self.spectral
        # On a budget, the work decides whether rejection is too slow.
        if rejection_first := self.budget.is_limited or self._rejection_trial[0] <= _FEW_TRIES:
            yield self.rejection
        # A grid at its limit seldom reaches a fine tolerance and takes long to show it, and so do free points.
        is_quick = kernel.gaussian is not None and self.on_grid
        is_quick = is_known or (is_quick and max(ProductGrid().shape(kernel, measure)) < _MOST_GAUSSIAN)
        local = self._local_chain if self._is_large(_LARGE_IF_QUICK if is_quick else _LARGE) else None
        if local is not None and local.error <= self.tolerance:
            dense = BirthAndDeath(self._proposals).work(local.size, self.tolerance)
            if local.work < (min(dense, projection_work(local.size)) if is_quick else dense):
                yield self.local
        if local is not None and not is_quick and _MOST_POINTS < local.size < math.inf:
            # No spectrum that can be found has as many eigenvalues.
            yield self.birth_and_death
        elif is_quick or (not self.budget.is_limited and self._proposals.mean > _FEW_REFUSALS * (self._size + 1)):
            yield from (spectral, self.birth_and_death)
        else:
            yield from (self.birth_and_death, spectral)
        if local is not None and local.size < math.inf:
            yield self.local
        if not rejection_first:
            yield self.rejection

    @cached_property
    def _proposals(self) -> Proposals:
        return Proposals(self.kernel, self.measure)

    @cached_property
    def _rejection_trial(self) -> tuple[float, float]:
        return Rejection(self._proposals).trial(self.budget)

    @cached_property
    def _size(self) -> float:
        """Of a draw by births and deaths; infinite if that would take too long."""
        return BirthAndDeath(self._proposals).trial(self.budget, self._wider, min(self.budget.left, _MOST_WORK))

    def _is_large(self, least: float) -> bool:
        if not self.kernel.shift_invariant:
            return False
        sides = [2 * half for half in self.measure.density().reach(2)]
        volumes = math.prod(side / self.kernel.correlation_length(axis, side) for axis, side in enumerate(sides))
        return min(volumes, self._proposals.mean) >= least

    @cached_property
    def _local_chain(self) -> LocalBirthAndDeath | None:
        # A window may be thinner than the kernel.
        longest = [1e3 * max(self.measure.density().reach(2))] * self.measure.dim
        if (units := radial_units(self.kernel, longest)) is None:
            return None
        self.budget.left -= SET_UP_WORK
        chain = LocalBirthAndDeath(self._proposals, units, self.tolerance)
        is_of_use = self.tolerance < chain.error <= self._wider / 2
        return LocalBirthAndDeath(self._proposals, units, 2 * chain.error) if is_of_use else chain

    @property
    def _wider(self) -> float:
        return max(self.tolerance, self.widest / 4)

    def rejection(self) -> Iterator[Plan]:
        tries, work = self._rejection_trial
        if tries < math.inf:
            yield self._plan(Rejection(self._proposals).draw, tries * work, self._proposals.mean)

    def birth_and_death(self) -> Iterator[Plan]:
        chain = BirthAndDeath(self._proposals)
        for tolerance in sorted({self.tolerance, self._wider}) if self._size < math.inf else ():
            yield self._plan(partial(chain.draw, tolerance), chain.work(self._size, tolerance), self._size, tolerance)

    def local(self) -> Iterator[Plan]:
        if (chain := self._local_chain) is None:
            return
        if chain.error > self._wider or chain.work > max(_MOST_WORK, MOST_WORK_PER_POINT * chain.size):
            if self.budget.is_limited:
                return
            named = within_reach(chain.error) if chain.error > self._wider else None
            raise GapError(
                f"a tolerance of {self.tolerance:.3g} is out of reach for about {chain.size:,.0f} points: the kernel "
                "reaches over too many of them; "
                + ("take a smaller window" if named is None else f"tolerance={named:.2g} can be met")
            )
        yield self._plan(chain.draw, chain.work, chain.size, chain.error)

    def hermite(self) -> Iterator[Plan]:
        """The known eigenfunctions of a Gaussian kernel under a Gaussian measure."""
        form = self.kernel.gaussian
        assert form is not None
        mass = float(self.measure.mass * form.amplitude)
        # At level ½, a Gaussian axis reaches one standard deviation.
        pairs = zip(form.lengthscale.tolist(), self.measure.density().reach(0.5), strict=True)
        sampler, size, orders = self._product([HermiteFunctions(length, scale, mass) for length, scale in pairs], mass)
        # Each proposal runs a recurrence up to the highest order chosen.
        yield self._plan(sampler.draw, projection_work(size) + 3e-8 * _tries(size) * orders, size)

    def spectral(self) -> Iterator[Plan]:
        """The eigenfunctions of ever finer inducing points."""
        reached, found = math.inf, False
        try:
            for expansion, best_of_solver in self._expansions():
                reached = best_of_solver
                if expansion.distance <= self.widest:
                    found = True
                    yield self._spectral_plan(expansion)
        except MemoryLimitError:
            if reached >= 1:
                raise
        if not found and not self.budget.is_limited:
            raise out_of_reach(self.tolerance, reached)

    def _expansions(self) -> Iterator[tuple[Expansion, float]]:
        """Each comes with the least distance of its solver so far. The last solver's can be met again."""
        kernel, measure, (solver, limit) = self.kernel, self.measure, self._first_solver()
        best = math.inf
        while solver is not None:
            shape, before, best = solver.shape(kernel, measure), best, math.inf
            last = max(shape) >= limit - self.on_grid or solver.settings().get("tolerance") == _FINEST
            for expansion in expansions(solver, kernel, measure, self.tolerance, last, self.budget):
                best = min(best, expansion.distance)
                yield expansion, best
            # More free points do not help once the rule or rounding is what errs.
            is_futile = expansion.by_rank < expansion.by_rule / 100 or 0.9 * before < best < 0.01
            if last or best <= self.tolerance or (is_futile and not self.on_grid):
                return
            gap = min(self.tolerance, expansion.by_rank) / 2
            if self.on_grid:
                # Past a Gaussian kernel's first grid only rounding is left, which varies from grid to grid. So all
                # tolerances end at the same one.
                gap = self.tolerance if kernel.gaussian is None else 2 * _FINEST
            solver = solver.refine(kernel, measure, gap, limit)
            if solver is not None and solver.shape(kernel, measure) == shape:
                return

    def _first_solver(self) -> tuple[Solver | None, int]:
        kernel, measure = self.kernel, self.measure
        if not self.on_grid:
            has_points = self.solver.factors(kernel, measure) is not None
            points = (self.solver if has_points else FreePoints.start(kernel, measure)).locations(kernel, measure)
            # The rule is laid out anew, since the parameters may have moved. To pick more points is beyond a budget.
            free = FreePoints.at(points.double(), kernel, measure, self.tolerance / 4)
            return free, len(points) if self.budget.is_limited else max(len(points), _MOST_POINTS)
        own = self.solver.settings().get("limit") or 0
        if kernel.gaussian is None:
            limit = max(own, _MOST_POINTS)
            return ProductGrid(min(self.tolerance / 8, 1e-4), limit=limit), limit
        limit = max(own, _MOST_GAUSSIAN)
        grid = ProductGrid(min(self.tolerance / 32, 1e-4), limit=limit)
        if self.budget.is_limited:
            grid.tolerance = self.tolerance / 4
            if not self.budget.affords_set_up(expansion_work(grid, kernel, measure)):
                grid.tolerance = self.widest / 4
        elif max(grid.shape(kernel, measure)) >= limit - 1:
            grid.tolerance = _FINEST
        return grid, limit

    def _spectral_plan(self, expansion: Expansion) -> Plan:
        sampler, size, _ = self._product(expansion.factors, expansion.scale)
        entry, ranks = 6e-8 if self.kernel.gaussian is not None else 2e-7, [part.rank for part in expansion.factors]
        per_proposal = sum(rank * (entry + 6e-11 * min(rank, size)) for rank in ranks)
        work = projection_work(size) + 2e-3 * len(ranks) + (_tries(size) + 200) * per_proposal
        return self._plan(sampler.draw, work, size, expansion.distance)

    def _product(self, factors: Sequence[Eigenfunctions], scale: float) -> tuple[ProductSampler, float, int]:
        """The sampler, the size of a draw, and on a budget the sum over axes of a draw's highest order."""
        sampler = ProductSampler(factors, scale, self.measure.dim)
        eigenvalues = sampler.spectrum
        if not self.budget.is_limited:
            require_memory_for_pattern(eigenvalues.expected_size)
            return sampler, eigenvalues.expected_size, 0
        # The stated size may be far too low, so one is tried.
        self.budget.set_up(0.0 if eigenvalues.listed else 4e-7 * eigenvalues.trace)
        chosen = eigenvalues.choose(np.random.default_rng(0))
        return sampler, max(len(chosen), eigenvalues.expected_size), int(chosen.max(axis=0, initial=0).sum())

    def _plan(self, draw: Callable[[np.random.Generator], Tensor], work: float, size: float, error: float = 0) -> Plan:
        origin = self.kernel.origin

        @torch.no_grad()
        def draws(count: int) -> list[Tensor]:
            while True:
                # The sampler has then raised its ceiling, and what was drawn under the old one is void.
                with suppress(CeilingError):
                    return repeated(lambda: self.measure.clamped(draw(self.rng).to(origin) + origin), count)

        return Plan(work, draws, size, error)


def _tries(size: float) -> float:
    return size * (math.log1p(size) + 2)
