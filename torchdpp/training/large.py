"""Fits to large patterns, whose likelihood is estimated in linear time: when to turn to that, and how they go."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from torchdpp.errors import InputError, MemoryLimitError
from torchdpp.numerics import vecchia
from torchdpp.training.checkpoint import Progress
from torchdpp.training.datamodule import RealizationDataModule
from torchdpp.training.estimates import primed_optimizer
from torchdpp.training.objective import Objective
from torchdpp.training.result import FitResult
from torchdpp.training.rounds import RoundEnd
from torchdpp.training.scores import Scores, scores_of
from torchdpp.training.search import MOST_ROUNDS, Search
from torchdpp.variational.model import (
    VariationalDPP,
    describe_inducing,
    in_windows,
    kernel_function,
    with_inducing,
    without_windows,
)
from torchdpp.variational.numerator import require_memory_for_realizations
from torchdpp.variational.solvers import LocalEstimate
from torchdpp.variational.solvers.szego import FINEST
from torchdpp.variational.solvers.windowed import restricted
from torchdpp.variational.start import has_automatic_solver, started
from torchdpp.windows import Window

# A gap below the default one asks for more than the data can resolve.
_DEFAULT_GAP = 0.01
# In resolvable errors: beyond the first, bounds take over if they can; beyond the second, a fit has not converged.
# What no refinement removes is stated with a wide margin, and changes slowly with the parameters.
_GIVES_WAY, _UNTRUSTED = 4, 10
# The points whose blocks stand for all in the search for a start, and in the curvature that primes the optimizer.
_SAMPLE = 4096
# That search has stages of so many iterations. Between them, the rule is made anew for the kernel as it then is.
_STAGES, _ITERATIONS = 4, 8
# The factor by which the kernel's range may differ from that for which the rule was made.
_DRIFT = 1.5
# The error is looked at again after so many epochs, and then ever less often.
# Where the estimate fails, it may have no maximum.
_EPOCHS_UNCHECKED = 10


def likelihoods_to_try(
    asked: str,
    model: VariationalDPP,
    data: RealizationDataModule,
    windows: Sequence[Window] | None,
    gap: float,
    refine: bool,
) -> tuple[str, ...]:
    """Of "neighbors" and "bounds", those that the fit may use. It takes the first that is good enough."""
    sizes, kernel = list(map(len, data.realizations)), kernel_function(model)
    largest = max(sizes + list(map(len, data.validation)))
    there = restricted(kernel, model.measure, windows[0]) if windows else (kernel, model.measure)
    if asked == "neighbors" or (asked == "auto" and model.is_estimate):
        if not LocalEstimate.applies(*there):
            raise InputError(f"likelihood='neighbors' needs {LocalEstimate.needs}")
        return ("neighbors",)
    can_estimate = largest > vecchia.LARGE and LocalEstimate.applies(*there)
    may_estimate = can_estimate and asked == "auto" and has_automatic_solver(model)
    try:
        require_memory_for_realizations(sizes, data.batch_size)
        require_memory_for_realizations([largest])
    except MemoryLimitError as error:
        if may_estimate:
            return ("neighbors",)
        if can_estimate:
            raise MemoryLimitError(f"{error}; or estimate the likelihood, with likelihood='neighbors'") from error
        raise
    return ("neighbors", "bounds") if may_estimate and refine and gap >= _DEFAULT_GAP else ("bounds",)


@dataclass
class LargeSearch(Search):
    """Its refinements add neighbors, or nodes to the local formula's rule.

    Attributes:
        can_give_way: Whether bounds are an alternative.
    """

    can_give_way: bool

    def tried_beginning(self, model: VariationalDPP, start: str) -> tuple[VariationalDPP, Progress] | None:
        """As ``beginning``, or None if the estimate is poor there and can give way to bounds."""
        try:
            model, scores = self._near_optimum(model, start)
        except InputError:
            if self.can_give_way:
                return None
            raise
        if self.can_give_way and not _error(scores) <= self._allowed(_GIVES_WAY):
            return None
        return model, self._begin(model, Progress(), scores)

    def _near_optimum(self, model: VariationalDPP, start: str) -> tuple[VariationalDPP, Scores]:
        rounds = self.rounds
        own = model.inducing.settings() if model.inducing.kind == LocalEstimate.kind else {}
        model = with_inducing(model, LocalEstimate(**own))
        model = started(model, rounds.data.realizations, rounds.windows) if start == "data" else copy.deepcopy(model)
        model = self._with(in_windows(model, rounds.windows))
        # The sample is optimized by its gradient, which CMA-ES is chosen to do without.
        for _ in range(_STAGES if start == "data" and rounds.module.method != "cma" else 0):
            objective = self._on_sample(model)
            objective.descend(_ITERATIONS, 0.05 * max(self._points / _SAMPLE, 1))
            has_drifted, model = self._has_drifted(objective.model), self._with(objective.model)
            if not has_drifted:
                break
        return self._refined_estimate(model, scores_of(model, rounds.data))

    def run(self, model: VariationalDPP, state: Progress) -> FitResult:
        rounds, data, method = self.rounds, self.rounds.data, self.rounds.module.method
        rounds.begin()
        self.recorder.begin_round(model, state)
        while True:
            end = RoundEnd()
            state.settled |= not any(parameter.requires_grad for parameter in model.parameters())
            if not state.settled and state.epoch < self.max_epochs and not rounds.deadline.has_passed():
                unchecked = (_EPOCHS_UNCHECKED + state.epoch) if method == "lbfgs" else self.max_epochs
                end = rounds.train(model, state, self.recorder, min(state.epoch + unchecked, self.max_epochs))
            scores = scores_of(model, data)
            if stopped := (None if state.settled else end.interruption) or self._limit_reached(state, False):
                return self._result(model, scores, state, stopped, at_optimum=False)
            finer, finer_scores = model, scores
            if state.round < MOST_ROUNDS:
                if self._has_drifted(model):
                    finer_scores = scores_of(finer := self._with(model), data)
                finer, finer_scores = self._refined_estimate(finer, finer_scores)
            if finer is not model:
                model, state = finer, self._begin(finer, state.next_round(None), finer_scores)
                self.recorder.begin_round(model, state)
            elif state.settled or not _error(scores) <= self._allowed(_UNTRUSTED):
                break
        problem = self._why_too_rough(model, _error(scores))
        if not problem and self._has_drifted(model):
            problem = f"the kernel's range was still changing after {MOST_ROUNDS} rounds; fit its model again"
        problem = problem or self._why_unsettled(model, scores.train.sum(), rounds.gap, state, end)
        at_optimum = problem is None
        if not problem and rounds.gap < min(_DEFAULT_GAP, 2 * _error(scores)):
            problem = f"the gap is {2 * _error(scores):.3g} at the optimum, not {rounds.gap:.3g}; ask for a wider one"
        return self._result(model, scores, state, problem, at_optimum)

    @property
    def _points(self) -> int:
        return sum(map(len, self.rounds.data.realizations))

    def _allowed(self, multiple: float) -> float:
        return max(multiple * vecchia.resolvable_error(self._points), self.rounds.gap / 2)

    def _bare(self, model: VariationalDPP) -> VariationalDPP:
        return model if self.rounds.windows is None else without_windows(model)

    def _lengths(self, model: VariationalDPP, factor: float) -> list[float]:
        solver = LocalEstimate(**self._bare(model).inducing.settings())
        window = self.rounds.windows[0] if self.rounds.windows else model.checked_window()
        return solver.correlation_lengths(kernel_function(model), max(window.sides), factor)

    def _has_drifted(self, model: VariationalDPP) -> bool:
        return bool(self._lengths(model, _DRIFT) != self._bare(model).inducing.settings()["lengths"])

    def _with(self, model: VariationalDPP, sample: float = math.inf, **changes: Any) -> VariationalDPP:
        """A twin with these of the solver's settings changed, and held for the kernel as it now is."""
        changes, model = {"lengths": self._lengths(model, 1)} | changes, self._bare(model)
        solver = LocalEstimate(**model.inducing.settings() | changes)
        solver.sample = sample
        return in_windows(with_inducing(model, solver), self.rounds.windows)

    def _on_sample(self, model: VariationalDPP) -> Objective:
        return Objective(self._with(model, _SAMPLE), self.rounds.data)

    def _primed(self, model: VariationalDPP, reached: float) -> dict[str, Any] | None:
        count, gap = len(self.rounds.data.realizations), min(self.rounds.gap, _DEFAULT_GAP)
        return primed_optimizer(self._on_sample(model), count, self.rounds.module.learning_rate, gap)

    @torch.no_grad()
    def _refined_estimate(self, model: VariationalDPP, scores: Scores) -> tuple[VariationalDPP, Scores]:
        """With more neighbors or a finer rule, while the error matters and they lessen it."""
        data, gap = self.rounds.data, self.rounds.gap
        aim = gap / 2 if gap < _DEFAULT_GAP else self._allowed(1)
        while self.rounds.refine and aim < (error := _error(scores)) < math.inf:
            settings = self._bare(model).inducing.settings()
            of_normalizer = len(data.realizations) * float(model.log_normalizer().gap) / 2
            changes, neighbors = {}, settings["neighbors"] or math.inf
            if error - of_normalizer > max(aim / 2, of_normalizer / 10) and neighbors < vecchia.MOST:
                changes["neighbors"] = 2 * neighbors
            if of_normalizer > aim / 2:
                finer_rule = {"level": min(settings["level"] + 1, FINEST - 1)}
                reached = len(data.realizations) * float(self._with(model, **finer_rule).log_normalizer().gap) / 2
                changes |= finer_rule if reached < of_normalizer - max(aim, error) / 5 else {}
            if not changes or self.rounds.deadline.has_passed():
                break
            finer_scores = scores_of(finer := self._with(model, **changes), data)
            if not _error(finer_scores) < 0.9 * error:
                break
            model, scores = finer, finer_scores
        return model, scores

    def _why_too_rough(self, model: VariationalDPP, error: float) -> str | None:
        if error <= (allowed := self._allowed(_UNTRUSTED)):
            return None
        cause = "the repulsion is too strong, or the kernel's range or tail too long for the window"
        return (
            f"with {describe_inducing(model)}, the error is above the {allowed:.2g} that these data allow, so the "
            f"parameters may be off: {cause if self.rounds.refine else 'refining is turned off'}; "
            "try another kernel, or likelihood='bounds' on a part of the window"
        )


def _error(scores: Scores) -> float:
    return float(scores.train.sum().gap) / 2
