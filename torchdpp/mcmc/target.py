"""The posterior's log-density at a position, as an interval that can be tightened."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.kernels.function import KernelFunction
from torchdpp.mcmc.ladders import Ladder, Memo
from torchdpp.mcmc.space import Space
from torchdpp.variational.model import VariationalDPP, kernel_function
from torchdpp.variational.numerator import log_numerator

# What extreme parameters can cause. The interval then stays as wide as it was.
_FAILURES = (InputError, ArithmeticError, ValueError, torch.linalg.LinAlgError)
_LIMIT = "the bounds on the normalizer have stopped tightening, at {points:,} inducing points"


class State(NamedTuple):
    """A position with all that is known of the density there. It is never changed, only replaced.

    Attributes:
        log_prior: The prior's density of the position, Jacobian included.
        numerator, normalizer: Bounds on the two parts of the log-likelihood of all realizations.
        level, points, memo: The next rung of the ladder, and what the last one used and left.
        stalls: How many rungs in a row have not helped.
        stuck: Why the normalizer's bounds cannot be tightened further, if so.
    """

    position: np.ndarray
    values: np.ndarray
    log_prior: float
    memo: Memo
    numerator: tuple[float, float] = (-math.inf, math.inf)
    normalizer: tuple[float, float] = (0.0, math.inf)
    level: int = 0
    points: int = 0
    stalls: int = 0
    stuck: str | None = None

    @property
    def lower(self) -> float:
        return self.log_prior + self.numerator[0] - self.normalizer[1]

    @property
    def upper(self) -> float:
        return self.log_prior + self.numerator[1] - self.normalizer[0]

    @property
    def gap(self) -> float:
        """The part of the interval's width that more inducing points could remove."""
        return self.normalizer[1] - self.normalizer[0]


class Target:
    """Evaluates states on a model of its own, whose parameters it sets. Gradients must be off."""

    def __init__(self, model: VariationalDPP, realizations: Sequence[Tensor], space: Space, ladder: Ladder) -> None:
        self.model, self.realizations, self.space, self.ladder = model, realizations, space, ladder
        self._visited: tuple[np.ndarray, KernelFunction] | None = None

    def state(self, position: np.ndarray, memo: Memo) -> State:
        """The prior and the numerator. Of the normalizer, only that it is not negative."""
        values, log_slopes = self.space.values(position)
        log_prior = self.space.log_prior(values) + float(log_slopes.sum())
        if log_prior == -math.inf:
            return State(position, values, log_prior, memo, (-math.inf, -math.inf))
        try:
            numerator = self.numerator(values)
        except _FAILURES as error:
            return State(position, values, log_prior, memo, stuck=str(error))
        return State(position, values, log_prior, memo, numerator)

    def numerator(self, values: np.ndarray) -> tuple[float, float]:
        total = log_numerator(self._visit(values), self.model.measure, self.realizations).sum()
        lower, upper = total.lower.item(), total.upper.item()
        if not lower <= upper:
            raise InputError("the likelihood's numerator is not a number")
        return lower, upper

    def tightened(self, state: State) -> State:
        """The state after one more rung. Every rung gives valid bounds, so the best of each end is kept."""
        try:
            rung = self.ladder.rung(self._visit(state.values), state.level, state.memo)
        except _FAILURES as error:
            return state._replace(stuck=str(error))
        if not rung.lower <= rung.upper:
            return state._replace(stuck="the bounds on the normalizer are not numbers")
        count, (lower, upper) = len(self.realizations), state.normalizer
        fresh = count * rung.lower, count * rung.upper
        both = max(lower, fresh[0]), min(upper, fresh[1])
        # Rungs can contradict each other only if quadrature's error was underestimated. The finer one stands.
        lower, upper = both if both[0] <= both[1] else fresh
        helped = upper - lower < 0.95 * state.gap or (rung.points > state.points and rung.upper - rung.lower > 1e-6)
        stalls = 0 if helped or state.level < 2 else state.stalls + 1
        stuck = _LIMIT.format(points=rung.points) if stalls >= 2 else None
        return state._replace(
            normalizer=(lower, upper),
            level=state.level + 1,
            points=rung.points,
            memo=rung.memo,
            stalls=stalls,
            stuck="the normalizer is already exact up to rounding" if rung.last else stuck,
        )

    def _visit(self, values: np.ndarray) -> KernelFunction:
        if self._visited is None or self._visited[0] is not values:
            self._visited = None
            self.space.assign(values)
            self._visited = values, kernel_function(self.model)
        return self._visited[1]
