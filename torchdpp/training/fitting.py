"""Maximum likelihood from start to finish: start, optimize, refine, and say how it went."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from datetime import timedelta
from typing import Any, Literal, cast

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from torchdpp.aliases import Baskets, FilePath, Patterns
from torchdpp.errors import ConvergenceWarning, InputError
from torchdpp.measures.base import Measure
from torchdpp.measures.counting import as_counting
from torchdpp.measures.subsets import are_subsets
from torchdpp.numerics.devices import cpu_default
from torchdpp.numerics.inputs import flag, one_of, positive_number, repeated_rows, whole_number
from torchdpp.numerics.progress import Progress
from torchdpp.numerics.quiet import ignoring_warnings, warn_caller
from torchdpp.point_process.model import PointProcess
from torchdpp.point_process.repeats import require_distinct
from torchdpp.point_process.subsets import SubsetModel, checked_penalty
from torchdpp.signals import exit_on_sigterm
from torchdpp.training.checkpoint import Recorder, digest_of
from torchdpp.training.datamodule import RealizationDataModule
from torchdpp.training.direct import DirectSearch
from torchdpp.training.large import LargeSearch, likelihoods_to_try
from torchdpp.training.module import DPPModule, require_one_batch
from torchdpp.training.monitor import Deadline
from torchdpp.training.options import TrainerOptions, process_count, trainer_options
from torchdpp.training.result import FitResult, Model
from torchdpp.training.rounds import Rounds
from torchdpp.training.search import Search
from torchdpp.training.stochastic import BATCH_SIZE, StepData, StochasticModule
from torchdpp.training.tuning import EarlyStop, split_for_tuning
from torchdpp.variational.model import VariationalDPP, kernel_function, with_bounds
from torchdpp.variational.numerator import require_rank
from torchdpp.variational.pattern_windows import checked_windows
from torchdpp.variational.reuse import reusing_normalizers
from torchdpp.windows import WindowLike


@cpu_default
def fit(
    model: Model,
    realizations: Patterns | Baskets,
    *,
    windows: Iterable[WindowLike] | None = None,
    gap: float = 0.01,
    likelihood: Literal["auto", "bounds", "neighbors"] = "auto",
    validation: Patterns | Baskets | None = None,
    penalty: float | Sequence[float] | None = None,
    early_stopping: bool = False,
    patience: int = 10,
    tuning_share: float = 0.1,
    start: Literal["data", "model"] = "data",
    refine: bool = True,
    max_inducing: int | None = None,
    optimizer: Literal["lbfgs", "adam", "cma", "stochastic"] = "lbfgs",
    learning_rate: float | None = None,
    schedule: Literal["joint", "alternating"] = "joint",
    batch_size: int | None = None,
    item_batch_size: int | None = None,
    max_epochs: int = 2000,
    standard_errors: bool = True,
    seed: int = 0,
    progress: bool | None = None,
    log: FilePath | None = None,
    checkpoint: FilePath | None = None,
    resume: bool = False,
    trainer: TrainerOptions | None = None,
) -> FitResult[Model]:
    """Learn a model's parameters from point patterns or subsets, by maximum likelihood.

    A DPP's log-likelihood can seldom be computed exactly, but it can be bounded from both sides. The fit starts from
    values that suit the data, and maximizes the lower bound. It then tightens the bounds and optimizes again, until
    they are at most `gap` apart. Most fits need only the first two arguments.

    The model that you pass is not changed. Parameters with `requires_grad=False` stay fixed, and a kernel's priors
    are added to the objective. If the fit misses the optimum or the gap, it still returns a result, with `converged`
    false, and issues a `ConvergenceWarning`.

    Args:
        model: A `VariationalDPP`, `LowRankDPP`, `NonsymmetricDPP` or `MixtureDPP`. The families of `td.spatial` have
            a `fit` of their own.
        realizations: A list of point patterns, each of shape (n, d) with its own n. For a model of items, a list of
            subsets, each a list of item indices or ids. For a single one, write `[points]`.
        windows: The window in which each pattern was observed. The measure's own window must cover them all. None
            means the measure's window for every pattern.
        gap: The widest interval to accept on the total log-likelihood. An estimated likelihood may keep a wider
            interval, if its error is too small to matter for the parameters. A `gap` below the default rules that out.
        likelihood: `"bounds"` bounds the likelihood. `"neighbors"` estimates it in linear time, and states the error.
            `"auto"` estimates if a pattern has over 1,000 points and the estimate is good enough there.
        validation: Realizations that are scored at each epoch but not trained on. They choose nothing, so their score
            is a fair one. They cannot be combined with `windows`.
        penalty: For subsets, how hard to shrink the model toward independent items. None keeps `model.penalty`. Given
            a list, the fit tries each, and fits again with the one that scores best on the tuning baskets. Only that
            last fit is logged and checkpointed.
        early_stopping: For subsets, whether to return the epoch that scores best on the tuning baskets. Those baskets
            are then never trained on.
        patience: With early stopping, how many epochs after the best one the fit stops.
        tuning_share: The share of `realizations` that is split off at random as tuning baskets, if any are needed.
        start: `"data"` sets the starting values from the data's spacing and size. `"model"` keeps the model's values.
        refine: Whether the fit may add inducing points or Fourier features to tighten the bounds.
        max_inducing: The limit on their number. None means the limits of `VariationalDPP.refined`.
        optimizer: `"lbfgs"` suits most fits. `"adam"` can take minibatches of realizations. `"cma"` is CMA-ES, which
            needs the `cma` extra and no gradients. `"stochastic"` takes minibatches of both subsets and items.
        learning_rate: In units of log-parameters and of lengthscales. None means 1 for L-BFGS, and 0.05 for Adam and
            stochastic fits. For CMA-ES it is the first generation's standard deviation, and None means 0.3.
        schedule: Whether the parameters and the free inducing points move together or in turn.
        batch_size: The realizations in a step of `"adam"` or `"stochastic"`. None means all of them, or 128 in a
            stochastic fit.
        item_batch_size: The items in a step of `"stochastic"`. None means 1,024.
        max_epochs: The limit on epochs in the whole fit, including those before a resume.
        standard_errors: Whether to compute standard errors. They take two gradients for each parameter, and are left
            out if the model learns more than 24 numbers.
        seed: Fixes the order of the batches, the tuning baskets, and the draws of CMA-ES.
        progress: Whether to show a progress bar. None shows one on a terminal.
        log: A CSV file to write the bounds of each epoch to. It must not exist yet, unless you resume.
        checkpoint: A file to keep the fit's state in. It is written every few seconds, on Ctrl-C or SIGTERM, and at the
            end. It must not exist yet, unless you resume.
        resume: Whether to continue from `checkpoint`, as if the fit had not stopped. `gap` and `max_epochs` may have
            changed, but the data and the model may not.
        trainer: Further arguments for Lightning's `Trainer`, such as `callbacks`. `{"devices": 2}` shares the fit
            between two processes. `max_time` limits this whole call and may end an epoch early, but the start, a
            refinement under way and the final bounds still run.

    Returns:
        A `FitResult`, with the fitted `model`, bounds on its `log_likelihood`, and whether the fit `converged`.

    Raises:
        InputError: The data do not suit the model, as when a point is repeated or lies outside the window. Or an option
            is out of range or conflicts with another, a file exists already, or the checkpoint is another fit's.
        MemoryLimitError: The patterns or the parameters need more memory than `td.memory_limit` allows.
        SystemExit: The process got SIGTERM. The status is 143, and the checkpoint has been written.

    Examples:
        >>> from gpytorch.kernels import RBFKernel
        >>> data = td.data.caveolae()
        >>> result = td.fit(td.VariationalDPP(RBFKernel(), td.UniformMeasure(data.window)), data.realizations)
        >>> result.converged, round(result.model.parameter_values()["lengthscale"], 1)
        (True, 13.9)
    """
    if not isinstance(model, SubsetModel):
        name = type(model).__name__
        advice = f"; for a stationary family, call {name}.fit(realizations, window)" * isinstance(model, PointProcess)
        raise InputError(f"model must be a VariationalDPP or a model of baskets, not {name}{advice}")
    if np.ndim(cast(Any, penalty)):
        return _with_best_penalty(dict(locals()))
    one_of(optimizer, "optimizer", ("lbfgs", "adam", "cma", "stochastic"))
    stochastic = optimizer == "stochastic"
    if stochastic and not model._has_solver:
        raise InputError(f"for minibatches of a {type(model).__name__}, pass optimizer='adam' and a batch_size")
    if penalty is not None:
        model = copy.deepcopy(model)
        model.penalty = checked_penalty(penalty)
    if optimizer == "stochastic":
        one_of(schedule, "the schedule of a stochastic fit", ("joint",))
        module: DPPModule = StochasticModule(
            cast(VariationalDPP, model), item_batch_size, learning_rate, seed, moves_points=not refine
        )
    elif item_batch_size is not None:
        raise InputError(f"item_batch_size is for optimizer='stochastic'; {optimizer!r} takes all items at each step")
    else:
        module = DPPModule(model, optimizer=optimizer, learning_rate=learning_rate, schedule=schedule, seed=seed)
    gap, max_epochs = positive_number(gap, "gap"), whole_number(max_epochs, "max_epochs")
    limit = None if max_inducing is None else whole_number(max_inducing, "max_inducing")
    one_of(start, "start", ("data", "model"))
    one_of(likelihood, "likelihood", ("auto", "bounds", "neighbors"))
    refine, resume = flag(refine, "refine"), flag(resume, "resume")
    standard_errors = flag(standard_errors, "standard_errors")
    if early_stopping := flag(early_stopping, "early_stopping"):
        as_counting(model.measure, "early stopping")
        patience = whole_number(patience, "patience")
    if windows is not None and validation is not None:
        raise InputError("a fit with windows takes no validation; call result.score(held_out, windows=...) after it")
    options, probe = trainer_options(trainer, model.measure.center.device)
    module._check_trainer(probe)
    deadline = Deadline(options.pop("max_time", None))
    with exit_on_sigterm(), _process_group(probe) as group, torch.inference_mode(False), torch.enable_grad():
        train, early_stop = _checked(model, realizations), None
        if model._has_solver:
            require_rank(kernel_function(cast(VariationalDPP, model)), train)
        if early_stopping:
            train, tuning = map(model.measure.check, split_for_tuning(train, tuning_share, seed))
            early_stop = EarlyStop(tuning, patience)
        data = (StepData if stochastic else RealizationDataModule)(
            train,
            None if validation is None else _checked(model, validation, "validation "),
            batch_size=BATCH_SIZE if stochastic and batch_size is None else batch_size,
            seed=seed,
        )
        if not any(map(len, data.realizations)):
            raise InputError("every realization is empty, so there is nothing to fit")
        windows = checked_windows(model, data.realizations, windows)
        require_one_batch(optimizer, data._batch_count())
        if not stochastic:
            _require_all_batches(probe, data)
        choices: tuple[str, ...] = ("bounds",)
        if model._has_solver:
            choices = likelihoods_to_try(likelihood, cast(VariationalDPP, model), data, windows, gap, refine)
        elif likelihood == "neighbors":
            raise InputError(f"likelihood='neighbors' is for point patterns, not for a {type(model).__name__}")
        if group is None:
            rounds = Rounds(module, data, options, gap, refine, deadline, windows, early_stop=early_stop)
        else:
            from torchdpp.training.distributed.rounds import DistributedRounds

            rounds = DistributedRounds(
                module, data, options, gap, refine, deadline, windows, group, early_stop=early_stop
            )
            if group.rank:
                return rounds.follow()
        recorder = Recorder(log, checkpoint, None if progress is None else flag(progress, "progress"), resume)
        stop = early_stop and [patience, digest_of(early_stop.baskets)]
        method = {"optimizer": optimizer, "schedule": schedule, "early stopping": stop}
        recorder.identify(model, data.realizations, windows, method)
        settings = (rounds, recorder, limit, max_epochs, standard_errors)
        bounded = (Search if model._has_solver else DirectSearch)(*settings)
        estimated = LargeSearch(*settings, can_give_way="bounds" in choices)
        hidden = Progress("Fitting", None, "epochs", shown=False)
        with reusing_normalizers(), nullcontext() if progress is None or progress else hidden:
            begun = recorder.restore(model) if resume else None
            if begun is None and "neighbors" in choices:
                begun = estimated.tried_beginning(cast(VariationalDPP, model), start)
            first, state = begun or bounded.beginning(with_bounds(cast(VariationalDPP, model)), start)
            del model  # The copy that took the penalty may be large.
            if likelihood not in ("auto", used := "neighbors" if first.is_estimate else "bounds"):
                raise InputError(f"cannot resume from {checkpoint}: it was made with likelihood={used!r}")
            with recorder:
                result = (estimated if first.is_estimate else bounded).run(first, state)
        rounds.end(result)
    if not result.converged:
        warn_caller(result.message, ConvergenceWarning)
    return result


def _with_best_penalty(given: dict[str, Any]) -> FitResult:
    """`fit` with these arguments, whose ``penalty`` is a list."""
    model, trainer = given["model"], dict(given["trainer"] or {})
    as_counting(model.measure, "a penalty")
    if not (penalties := list(dict.fromkeys(map(checked_penalty, given["penalty"])))):
        raise InputError("penalty must be a number, or a list of at least one")
    baskets = _checked(model, given["realizations"])
    train, tuning = split_for_tuning(baskets, given["tuning_share"], given["seed"])
    # What the last fit would refuse is refused before the others.
    Recorder(given["log"], given["checkpoint"], False, given["resume"])
    if given["validation"] is not None:
        given["validation"] = _checked(model, given["validation"], "validation ")
    deadline = Deadline(trainer_options(trainer, model.measure.center.device)[0].get("max_time"))

    def fitted(**changes: Any) -> FitResult:
        left = {} if deadline.seconds is None else {"max_time": timedelta(seconds=deadline.left())}
        arguments: dict[str, Any] = given | {"realizations": baskets, "trainer": trainer | left} | changes
        return fit(**arguments)

    # Early stopping splits the same baskets off by itself.
    trial: dict[str, Any] = {"realizations": baskets if given["early_stopping"] else train, "validation": None}
    trial |= {"log": None, "checkpoint": None, "resume": False, "standard_errors": False}
    scores, notes = {}, []
    with shared_processes(trainer):
        for penalty in penalties:
            with ignoring_warnings(ConvergenceWarning):
                result = fitted(penalty=penalty, **trial)
            scores[penalty] = result.score(tuning).lower.item() / len(tuning)
            if not result.converged:
                notes.append(f"The trial of penalty {penalty:g} may have been misjudged: {result.message}.")
        result = fitted(penalty=max(scores, key=scores.__getitem__))
    return replace(result, penalty_scores=scores, notes=(*result.notes, *notes))


@contextmanager
def shared_processes(trainer: TrainerOptions | None) -> Iterator[int]:
    """Within this block, fits with these options for the trainer start their processes only once. Yields the rank."""
    with _process_group(trainer_options(trainer, torch.device("cpu"))[1]) as group:
        yield 0 if group is None else group.rank


def _process_group(probe: pl.Trainer) -> AbstractContextManager[Any]:
    if process_count(probe) == 1:
        return nullcontext()
    from torchdpp.training.distributed.group import process_group

    return process_group(probe)


def _require_all_batches(probe: pl.Trainer, data: RealizationDataModule) -> None:
    """Bounds on some of the batches would be taken for bounds on all. Validation may be left out as a whole."""
    held_out = len(data.validation) if probe.limit_val_batches else 0
    for limit, count in ((probe.limit_train_batches, len(data.realizations)), (probe.limit_val_batches, held_out)):
        batches = len(range(0, count, data.batch_size or max(count, 1)))
        if (limit if isinstance(limit, int) else limit * batches) < batches:
            raise InputError(
                "a fit needs every batch in each epoch; leave out limit_train_batches, limit_val_batches, "
                "overfit_batches and fast_dev_run, or pass fewer realizations"
            )


def _checked(model: Any, realizations: Any, role: str = "") -> list[Tensor]:
    if not model._has_solver:
        return cast(list[Tensor], model._checked(realizations, f"{role}basket"))
    measure, name = model.measure, f"{role}realization"
    checked = measure.check(realizations, name)
    if not measure.is_finite:
        for index, points in enumerate(checked):
            require_distinct(points, f"{name} {index}")
        return [points.detach() for points in checked]
    for index, subset in enumerate(checked if _may_hold_twins(measure, checked) else ()):
        if len(repeats := repeated_rows(measure.locate(subset))):
            ids = as_counting(measure).ids
            pair = [item if ids is None else ids[item] for item in subset[repeats[0]].tolist()]
            raise InputError(
                f"items {pair[0]!r} and {pair[1]!r} of {name} {index} are the same point in their features, "
                "which has likelihood zero under any DPP; drop either, or add a feature that tells them apart"
            )
    return checked


def _may_hold_twins(measure: Measure, subsets: list[Tensor]) -> bool:
    """Whether some subset has two items with the same features, found with no loop over the subsets."""
    if not any(map(len, subsets)):
        return False
    items, places = torch.cat(list(subsets)).unique(return_inverse=True)
    _, kinds = np.unique(measure.locate(items).detach().cpu().numpy(), axis=0, return_inverse=True)
    return not are_subsets(torch.from_numpy(kinds).flatten()[places.cpu()], list(map(len, subsets)), len(items))
