"""``torchdpp fit``: from a file of patterns or subsets to a model, its log-likelihood, and a picture."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torchdpp as td
from torchdpp.cli import outputs
from torchdpp.cli.config.models import INDUCING_KEYS, process_of
from torchdpp.cli.config.settings import built, names_class, notes_on_unread, refuse_changed, refuse_given, without
from torchdpp.cli.fit.job import Task
from torchdpp.cli.fit.points import PointsJob
from torchdpp.cli.fit.stationary import StationaryJob
from torchdpp.cli.fit.subsets import SubsetsJob
from torchdpp.errors import InputError
from torchdpp.numerics.distributed import is_known_to_all
from torchdpp.numerics.inputs import one_of
from torchdpp.training.convergence import GO_ON
from torchdpp.training.fitting import shared_processes
from torchdpp.training.result import FitResult

_PRODUCTS = ("result.json", "model.pt", "report.png", "log.csv", "log-[0-9]*.csv", outputs.CHECKPOINTS)
_OF_PROCESS = ("estimator", "compare_groups")
_TUNING_KEYS = ("penalty", "early_stopping", "patience", "tuning_share")
_OPTIMIZER_KEYS = ("name", "schedule", "learning_rate", "batch_size", "item_batch_size")


def run(settings: dict[str, Any]) -> list[dict[str, Any]]:
    """Returns the entries of ``result.json``."""
    if settings["data"].get("kind") != "subsets":
        refuse_changed(settings, "fit", (*_TUNING_KEYS, "ranking_cases"), "applies to baskets, and needs data=subsets")
    if process_of(settings) is not None:
        return _run_stationary(settings)
    refuse_given(settings, "fit", _OF_PROCESS, "applies to a stationary model; choose one, as in process=gaussian")
    rank = 0
    try:
        # One group of processes serves all fits, so that they start once.
        with shared_processes(_for_lightning(settings)) as rank:
            if not rank:
                return _run_variational(settings)
            # A process that a launcher started, other than the first, neither locks, writes nor prints.
            for task in prepare(settings).tasks:
                _fit(task, settings)
            return []
    except (InputError, ConnectionError) as error:
        # The first process reports all that it can know of.
        if rank and (isinstance(error, ConnectionError) or is_known_to_all(error)):
            raise SystemExit(2) from None
        raise
    except KeyboardInterrupt:
        if rank:
            raise SystemExit(130) from None
        raise


def _run_stationary(settings: dict[str, Any]) -> list[dict[str, Any]]:
    with outputs.job_locked(settings) as folder:
        job = StationaryJob(settings)
        outputs.print_notes(job.notes)
        with outputs.claimed(folder, _PRODUCTS, settings):
            fits, entries = job.run()
            comparison = None
            try:
                comparison = job.comparison()
            finally:
                # A test that fails or is stopped must not cost the fits.
                _save(folder, job, fits, entries, group_comparison=comparison)
    _say_if_example(settings)
    return entries


def _run_variational(settings: dict[str, Any]) -> list[dict[str, Any]]:
    with outputs.job_locked(settings) as folder:
        outputs.require_checkpoint(folder, settings)
        job = prepare(settings)
        suffixes = outputs.group_suffixes(folder, len(job.tasks), settings)
        outputs.print_notes(job.notes)
        with outputs.claimed(folder, _PRODUCTS, settings):
            results, entries = [], []
            for index, (task, suffix) in enumerate(zip(job.tasks, suffixes, strict=True)):
                log, checkpoint = folder / f"log{suffix}.csv", folder / f"checkpoint{suffix}.pt"
                resume = settings["resume"] and checkpoint.exists()
                results.append(_fit(task, settings, log=log, checkpoint=checkpoint, resume=resume))
                entries.append(job.record(index, results[-1]))
                print(job.table(index, results[-1], entries[-1]), flush=True)
            _save(folder, job, results, entries)
    _say_if_example(settings)
    if any(GO_ON in result.message for result in results):
        print(f"To go on, {outputs.how_to_resume(settings)}, and a higher trainer.max_time or trainer.max_epochs")
    return entries


def _say_if_example(settings: dict[str, Any]) -> None:
    if settings["data"]["path"] is None:
        print("These were the example data, caveolae in a cell's membrane. To fit your own, set data.path=FILE")


def _fit(task: Task, settings: dict[str, Any], **files: Any) -> FitResult:
    optimizer, trainer = settings["optimizer"], settings["trainer"]
    with outputs.in_own_words():
        result = td.fit(
            task.model,
            task.train,
            windows=task.windows,
            validation=None if task.windows else task.validation,
            gap=settings["gap"],
            likelihood=settings.get("likelihood", "auto"),
            refine=settings["inducing"]["refine"],
            max_inducing=settings["inducing"]["max_inducing"],
            optimizer=optimizer["name"],
            **{key: optimizer.get(key) for key in _OPTIMIZER_KEYS[1:]},
            **{key: settings[key] for key in _TUNING_KEYS if key in settings},
            max_epochs=trainer["max_epochs"],
            progress=trainer["progress"],
            trainer=_for_lightning(settings),
            seed=settings["seed"],
            **files,
        )
        if task.validation_windows:
            return replace(result, validation_log_likelihood=result.score(task.validation, task.validation_windows))
    return result


def _for_lightning(settings: dict[str, Any]) -> dict[str, Any]:
    """The ``Trainer``'s arguments, with new objects for each fit. What these write goes to the run's folder."""
    folder = str(outputs.job_folder(settings["output_dir"]))

    def objects(value: Any, key: str) -> Any:
        if names_class(value):
            return built(value, key, save_dir=folder)
        if isinstance(value, dict) and key in ("trainer.callbacks", "trainer.logger", "trainer.plugins"):
            # Hydra's users list these by name, so that each can be overridden, or dropped with null.
            if odd := [name for name, item in value.items() if item is not None and not names_class(item)]:
                raise InputError(f"{key}.{odd[0]} is set, but no _target_ names the class that it is for")
            return [objects(item, f"{key}.{name}") for name, item in value.items() if item is not None]
        return [objects(item, key) for item in value] if isinstance(value, list) else value

    given = without(settings["trainer"], "max_epochs", "progress")
    options = {key: objects(value, f"trainer.{key}") for key, value in given.items()}
    writes = options.keys() & {"logger", "callbacks", "profiler", "enable_checkpointing"}
    return {"default_root_dir": folder} | options if writes else options


def _save(
    folder: Path,
    job: PointsJob | SubsetsJob | StationaryJob,
    fits: list[Any],
    entries: list[dict[str, Any]],
    **more: Any,
) -> None:
    """The models and their record come before the picture, so that its failure cannot cost them."""
    named = {entry["group"]: fit.model for entry, fit in zip(entries, fits, strict=True) if entry["group"] is not None}
    td.save(named or fits[0].model, folder / "model.pt")
    outputs.write_json(folder / "result.json", "fits", entries, **more)
    outputs.write_picture(folder / "report.png", job.figure(fits))
    print(f"Wrote result.json, model.pt, config.yaml and report.png to {folder}")


def prepare(settings: dict[str, Any], one_window: str | None = None) -> PointsJob | SubsetsJob:
    """The data, read and checked, with their models. Whatever can be refused is refused here."""
    kind = one_of(settings["data"].get("kind", "points"), "data.kind", ("points", "subsets"))
    job = PointsJob(settings, one_window) if kind == "points" else SubsetsJob(settings)
    job.notes += notes_on_unread(settings["optimizer"], "optimizer", _OPTIMIZER_KEYS)
    if not names_class(settings["inducing"]):
        job.notes += notes_on_unread(settings["inducing"], "inducing", INDUCING_KEYS)
    return job
