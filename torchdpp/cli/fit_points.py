"""Point patterns to fit: reading them, their models, and the report on them."""

from dataclasses import replace
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from torchdpp.cli.fit_job import Job, Task, held_out
from torchdpp.cli.models import build_model
from torchdpp.cli.settings import reader_options
from torchdpp.cli.summary import record, table
from torchdpp.data import PatternGroup, read_patterns
from torchdpp.data.datasets import CAVEOLAE_PATH, CAVEOLAE_WINDOW
from torchdpp.errors import InputError
from torchdpp.numerics.inputs import whole_number
from torchdpp.plots.report import draw_report
from torchdpp.training.result import FitResult
from torchdpp.variational.numerator import require_room


class PointsJob(Job):
    def __init__(self, settings: dict[str, Any]) -> None:
        self.seed = whole_number(settings["seed"], "seed", minimum=0)
        self.groups = read_groups(settings["data"])
        splits = [_split(group, settings) for group in self.groups]
        self.tasks = [
            Task(group.name, build_model(settings, group.window), *split)
            for group, split in zip(self.groups, splits, strict=True)
        ]
        self.notes = list(dict.fromkeys(note for group in self.groups for note in group.notes))

    def record(self, index: int, result: FitResult) -> dict[str, Any]:
        return record(self.groups[index], result)

    def table(self, index: int, result: FitResult, entry: dict[str, Any]) -> str:
        return table(self.groups[index], result, entry)

    def figure(self, results: list[FitResult]) -> Figure:
        pairs = zip(self.groups, results, strict=True)
        return draw_report([(result, group.name, group.columns) for group, result in pairs], seed=self.seed)


def prepare(settings: dict[str, Any]) -> Job:
    return PointsJob(settings)


def read_groups(settings: dict[str, Any]) -> list[PatternGroup]:
    options = reader_options(settings, read_patterns, "path", "holdout_every", "kind")
    if settings["path"] is None and settings["window"] is None:
        options["window"] = CAVEOLAE_WINDOW
        return [replace(group, window_source="file") for group in read_patterns(CAVEOLAE_PATH, **options)]
    return read_patterns(CAVEOLAE_PATH if settings["path"] is None else settings["path"], **options)


def split_group(group: PatternGroup, data: dict[str, Any]) -> tuple[list[Tensor], list[Tensor]]:
    """The patterns to train on, and those held out."""
    where = "the data" if group.name is None else f"group {group.name!r}"
    train, validation = held_out(group.realizations, data["holdout_every"], "pattern", where)
    if max(map(len, train)) < 2:
        raise InputError(f"no pattern in {where} has two points, so there is no repulsion to fit")
    return train, validation


def _split(group: PatternGroup, settings: dict[str, Any]) -> tuple[list[Tensor], list[Tensor]]:
    """The same, if a variational fit has room for them."""
    train, validation = split_group(group, settings["data"])
    batch_size = settings.get("optimizer", {}).get("batch_size")
    for part in (train, validation):
        require_room(list(map(len, part)), None if batch_size is None else whole_number(batch_size, "batch_size"))
    return train, validation
