"""``torchdpp fit``: from a table of points to a model, an interval for its log-likelihood, and a picture."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

import torchdpp as td
from torchdpp.cli.models import build_model
from torchdpp.cli.outputs import claimed, in_sweep, job_folder, write_json, write_picture
from torchdpp.cli.settings import reader_options, without
from torchdpp.cli.summary import record, table
from torchdpp.data import PatternGroup, read_patterns
from torchdpp.data.datasets import CAVEOLAE_PATH, CAVEOLAE_WINDOW
from torchdpp.errors import InputError
from torchdpp.numerics.inputs import flag, positive_number, whole_number
from torchdpp.plots.report import draw_report
from torchdpp.training.result import FitResult
from torchdpp.variational.numerator import require_room

_PRODUCTS = ("result.json", "model.pt", "report.png", "log.csv", "log-[0-9]*.csv", "checkpoint*.pt")


def run(settings: dict[str, Any]) -> None:
    folder = job_folder(settings["output_dir"])
    resume = flag(settings["resume"], "resume")
    flag(settings["overwrite"], "overwrite")
    # A sweep that is resumed has jobs that never began.
    if resume and not any(folder.glob("checkpoint*.pt")) and not in_sweep():
        raise InputError(f"there is no checkpoint in {folder} to resume from")
    with td.memory_limit(positive_number(settings["memory_limit_gb"], "memory_limit_gb")):
        # Whatever can be refused is refused before the first fit begins.
        groups = _read(settings["data"])
        splits = [_split(group, settings) for group in groups]
        models = [build_model(settings, group.window) for group in groups]
        suffixes = [f"-{index}" for index in range(1, len(groups) + 1)] if len(groups) > 1 else [""]
        found = {path.name for path in folder.glob("checkpoint*.pt")}
        if resume and found != {f"checkpoint{suffix}.pt" for suffix in suffixes[: len(found)]}:
            raise InputError(f"cannot resume in {folder}: it holds a fit of other groups; repeat that run's overrides")
        for note in dict.fromkeys(note for group in groups for note in group.notes):
            print(f"Note: {note}")
        with claimed(folder, _PRODUCTS, settings):
            results, entries = [], []
            for group, model, split, suffix in zip(groups, models, splits, suffixes, strict=True):
                result = _fit(model, *split, settings, folder, suffix)
                results.append(result)
                entries.append(record(group, result))
                print(table(group, result, entries[-1]), flush=True)
            _write(folder, groups, results, entries)
    print(f"Wrote result.json, model.pt, config.yaml and report.png to {folder}")


def _read(settings: dict[str, Any]) -> list[PatternGroup]:
    options = reader_options(settings, read_patterns, "path", "holdout_every")
    if settings["path"] is None and settings["window"] is None:
        options["window"] = CAVEOLAE_WINDOW
        return [replace(group, window_source="file") for group in read_patterns(CAVEOLAE_PATH, **options)]
    return read_patterns(CAVEOLAE_PATH if settings["path"] is None else settings["path"], **options)


def _split(group: PatternGroup, settings: dict[str, Any]) -> tuple[list[Tensor], list[Tensor]]:
    """The patterns to train on, and those held out."""
    train, validation = list(group.realizations), []
    where = "the data" if group.name is None else f"group {group.name!r}"
    if (every := settings["data"]["holdout_every"]) is not None:
        if whole_number(every, "data.holdout_every", minimum=2) > len(train):
            raise InputError(f"data.holdout_every={every} needs that many patterns, and {where} has {len(train)}")
        validation = train[every - 1 :: every]
        del train[every - 1 :: every]
    if max(map(len, train)) < 2:
        raise InputError(f"no pattern in {where} has two points, so there is no repulsion to fit")
    batch_size = settings["optimizer"].get("batch_size")
    for part in (train, validation):
        require_room(list(map(len, part)), None if batch_size is None else whole_number(batch_size, "batch_size"))
    return train, validation


def _fit(
    model: td.VariationalDPP,
    train: list[Tensor],
    validation: list[Tensor],
    settings: dict[str, Any],
    folder: Path,
    suffix: str,
) -> FitResult:
    optimizer, trainer = settings["optimizer"], settings["trainer"]
    checkpoint = folder / f"checkpoint{suffix}.pt"
    try:
        with warnings.catch_warnings():
            # The table says so.
            warnings.simplefilter("ignore", td.ConvergenceWarning)
            return td.fit(
                model,
                train,
                validation=validation,
                gap=settings["gap"],
                refine=settings["inducing"]["refine"],
                max_inducing=settings["inducing"]["max_inducing"],
                optimizer=optimizer["name"],
                learning_rate=optimizer["learning_rate"],
                schedule=optimizer["schedule"],
                batch_size=optimizer.get("batch_size"),
                max_epochs=trainer["max_epochs"],
                progress=trainer["progress"],
                trainer=without(trainer, "max_epochs", "progress"),
                seed=settings["seed"],
                log=folder / f"log{suffix}.csv",
                checkpoint=checkpoint,
                resume=settings["resume"] and checkpoint.exists(),
            )
    except KeyboardInterrupt:
        if any(folder.glob("checkpoint*.pt")):
            raise KeyboardInterrupt(
                f"to continue, repeat the command with resume=true and output_dir={settings['output_dir']}"
            ) from None
        raise


def _write(folder: Path, groups: list[PatternGroup], results: list[FitResult], entries: list[dict[str, Any]]) -> None:
    named = {group.name: result.model for group, result in zip(groups, results, strict=True) if group.name is not None}
    td.save(named or results[0].model, folder / "model.pt")
    write_json(folder / "result.json", {"format_version": 1, "torchdpp_version": td.__version__, "fits": entries})
    figure = draw_report([(result, group.name, group.columns) for group, result in zip(groups, results, strict=True)])
    write_picture(folder / "report.png", figure)
