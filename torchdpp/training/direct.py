"""The course of a fit whose model has no solver to refine: a start, and one round."""

import copy
from dataclasses import dataclass
from typing import Any

from torchdpp.numerics.bounds import Bounds
from torchdpp.point_process.result import StandardErrors
from torchdpp.training.checkpoint import Progress
from torchdpp.training.monitor import DIRECT_PATIENCE, direct_tolerance
from torchdpp.training.result import FitResult
from torchdpp.training.rounds import RoundEnd
from torchdpp.training.scores import scores_of
from torchdpp.training.search import Search
from torchdpp.training.tuning import return_to_best
from torchdpp.variational.start import started


@dataclass
class DirectSearch(Search):
    def beginning(self, model: Any, start: str) -> tuple[Any, Progress]:
        model = started(model, self.rounds.data.realizations) if start == "data" else copy.deepcopy(model)
        model.leave_limits()
        return model, self._begin(model, Progress(), scores_of(model, self.rounds.data))

    def run(self, model: Any, state: Progress) -> FitResult:
        rounds, data, end = self.rounds, self.rounds.data, RoundEnd()
        rounds.begin()
        self.recorder.begin_round(model, state)
        state.settled |= not any(parameter.requires_grad for parameter in model.parameters())
        if not state.settled and state.epoch < self.max_epochs and not rounds.deadline.has_passed():
            end = rounds.train(model, state, self.recorder, self.max_epochs)
        return_to_best(model, state)
        scores = scores_of(model, data)
        total, slack = scores.train.sum(), max(rounds.gap, self._tolerance(model))
        problem = (None if state.settled else end.interruption) or self._limit_reached(state, False)
        if not problem and not state.is_before_optimum:
            problem = self._why_unsettled(model, total, slack, state, end)
        if not problem and total.gap > rounds.gap:
            problem = (
                f"the gap is {total.gap:.3g}, not {rounds.gap:.3g}; a fit does not refine this model, so allow a "
                "wider gap, or give a kernel in a mixture inducing='exact' or more inducing points"
            )
        return self._result(model, scores, state, problem, at_optimum=not problem)

    def _tolerance(self, model: Any) -> float:
        return direct_tolerance(model, len(self.rounds.data.realizations), self.rounds.gap)

    def _how_converged(self, model: Any) -> str:
        if self.rounds.module.method != "lbfgs":
            return "at what may be one of several local maxima"
        return f"when {DIRECT_PATIENCE} in a row had gained less than {self._tolerance(model):.2g} on the total"

    def _primed(self, model: Any, reached: float) -> None:
        return None

    def _errors(self, model: Any, total: Bounds, at_optimum: bool) -> StandardErrors:
        return StandardErrors(None, "different values of this model's parameters give the same law")
