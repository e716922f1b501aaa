"""The course of a fit: a start, rounds of the optimizer with refinements between them, and the result."""

import copy
from dataclasses import dataclass
from typing import Any

import torch

from torchdpp.errors import InputError
from torchdpp.evaluation.pairs import attraction_notes
from torchdpp.numerics.bounds import Bounds
from torchdpp.numerics.memory import affordable_floats
from torchdpp.point_process.poisson import poisson_log_likelihood
from torchdpp.point_process.result import StandardErrors
from torchdpp.point_process.suitability import suitability
from torchdpp.training.checkpoint import Progress, Recorder
from torchdpp.training.convergence import GO_ON, why_disturbed, why_held_back, why_not_optimal, why_too_wide
from torchdpp.training.estimates import (
    COARSE,
    coarse_objective,
    estimated_optimum,
    has_costly_steps,
    primed_optimizer,
    refined,
)
from torchdpp.training.information import observed_errors
from torchdpp.training.monitor import history_row
from torchdpp.training.optimizers.gradient import NOT_FINITE
from torchdpp.training.result import FitResult, repulsion_test
from torchdpp.training.rounds import RoundEnd, Rounds
from torchdpp.training.scores import Scores, scores_of
from torchdpp.training.tuning import return_to_best
from torchdpp.variational.model import (
    VariationalDPP,
    describe_inducing,
    in_windows,
    labeled,
    without_windows,
)
from torchdpp.variational.start import started

MOST_ROUNDS = 10
# Moving the inducing points will not close a gap that refinement leaves this many times too wide.
_HOPELESS = 10
# With the second-order bound on items, each of whose steps passes over all their pairs.
_MOST_SECOND_ORDER_EPOCHS = 30


@dataclass
class Search:
    """The first process's part: it refines between rounds, records the fit, and decides when to stop."""

    rounds: Rounds
    recorder: Recorder
    limit: int | None
    max_epochs: int
    with_errors: bool

    def beginning(self, model: VariationalDPP, start: str) -> tuple[VariationalDPP, Progress]:
        rounds, data, coarse = self.rounds, self.rounds.data, self._coarse()
        model = started(model, data.realizations, rounds.windows) if start == "data" else copy.deepcopy(model)
        model = in_windows(model, rounds.windows)
        # The estimate is optimized by its gradient, which CMA-ES is chosen to do without.
        may_estimate = start == "data" and has_costly_steps(model) and rounds.module.method != "cma"
        if may_estimate and (guess := estimated_optimum(model, data, coarse, self.limit)) is not None:
            model, coarse = guess, 0.0
        if rounds.refine:
            model = self._refined(model, coarse, few_points=True)
        return model, self._begin(model, Progress(), scores_of(model, data))

    def _coarse(self) -> float:
        """The gap for a round that travels far, and so is kept cheap: just fine enough not to be misled."""
        return 0.01 * sum(map(len, self.rounds.data.realizations))

    def run(self, model: VariationalDPP, state: Progress) -> FitResult:
        rounds, data, gap = self.rounds, self.rounds.data, self.rounds.gap
        terms = [gap, self.limit, affordable_floats() * 8 / 1e9]
        rounds.begin()
        self.recorder.begin_round(model, state)
        deadline, scores, is_unfinished = rounds.deadline, None, False
        while True:
            end, last_epoch = RoundEnd(), self.max_epochs
            if model.inducing.second_order:
                last_epoch = min(last_epoch, _first_row(state)["epoch"] + _MOST_SECOND_ORDER_EPOCHS)
            if not state.settled and state.epoch < last_epoch and not deadline.has_passed():
                if any(parameter.requires_grad for parameter in model.parameters()):
                    end = rounds.train(model, state, self.recorder, last_epoch)
                else:
                    state.settled = True
                scores = None
            return_to_best(model, state)
            scores = scores_of(model, data) if scores is None else scores
            total = scores.train.sum()
            may_refine = rounds.refine and state.settled and state.round < MOST_ROUNDS and state.hopeless != terms
            is_outgrown = has_costly_steps(model) and _has_widened(state, total, gap)
            if (total.gap <= gap and not is_outgrown) or not may_refine or end.interruption:
                break
            if is_unfinished := deadline.has_passed():
                break
            # Parameters that were still gaining fast when they outgrew a layout have far to go.
            gained = total.lower.item() - _first_row(state)["lower"]
            coarse = min(self._coarse(), gained / 10, total.gap.item() / 4) if is_outgrown else 0.0
            finer = self._refined(model, coarse, few_points=coarse > gap / 2)
            finer_scores = scores_of(finer, data)
            reached = finer_scores.train.sum().gap
            # What is out of reach gets one more round, and that only if it halves the gap.
            hopeless = reached > (1 if has_costly_steps(model) else _HOPELESS) * gap and coarse <= gap / 2
            if not reached <= max((0.5 if hopeless else 0.8) * total.gap.item(), gap):
                break
            model, state = finer, self._begin(finer, state.next_round(terms if hopeless else None), finer_scores)
            scores = finer_scores
            self.recorder.begin_round(model, state)
        if end.interruption and not (state.settled and total.gap <= gap):
            return self._result(model, scores, state, end.interruption, at_optimum=False)
        if stopped := self._limit_reached(state, is_unfinished):
            return self._result(model, scores, state, stopped, at_optimum=False)
        if not state.settled and state.epoch >= last_epoch:
            stopped = (
                f"the fit stopped after {_MOST_SECOND_ORDER_EPOCHS} epochs with the second-order bound, "
                "whose steps are dear; fit its model again with start='model'"
            )
            return self._result(model, scores, state, stopped, at_optimum=False)
        if state.is_before_optimum:
            problem = why_too_wide(model, total, gap, len(data.realizations), rounds.refine)
            return self._result(model, scores, state, problem, at_optimum=False)
        # Stochastic steps stop polishing far below the gap reached, and are not to be blamed for that.
        slack = max(gap, total.gap.item()) if rounds.module.method == "stochastic" else gap
        unsettled = self._why_unsettled(model, total, slack, state, end)
        if not unsettled and is_outgrown:
            unsettled = why_held_back(model, data, max(gap, total.gap.item()))
        if unsettled and state.settled and total.gap > gap:
            unsettled += f"; and the gap is {total.gap:.3g}, not {gap:.3g}"
        problem = unsettled or why_too_wide(model, total, gap, len(data.realizations), rounds.refine)
        return self._result(model, scores, state, problem, at_optimum=unsettled is None)

    def _why_unsettled(self, model: Any, total: Bounds, slack: float, state: Progress, end: RoundEnd) -> str | None:
        data, method, options = self.rounds.data, self.rounds.module.method, self.rounds.options
        problem = why_not_optimal(model, data, slack, state, method, end.refusal)
        if not problem and (options["callbacks"] or options["plugins"]):
            return why_disturbed(model, data, total, slack, state, method)
        return problem

    def _limit_reached(self, state: Progress, is_unfinished: bool) -> str | None:
        """Which limit has left work undone, if one has."""
        # Where these two stall, it takes steps of L-BFGS to tell whether that is the optimum.
        is_unchecked = self.rounds.module.method in ("adam", "stochastic")
        if not state.settled and state.epoch >= self.max_epochs:
            limit = f"max_epochs ({self.max_epochs})"
        elif (is_unfinished or is_unchecked or not state.settled) and self.rounds.deadline.has_passed():
            limit = f"trainer.max_time ({self.rounds.deadline.seconds:g} s)"
        else:
            return None
        advice = f"raise it, and {GO_ON}" if self.recorder.can_resume else "raise it"
        return f"the fit stopped at epoch {state.epoch}, on reaching {limit}; {advice}"

    def _refined(self, model: VariationalDPP, at_least: float, few_points: bool) -> VariationalDPP:
        # Half the gap leaves the parameters room to move.
        gap = max(self.rounds.gap / 2, at_least) / len(self.rounds.data.realizations)
        return refined(model, gap, self.limit, few_points, or_exact=self.rounds.module.method != "stochastic")

    @torch.no_grad()
    def _begin(self, model: VariationalDPP, state: Progress, scores: Scores) -> Progress:
        """Record the bounds at the start of a round."""
        (train, validation), module = scores.totals(), self.rounds.module
        if not train[0].isfinite():
            faulty = (~scores.train.lower.isfinite()).nonzero().flatten().tolist()
            raise InputError(f"realization {faulty[0]}: {NOT_FINITE}" if faulty else NOT_FINITE)
        state.best_loss = -train[0].item() - float(model.log_prior())
        state.history.append(history_row(model, state, train, validation))
        if (stop := self.rounds.early_stop) is not None:
            stop.record(model, state, stop.score(model))
        if module.method == "lbfgs":
            state.optimizer = self._primed(model, float(train[1] - train[0]))
        return state

    def _how_converged(self, model: VariationalDPP) -> str:
        return f"with {describe_inducing(model)}"

    def _primed(self, model: VariationalDPP, reached: float) -> dict[str, Any] | None:
        """A state for L-BFGS that saves steps, where they are costly."""
        if not has_costly_steps(model):
            return None
        data, gap = self.rounds.data, max(reached, min(self.rounds.gap, 0.01))
        objective = coarse_objective(model, data, max(gap, COARSE), self.limit)
        return primed_optimizer(objective, len(data.realizations), self.rounds.module.learning_rate, gap)

    def _errors(self, model: VariationalDPP, total: Bounds, at_optimum: bool) -> StandardErrors:
        if not self.with_errors:
            return StandardErrors(None, "they were not asked for")
        if not at_optimum:
            return StandardErrors(None, "the fit did not end at an optimum")
        if self.rounds.deadline.has_passed():
            return StandardErrors(None, "trainer.max_time had passed")
        return observed_errors(model, self.rounds.data, total.gap.item(), self.limit)

    def _result(
        self, model: VariationalDPP, scores: Scores, state: Progress, problem: str | None, at_optimum: bool
    ) -> FitResult:
        data, windows, total = self.rounds.data, self.rounds.windows, labeled(model, scores.train.sum())
        poisson = poisson_log_likelihood(model.measure, data.realizations, windows)
        gain = None if poisson is None else labeled(model, Bounds(total.lower - poisson, total.upper - poisson))
        notes, repulsion = tuple[str, ...](), None
        if model.measure.is_finite and model._only_repels():
            notes = attraction_notes(data.realizations)
        if gain is not None:
            test = repulsion_test(model)
            repulsion = test.verdict(float(gain.lower), float(gain.upper), at_optimum)
        if gain is not None and (window := model.measure.window) is not None:
            # A kernel that is not stationary makes an intensity of its own.
            log_intensity = model.measure.log_density if test.applies else None
            own, margin = windows or [window] * len(data.realizations), float(gain.lower) - test.threshold
            notes, repulsion = suitability(data.realizations, own, log_intensity, repulsion, margin)
        ending = "stopped early, before the maximum" if state.is_before_optimum else None
        message = problem or ending or f"converged in {state.epoch} epochs, {self._how_converged(model)}"
        if (stop := self.rounds.early_stop) is not None and state.best_epoch is not None:
            message += f"; it {stop.describe(state)}"
        if model.is_estimate:
            message += f"; the log-likelihood is an estimate, with an error of {total.gap / 2:.2g}, and no bound"
        errors = self._errors(model, total, at_optimum)
        return FitResult(
            model=model if windows is None else without_windows(model),
            log_likelihood=total,
            converged=problem is None,
            message=message,
            poisson_log_likelihood=poisson,
            gain=gain,
            repulsion=repulsion,
            validation_log_likelihood=scores.validation and labeled(model, scores.validation),
            history=state.history,
            **self.rounds.realizations(),
            best_epoch=state.best_epoch,
            windows=windows,
            standard_errors=errors.values,
            standard_errors_message=errors.reason,
            notes=notes,
        )


def _first_row(state: Progress) -> dict[str, Any]:
    return next(row for row in state.history if row["round"] == state.round)


def _has_widened(state: Progress, total: Bounds, gap: float) -> bool:
    """Whether the gap has grown in this round by enough to have held the optimizer back."""
    row = _first_row(state)
    before = row["upper"] - row["lower"]
    return bool(total.gap - before > 0.1 * max(before, gap))
