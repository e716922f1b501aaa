"""The test of a fit to point patterns, with as many simulations as a report can afford.

Only what is cheap is tried, where ``sample_points`` would persist for minutes. The command prints the test and the
report draws it, so it is made once, here.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torchdpp.errors import MemoryLimitError
from torchdpp.numerics.devices import cpu_default
from torchdpp.numerics.memory import affordable_floats, memory_limit
from torchdpp.plots.subjects import FINE, Plans, Subject, subject_of
from torchdpp.plots.text import counted
from torchdpp.sampling.continuous.plans import Budget, OverBudgetError, Plan
from torchdpp.sampling.randomness import torch_generator
from torchdpp.spatial import SpatialFit
from torchdpp.spatial.envelopes import Envelope
from torchdpp.spatial.goodness import STATISTICS, GoodnessOfFit, ranked, summarized
from torchdpp.training.result import FitResult

# The p-value can reach 0.005, 0.01, 0.025 and 0.05. Fewer simulations make no test, but one is still worth showing.
COUNTS = (199, 99, 39, 19, 1)
_USUAL, _FEWEST = 39, 19
_MOST_GB = 1.0
# More than the usual simulations are made, and further patterns pooled, only while that takes this share of the budget.
_SPARE_SHARE = 0.5
# A pattern that is too large to test whole is cut to the first of these sizes that can be.
_PART_SIZES = (3000, 1600, 800, 400)
# More points than this would be drawn as a solid block.
_MOST_SHOWN = 10_000
_ERRORS = (ValueError, ArithmeticError, RuntimeError)


@dataclass(frozen=True)
class Simulations:
    """``count`` simulations of ``pooled`` patterns each, in one list; or none, and the reason."""

    draws: list[Tensor]
    count: int = 0
    pooled: int = 1
    tolerance: float = 0.0
    reason: str = ""


@dataclass(frozen=True)
class Check:
    """A fit held against its data.

    Attributes:
        test: The test, or None.
        reason: Why there is none.
        subject: The patterns that were summarized, in their windows; None for a fit to items.
        simulations: What was drawn.
        curves: Each summary of the data and of the simulations.
    """

    test: GoodnessOfFit | None
    reason: str = ""
    subject: Subject | None = None
    simulations: Simulations = Simulations([])
    curves: dict[str, Envelope] = field(default_factory=dict)

    @property
    def remarks(self) -> list[str]:
        """What was summarized, if that is not one whole pattern, and how roughly it was simulated."""
        remarks = [] if self.subject is None else self.subject.remarks()
        if self.simulations.tolerance > FINE:
            remarks.append(f"simulated to a total variation of {self.simulations.tolerance:.2g}")
        return remarks

    @property
    def text(self) -> str:
        """One line for a summary."""
        if (test := self.test) is None:
            return f"not tested: {self.reason}"
        count = counted(test.simulations, "simulation") + ", which can show no less" * (
            test.p_value == test.smallest_p_value
        )
        parts = [f"global envelope test of {count}", *self.remarks, "conservative for a fitted model"]
        return f"{self.finding}: p = {test.p_value:.3g} ({'; '.join(parts)})"

    @property
    def finding(self) -> str:
        """The test's result at the 5% level, for a reader who does not know p-values."""
        return "the model does not fit" if self.test is not None and self.test.p_value <= 0.05 else "no misfit found"

    def record(self) -> dict[str, Any]:
        """For ``result.json``."""
        test = self.test
        return {
            "p_value": None if test is None else test.p_value,
            "simulations": 0 if test is None else test.simulations,
            "statistics": [] if test is None else list(test.statistics),
            "patterns": 0 if test is None else test.patterns,
            "message": self.text,
        }


@cpu_default
@torch.no_grad()
def check_fit(fit: FitResult | SpatialFit, *, seed: int = 0, fits: int = 1) -> Check:
    """Test one of ``fits`` fits, in ten seconds, or thirty for all. A failure gives a reason, not an error."""
    generator, work = torch_generator(seed), min(10.0, 30.0 / fits)
    if (whole := subject_of(fit)) is None:
        return Check(None, "the data are sets of items")
    subject, simulations = _simulated(whole, work, generator)
    if simulations.count:
        subject = subject.first(simulations.pooled)
    draws = [subject.inside(points, index % simulations.pooled) for index, points in enumerate(simulations.draws)]
    try:
        curves = {
            name: summarized(name, subject.models, subject.patterns, subject.windows, draws) for name in STATISTICS
        }
    except _ERRORS as error:
        return Check(None, str(error), subject, simulations)
    if simulations.count < _FEWEST:
        reason = simulations.reason or f"{_FEWEST} simulations would take too long"
    elif curves["L"].observed.isnan().all():
        reason = "the data have too few points"
    else:
        return Check(ranked(list(curves.values()), subject.models, 0.95), "", subject, simulations, curves)
    return Check(None, reason, subject, simulations, curves)


def _simulated(whole: Subject, work: float, generator: torch.Generator) -> tuple[Subject, Simulations]:
    """Of the patterns themselves, or else of a part of the first, if that allows a test."""
    size = len(whole.patterns[0])
    sizes = [part for part in _PART_SIZES if 1.5 * part < size]
    if not sizes:
        return whole, simulate(whole.laws, work, generator)
    if size <= _MOST_SHOWN and (simulations := simulate(whole.laws, work, generator, _FEWEST)).count:
        return whole, simulations

    for part in map(whole.part, sizes):
        if (simulations := simulate(part.laws, work, generator, _USUAL)).count:
            return part, simulations
    return whole if size <= _MOST_SHOWN else whole.part(sizes[0]), simulations


@torch.no_grad()
def simulate(laws: Sequence[Plans], work: float, generator: torch.Generator, least: int = 1) -> Simulations:
    """At least ``least`` simulations of the first patterns, or a reason. Patterns that share a law share its object."""
    budget, chosen = Budget(work), {}
    try:
        with memory_limit(min(_MOST_GB, affordable_floats() * 8 / 1e9)):
            plans: list[Plan] = []
            for law in laws:
                if law not in chosen:
                    chosen[law] = _best(law(budget, generator), budget)
                if plans and _USUAL * sum(plan.work for plan in (*plans, chosen[law])) > _SPARE_SHARE * budget.left:
                    break
                plans.append(chosen[law])
            if (count := _affordable(sum(plan.work for plan in plans), budget)) < least:
                raise OverBudgetError
            draws = chain.from_iterable(zip(*(plan.draw(count) for plan in plans), strict=True))
            return Simulations(list(draws), count, len(plans), max(plan.tolerance for plan in plans))
    except OverBudgetError:
        reason = "it would take too long for a report"
    except (MemoryLimitError, MemoryError):
        reason = "it would take too much memory for a report"
    except _ERRORS as error:
        reason = str(error) or type(error).__name__
    return Simulations([], reason=reason)


def _best(plans: Iterable[Plan], budget: Budget) -> Plan:
    seen = []
    for plan in plans:
        # Each draw's summaries are part of its work.
        seen.append(plan._replace(work=plan.work + _summary_work(plan.size)))
        # Setting up another sampler could use up what these simulations need.
        if plan.tolerance <= 10 * FINE and _affordable(seen[-1].work, budget) >= _FEWEST:
            break
    return max(
        seen, key=lambda plan: (min(_affordable(plan.work, budget), _USUAL), -max(plan.tolerance, FINE), -plan.work)
    )


def _affordable(work: float, budget: Budget) -> int:
    return next((n for n in COUNTS if n * work <= budget.left * (_SPARE_SHARE if n > _USUAL else 1)), 0)


def _summary_work(size: float) -> float:
    return 2e-3 + 2e-5 * size
