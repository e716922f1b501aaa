"""``torchdpp fit``: from a file of patterns or subsets to a model, its log-likelihood, and a picture."""

import warnings
from pathlib import Path
from typing import Any

import torch

import torchdpp as td
from torchdpp.cli.fit_job import Job, Task, prepare
from torchdpp.cli.outputs import claimed, in_sweep, job_folder, print_notes, write_json, write_picture
from torchdpp.cli.settings import without
from torchdpp.cli.spatial_settings import process_of, refuse_given
from torchdpp.errors import InputError
from torchdpp.numerics.distributed import is_known_to_all
from torchdpp.numerics.inputs import flag, positive_number
from torchdpp.training.options import trainer_options
from torchdpp.training.result import FitResult
from torchdpp.training.team import team_for

_PRODUCTS = ("result.json", "model.pt", "report.png", "log.csv", "log-[0-9]*.csv", "checkpoint*.pt")
_WROTE = "Wrote result.json, model.pt, config.yaml and report.png to {}"


def run(settings: dict[str, Any]) -> None:
    if process_of(settings) is None:
        refuse_given(
            settings, "fit", ("estimator",), "applies to a stationary model; choose one, as in process=gaussian"
        )
        _run_variational(settings)
    else:
        _run_stationary(settings, job_folder(settings["output_dir"]))


def _run_stationary(settings: dict[str, Any], folder: Path) -> None:
    from torchdpp.cli.fit_spatial import SpatialJob

    flag(settings["overwrite"], "overwrite")
    with td.memory_limit(positive_number(settings["memory_limit_gb"], "memory_limit_gb")):
        job = SpatialJob(settings)
        print_notes(job.notes)
        with claimed(folder, _PRODUCTS, settings):
            _write_record(folder, job.run(folder))
    print(_WROTE.format(folder))


def _run_variational(settings: dict[str, Any]) -> None:
    _, probe = trainer_options(_for_lightning(settings), torch.device("cpu"))
    rank, folder = 0, job_folder(settings["output_dir"])
    try:
        # One team for all groups, so that its processes start once.
        with team_for(probe) as team:
            rank = team.seat.rank
            if rank:
                _follow(settings)
            else:
                _lead(settings, folder)
    except (InputError, ConnectionError) as error:
        # The first process reports all that it can know of.
        if rank and (isinstance(error, ConnectionError) or is_known_to_all(error)):
            raise SystemExit(2) from None
        raise
    except KeyboardInterrupt:
        if rank:
            raise SystemExit(130) from None
        if any(folder.glob("checkpoint*.pt")):
            raise KeyboardInterrupt(
                f"to continue, repeat the command with resume=true and output_dir={settings['output_dir']}"
            ) from None
        raise


def _follow(settings: dict[str, Any]) -> None:
    """The part of a process that a launcher started, other than the first. It neither writes nor prints."""
    with td.memory_limit(positive_number(settings["memory_limit_gb"], "memory_limit_gb")):
        for task in prepare(settings).tasks:
            _fit(task, settings)


def _lead(settings: dict[str, Any], folder: Path) -> None:
    resume = flag(settings["resume"], "resume")
    flag(settings["overwrite"], "overwrite")
    # A sweep that is resumed has jobs that never began.
    if resume and not any(folder.glob("checkpoint*.pt")) and not in_sweep():
        raise InputError(f"there is no checkpoint in {folder} to resume from")
    with td.memory_limit(positive_number(settings["memory_limit_gb"], "memory_limit_gb")):
        job = prepare(settings)
        suffixes = [f"-{index}" for index in range(1, len(job.tasks) + 1)] if len(job.tasks) > 1 else [""]
        found = {path.name for path in folder.glob("checkpoint*.pt")}
        if resume and found != {f"checkpoint{suffix}.pt" for suffix in suffixes[: len(found)]}:
            raise InputError(f"cannot resume in {folder}: it holds a fit of other groups; repeat that run's overrides")
        print_notes(job.notes)
        with claimed(folder, _PRODUCTS, settings):
            results, entries = [], []
            for index, (task, suffix) in enumerate(zip(job.tasks, suffixes, strict=True)):
                log, checkpoint = folder / f"log{suffix}.csv", folder / f"checkpoint{suffix}.pt"
                results.append(
                    _fit(task, settings, log=log, checkpoint=checkpoint, resume=resume and checkpoint.exists())
                )
                entries.append(job.record(index, results[-1]))
                print(job.table(index, results[-1], entries[-1]), flush=True)
            _write(folder, job, results, entries)
    print(_WROTE.format(folder))


def _fit(task: Task, settings: dict[str, Any], **files: Any) -> FitResult:
    optimizer, trainer = settings["optimizer"], settings["trainer"]
    with warnings.catch_warnings():
        # The table says so.
        warnings.simplefilter("ignore", td.ConvergenceWarning)
        return td.fit(
            task.model,
            task.train,
            validation=task.validation,
            gap=settings["gap"],
            refine=settings["inducing"]["refine"],
            max_inducing=settings["inducing"]["max_inducing"],
            optimizer=optimizer["name"],
            learning_rate=optimizer["learning_rate"],
            schedule=optimizer["schedule"],
            batch_size=optimizer.get("batch_size"),
            item_batch_size=optimizer.get("item_batch_size"),
            max_epochs=trainer["max_epochs"],
            progress=trainer["progress"],
            trainer=_for_lightning(settings),
            seed=settings["seed"],
            **files,
        )


def _for_lightning(settings: dict[str, Any]) -> dict[str, Any]:
    return without(settings["trainer"], "max_epochs", "progress")


def _write(folder: Path, job: Job, results: list[FitResult], entries: list[dict[str, Any]]) -> None:
    named = {task.name: result.model for task, result in zip(job.tasks, results, strict=True) if task.name is not None}
    td.save(named or results[0].model, folder / "model.pt")
    _write_record(folder, entries)
    write_picture(folder / "report.png", job.figure(results))


def _write_record(folder: Path, entries: list[dict[str, Any]]) -> None:
    write_json(folder / "result.json", {"format_version": 1, "torchdpp_version": td.__version__, "fits": entries})
