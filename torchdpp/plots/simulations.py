"""As many draws of a fitted model as a report can afford.

Work is estimated from sizes, in seconds of a typical core, and never read from a clock: the same fit and seed give
the same picture on any machine. Only what is cheap is tried, where ``sample_points`` would persist for minutes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdpp.errors import MemoryLimitError
from torchdpp.numerics.memory import affordable_floats, memory_limit
from torchdpp.spatial.base import StationaryDPP
from torchdpp.windows import BoxWindow

# Envelopes at 5%, 10%, 20% and 40%, and a lone simulation.
COUNTS = (39, 19, 9, 4, 1)
# A total variation that no picture could show.
FINE = 1e-3
_MOST_GB = 1.0
# Further patterns are pooled only while that takes this share of the budget.
_POOLING_SHARE = 0.15


class Plan(NamedTuple):
    """A sampler that is ready: the work of one draw, a function that makes n, and their total variation."""

    work: float
    draw: Callable[[int], list[Tensor]]
    tolerance: float = 0.0


@dataclass(frozen=True)
class Simulations:
    """``count`` simulations of ``pooled`` patterns each, in one list; or none, and the reason."""

    draws: list[Tensor]
    count: int = 0
    pooled: int = 1
    tolerance: float = 0.0
    reason: str = ""


class OverBudgetError(Exception):
    """The work would be more than is left."""


class Budget:
    """The work that is left."""

    def __init__(self, work: float) -> None:
        self.left = work

    def spend(self, work: float) -> None:
        if work > self.left:
            raise OverBudgetError
        self.left -= work

    def affords(self, plan: Plan) -> int:
        return next((count for count in COUNTS if count * plan.work <= self.left), 0)


Planner = Callable[[Budget, torch.Generator], Plan]


@torch.no_grad()
def simulate(planner: Planner, patterns: int, work: float, generator: torch.Generator) -> Simulations:
    """Simulations of data that are this many patterns. What cannot be simulated gives a reason, not an error."""
    budget = Budget(work)
    try:
        with memory_limit(min(_MOST_GB, affordable_floats() * 8 / 1e9)):
            plan = planner(budget, generator)
            if not (count := budget.affords(plan)):
                raise OverBudgetError
            pooled = min(max(int(_POOLING_SHARE * budget.left / (COUNTS[0] * plan.work)), 1), patterns)
            return Simulations(plan.draw(count * pooled), count, pooled, plan.tolerance)
    except OverBudgetError:
        reason = "it would take too long for a report"
    except (MemoryLimitError, MemoryError):
        reason = "it would take too much memory for a report"
    except (ValueError, ArithmeticError, RuntimeError) as error:
        reason = str(error) or type(error).__name__
    return Simulations([], reason=reason)


def projection_work(size: float) -> float:
    """Placing this many points one by one."""
    size = min(size, 1e30)
    return 1e-3 + 3e-5 * size + 1.6e-10 * size**3


def summary_work(size: float) -> float:
    """The summaries of one draw."""
    return 2e-3 + 2e-5 * size


def stationary_planner(model: StationaryDPP, window: BoxWindow) -> Planner:
    def plan(_: Budget, generator: torch.Generator) -> Plan:
        # The sampler lengthens a short side to about where the kernel has died away.
        ladder = model.range() * torch.linspace(1, 6, 21).to(model.intensity)
        alive = ladder[model.kernel(ladder).abs() > 0.0025 * model.intensity]
        shortest = float(alive[-1] if len(alive) else ladder[0])
        size = float(model.intensity) * math.prod(max(side, shortest) for side in window.sides)
        work = projection_work(size) + 2 * summary_work(size)
        return Plan(work, lambda count: model.sample_points(count, window, generator=generator))

    return plan


def work_per_row(rows: int) -> float:
    """Ten seconds for one fit, and no more than thirty for all."""
    return min(10.0, 30.0 / rows)
