"""Maximum likelihood from start to finish: start, optimize, refine, and say how it went."""

import copy
import inspect
import os
import warnings
from collections.abc import Mapping
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from torch import Tensor

from torchdpp.errors import ConvergenceWarning, InputError
from torchdpp.kernels.parameters import log_prior
from torchdpp.numerics.bounds import Bounds
from torchdpp.numerics.inputs import flag, one_of, positive_number, repeated_rows, whole_number
from torchdpp.training.baseline import poisson_log_likelihood, shows_repulsion
from torchdpp.training.datamodule import RealizationDataModule
from torchdpp.training.journal import Journal, Progress
from torchdpp.training.lightning import contained
from torchdpp.training.module import DPPModule, require_one_batch
from torchdpp.training.monitor import Monitor, history_row
from torchdpp.training.optimizer import NOT_FINITE
from torchdpp.training.result import FitResult
from torchdpp.training.shortfall import gap_shortfall, optimizer_shortfall, total_bounds
from torchdpp.training.start import started
from torchdpp.variational.model import VariationalDPP, describe_inducing, tightest
from torchdpp.variational.numerator import require_room

_MOST_ROUNDS = 10


def fit(
    model: VariationalDPP,
    realizations: Any,
    *,
    gap: float = 0.01,
    validation: Any = None,
    start: str = "data",
    refine: bool = True,
    max_inducing: int | None = None,
    optimizer: str = "lbfgs",
    learning_rate: float | None = None,
    schedule: str = "joint",
    batch_size: int | None = None,
    max_epochs: int = 2000,
    seed: int = 0,
    progress: bool | None = None,
    log: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    trainer: Mapping[str, Any] | None = None,
) -> FitResult:
    """Maximize the lower bound on the likelihood, refining until the bounds are ``gap`` apart at the optimum.

    The model given is left as it is. If the gap or the optimum is not reached, the result says so, and a
    ``ConvergenceWarning`` is issued. Parameters with ``requires_grad=False`` stay fixed.

    Args:
        model: The family to fit.
        realizations: A list of (n, d) patterns, or of item indices under a counting measure.
        gap: The widest interval to accept on the total log-likelihood.
        validation: Realizations that are scored at each epoch but not trained on.
        start: ``"data"`` starts from the data's spacing and size; ``"model"`` from the model's own values.
        refine: Whether inducing points may be added.
        max_inducing: The limit on that; see :meth:`VariationalDPP.refined`.
        optimizer, learning_rate, schedule: See :class:`torchdpp.training.DPPModule`.
        batch_size, seed: See :class:`torchdpp.training.RealizationDataModule`.
        max_epochs: The limit over all rounds, those before a resume included.
        progress: Whether to show a progress bar; by default, on a terminal.
        log: A CSV file for the bounds at each epoch.
        checkpoint: A file that is written every few seconds, on Ctrl-C and at the end.
        resume: Continue from the checkpoint, as if the fit had not stopped.
        trainer: Further arguments for Lightning's ``Trainer``, such as ``callbacks`` or ``max_time``.

    Example:
        >>> result = td.fit(td.VariationalDPP(RBFKernel(), td.UniformMeasure(window)), [points])
        >>> result.model.kernel.lengthscale, result.log_likelihood, result.converged
    """
    module = DPPModule(model, optimizer=optimizer, learning_rate=learning_rate, schedule=schedule, seed=seed)
    gap, max_epochs = positive_number(gap, "gap"), whole_number(max_epochs, "max_epochs")
    limit = None if max_inducing is None else whole_number(max_inducing, "max_inducing")
    one_of(start, "start", ("data", "model"))
    options = _trainer_options(trainer, model.measure.center.device)
    data = RealizationDataModule(
        _checked(model, realizations, "realization"),
        None if validation is None else _checked(model, validation, "validation realization"),
        batch_size=batch_size,
        seed=seed,
    )
    if not any(map(len, data.realizations)):
        raise InputError("every realization is empty, so there is nothing to fit")
    require_one_batch(optimizer, len(data.train_dataloader()))
    require_room(list(map(len, data.realizations)), data.batch_size)
    refine, resume = flag(refine, "refine"), flag(resume, "resume")
    journal = Journal(log, checkpoint, None if progress is None else flag(progress, "progress"), resume)
    journal.identify(model, data.realizations, {"optimizer": optimizer, "schedule": schedule})

    def refined(model: VariationalDPP, at_least: float = 0.0) -> VariationalDPP:
        # Half the gap leaves the parameters room to move.
        return tightest(model, max(gap / 2, at_least) / len(data.realizations), limit)[0] if refine else model

    with journal, torch.inference_mode(False), torch.enable_grad():
        if resume:
            model, state = journal.restore(model)
        else:
            model = started(model, data.realizations) if start == "data" else copy.deepcopy(model)
            # The first round travels furthest, so it is kept cheap: just fine enough not to be misled.
            model = refined(model, at_least=0.01 * sum(map(len, data.realizations)))
            state = _begin(model, data, Progress())
        while True:
            journal.begin_round(model, state)
            module.model, monitor = model, Monitor(state, journal, gap, will_refine=refine)
            if not state.settled and state.epoch < max_epochs:
                _run(module, data, monitor, options | {"max_epochs": max_epochs - state.epoch})
            total = total_bounds(model, data.realizations, data.batch_size)
            if total.gap <= gap or not (refine and state.settled and state.round < _MOST_ROUNDS):
                break
            finer = refined(model)
            if not total_bounds(finer, data.realizations, data.batch_size).gap <= max(0.8 * total.gap.item(), gap):
                break
            model, state = finer, _begin(finer, data, state.next_round())
        unsettled = optimizer_shortfall(model, data, gap, state, optimizer, monitor.refusal)

    shortfall = unsettled or gap_shortfall(model, total, gap, len(data.realizations), refine)
    if shortfall is not None:
        warnings.warn(shortfall, ConvergenceWarning, stacklevel=2)
    return _result(model, data, total, state, shortfall, at_optimum=unsettled is None)


def _checked(model: VariationalDPP, realizations: Any, name: str) -> list[Tensor]:
    checked = [realization.detach() for realization in model.measure.check(realizations, name)]
    for index, realization in enumerate(checked):
        if len(repeats := repeated_rows(model.measure.locate(realization))):
            first, second = repeats[0].tolist()
            raise InputError(
                f"rows {first} and {second} of {name} {index} are the same point, which has likelihood zero "
                "under any DPP; drop the duplicates"
            )
    return checked


def _trainer_options(given: Mapping[str, Any] | None, device: torch.device) -> dict[str, Any]:
    options: dict[str, Any] = dict(given or {})
    callbacks = options.pop("callbacks", None) or []
    callbacks = list(callbacks) if isinstance(callbacks, list | tuple) else [callbacks]
    if not all(isinstance(callback, pl.Callback) for callback in callbacks):
        raise InputError("the trainer's callbacks must be pytorch_lightning.Callback objects")
    for name in options:
        if name == "max_epochs" or name not in inspect.signature(pl.Trainer).parameters:
            raise InputError(f"fit cannot pass {name!r} to Lightning's Trainer")
    if options.get("devices", 1) != 1 or options.get("num_nodes", 1) != 1:
        raise InputError("fit runs on one device")
    defaults: dict[str, Any] = {
        "accelerator": device.type,
        "devices": 1 if device.index is None else [device.index],
        "logger": False,
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "enable_progress_bar": False,
        "num_sanity_val_steps": 0,
        "inference_mode": False,
        "use_distributed_sampler": False,
    }
    options = defaults | options
    try:
        # Now, so that nothing is written for a fit that cannot run.
        with contained():
            pl.Trainer(**options)
    except (MisconfigurationException, TypeError, ValueError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"Lightning's Trainer refused the options {dict(given or {})}: {cause}") from error
    return options | {"callbacks": callbacks}


@torch.no_grad()
def _begin(model: VariationalDPP, data: RealizationDataModule, state: Progress) -> Progress:
    """Record the bounds at the start of a round."""
    totals = [total_bounds(model, part, data.batch_size) for part in (data.realizations, data.validation)]
    if not totals[0].lower.isfinite():
        raise InputError(NOT_FINITE)
    state.best_loss = -totals[0].lower.item() - float(log_prior(model.kernel))
    train, validation = (torch.stack([total.lower, total.upper]) for total in totals)
    state.history.append(history_row(model, state, train, validation if data.validation else None))
    return state


def _run(module: DPPModule, data: RealizationDataModule, monitor: Monitor, options: dict[str, Any]) -> None:
    if not any(parameter.requires_grad for parameter in module.parameters()):
        monitor.progress.settled = True
        return
    device, data._epochs_before = module.model.measure.center.device, monitor.progress.epoch
    options["callbacks"] = [*options["callbacks"], monitor]
    with contained():
        pl.Trainer(**options).fit(module, datamodule=data)
    module.model.to(device).zero_grad()


def _result(
    model: VariationalDPP,
    data: RealizationDataModule,
    total: Bounds,
    state: Progress,
    shortfall: str | None,
    at_optimum: bool,
) -> FitResult:
    poisson = poisson_log_likelihood(model, data.realizations)
    gain = None if poisson is None else Bounds(total.lower - poisson, total.upper - poisson)
    return FitResult(
        model=model,
        log_likelihood=total,
        converged=shortfall is None,
        message=shortfall or f"converged in {state.epoch} epochs, with {describe_inducing(model)}",
        poisson_log_likelihood=poisson,
        gain=gain,
        repulsion=None if gain is None else shows_repulsion(model, gain, at_optimum),
        validation_log_likelihood=total_bounds(model, data.validation, data.batch_size) if data.validation else None,
        history=state.history,
        realizations=data.realizations,
    )
