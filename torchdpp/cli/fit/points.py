"""Point patterns to fit: reading them, their models, and the report on them."""

from dataclasses import replace
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchdpp.cli.config.kernels import kernel_name
from torchdpp.cli.config.models import build_model
from torchdpp.cli.config.settings import built_if_named, reader_options
from torchdpp.cli.fit.job import Task, bounds_record, errors_record, held_out
from torchdpp.cli.text import aligned, no_errors_rows, parameter_text, score_text, status_text
from torchdpp.data import PatternGroup, read_patterns
from torchdpp.data.datasets import CAVEOLAE_PATH, CAVEOLAE_WINDOW
from torchdpp.data.patterns.projection import DEGREES_WARNING
from torchdpp.errors import InputError
from torchdpp.numerics.inputs import whole_number
from torchdpp.numerics.quiet import ignoring_warnings
from torchdpp.plots.report import draw_report
from torchdpp.plots.simulations import Check, check_fit
from torchdpp.plots.text import counted
from torchdpp.training.estimates import refined
from torchdpp.training.result import FitResult, repulsion_test
from torchdpp.variational.model import in_windows, inducing_shape
from torchdpp.windows import Window

_WINDOW_SOURCES = {
    "given": "as given",
    "file": "stored with the data",
    "estimated": "estimated from the range of the points; set data.window if you know it",
}
_METHODS = {
    "closed_form": "closed form; the interval is a bound",
    "series": "series; the interval is a bound",
    "quadrature": "quadrature; the interval includes an estimate of its error",
    "estimate": "nearest neighbors and the local formula",
}
NOT_A_BOUND = " (an estimate with its error, not a bound)"


class PointsJob:
    def __init__(self, settings: dict[str, Any], one_window: str | None = None) -> None:
        self.seed = whole_number(settings["seed"], "seed", minimum=0)
        self.groups = read_groups(settings["data"], one_window)
        self.checks: list[Check] = []
        splits = [split_group(group, settings["data"]) for group in self.groups]
        self.tasks, notes = [], list[str]()
        for group, split in zip(self.groups, splits, strict=True):
            model, on_keys = build_model(settings, group.window, group.columns)
            self.tasks.append(Task(group.name, model, *split, *split_windows(group, settings["data"])))
            notes += [*group.notes, *on_keys]
        self.notes = list(dict.fromkeys(notes))

    @torch.no_grad()
    def record(self, index: int, result: FitResult) -> dict[str, Any]:
        group, model = self.groups[index], result.model
        self.checks.append(check_fit(result, seed=self.seed, fits=len(self.groups)))
        if result.windows:
            # Its expected size is the mean over the windows.
            model = refined(in_windows(model, result.windows), max(float(result.log_likelihood.gap), 0.01), None)
        return {
            "group": group.name,
            "kernel": kernel_name(model.kernel),
            "parameters": model.parameter_values(),
            **errors_record(result),
            "log_likelihood": bounds_record(result.log_likelihood),
            "converged": result.converged,
            "message": result.message,
            "expected_size": bounds_record(model.expected_size()),
            "validation_log_likelihood": bounds_record(result.validation_log_likelihood),
            **pattern_record(group, result, bounds_record(result.log_likelihood), self.checks[-1]),
            "method": model.method,
            "inducing_shape": None if model.method in ("series", "estimate") else inducing_shape(model),
            "epochs": result.history[-1]["epoch"],
        }

    def window_rows(self, index: int) -> list[tuple[str, str]]:
        """For a table: the window and where it came from, if the model has one."""
        return [] if self.tasks[index].model.measure.window is None else [("window", window_text(self.groups[index]))]

    def table(self, index: int, result: FitResult, entry: dict[str, Any]) -> str:
        group = self.groups[index]
        rows = [("data", data_text(entry)), *self.window_rows(index), ("kernel", entry["kernel"])]
        rows += [(name, parameter_text(name, entry)) for name in entry["parameters"]] + no_errors_rows(entry)
        width = NOT_A_BOUND if result.is_estimate else f", gap {result.log_likelihood.gap:.2g}"
        rows.append(("log-likelihood", score_text(entry["log_likelihood"], entry) + width))
        if entry["validation_log_likelihood"] is not None:
            count = counted(len(group.realizations) - entry["patterns"], "pattern")
            rows.append(("held out", f"{score_text(entry['validation_log_likelihood'], entry)} on {count}"))
        rows += [
            ("gain over Poisson", score_text(entry["gain_over_poisson"], entry)),
            ("expected size", score_text(entry["expected_size"], entry)),
            ("integration", _METHODS.get(entry["method"], entry["method"])),
            ("test of fit", self.checks[index].text),
            ("status", status_text(entry)),
        ]
        return "\n".join([*aligned(rows, group.name), _verdict(result), *note_lines(result), ""])

    def figure(self, results: list[FitResult]) -> Figure:
        pairs = zip(self.groups, results, strict=True)
        return draw_report([(result, group.name, group.columns) for group, result in pairs], checks=self.checks)


def read_groups(settings: dict[str, Any], one_window: str | None = None) -> list[PatternGroup]:
    """``one_window`` names what needs the patterns of a group to share their window."""
    options = reader_options(settings, read_patterns, "path", "holdout_every", "kind")
    options["window"] = built_if_named(settings["window"], "window")
    # A config from before the key existed lacks it, and splits as it did.
    if (split := options.get("split_windows", True)) is None:
        options["split_windows"] = one_window is not None
    elif split is False and one_window is not None:
        raise InputError(f"{one_window} takes one window for each group, so data.split_windows=false does not apply")
    if settings["path"] is None and settings["window"] is None:
        options["window"] = CAVEOLAE_WINDOW
        return [replace(group, window_source="file") for group in read_patterns(CAVEOLAE_PATH, **options)]
    # The groups' notes say the same, in the command's words.
    with ignoring_warnings(message=DEGREES_WARNING):
        return read_patterns(CAVEOLAE_PATH if settings["path"] is None else settings["path"], **options)


def split_group(group: PatternGroup, data: dict[str, Any]) -> tuple[list[Tensor], list[Tensor]]:
    """The patterns to train on, and those held out."""
    where = "the data" if group.name is None else f"group {group.name!r}"
    train, validation = held_out(group.realizations, data["holdout_every"], "pattern", where)
    if max(map(len, train)) < 2:
        raise InputError(f"no pattern in {where} has two points, so there is no repulsion to fit")
    return train, validation


def pattern_record(group: PatternGroup, fit: Any, total: Any, check: Check) -> dict[str, Any]:
    """What ``result.json`` says of any fit to patterns, whose log-likelihood has the record ``total``."""
    return {
        "is_estimate": fit.is_estimate,
        "log_likelihood_error": fit.error,
        "poisson_log_likelihood": fit.poisson_log_likelihood,
        "gain_over_poisson": {end: value - fit.poisson_log_likelihood for end, value in total.items()},
        "repulsion": fit.repulsion,
        "goodness_of_fit": check.record(),
        "patterns": len(fit.realizations),
        "points": sum(map(len, fit.realizations)),
        "columns": group.columns,
        "window": _window_record(group.window),
        "windows": group.windows and dict(zip(group.labels, map(_window_record, group.windows), strict=True)),
        "window_source": group.window_source,
        "crs": group.crs,
        "notes": [*group.notes, *fit.notes],
    }


def _window_record(window: Window) -> Any:
    """Pairs stand for a box, so any other window must not be given as pairs."""
    if window.is_box:
        return window.bounds
    return {"type": window.kind, "description": str(window), "volume": window.volume, "bounds": window.bounds}


def data_text(entry: dict[str, Any]) -> str:
    return f"{counted(entry['points'], 'point')} in {counted(entry['patterns'], 'pattern')}"


def window_text(group: PatternGroup) -> str:
    own = "one for each pattern, within " * bool(group.windows)
    return f"{own}{group.window} ({_WINDOW_SOURCES[group.window_source]})"


def note_lines(fit: Any) -> list[str]:
    return [f"Note: {note}" for note in fit.notes]


def split_windows(group: PatternGroup, data: dict[str, Any]) -> tuple[list[Window] | None, list[Window] | None]:
    """Those of the patterns to train on and of those held out, if each has its own."""
    return held_out(group.windows, data["holdout_every"], "", "") if group.windows else (None, None)


def _verdict(result: FitResult) -> str:
    chance = f"{repulsion_test(result.model).threshold:.2f}"
    if result.repulsion:
        return f"The points repel each other: the gain over Poisson is above {chance}, which chance rarely gives."
    if result.repulsion is None and result.gain is not None and result.gain.lower > float(chance):
        return "This fit cannot tell whether the points repel, as its gain over Poisson may have another cause."
    if result.repulsion is None:
        return f"This fit cannot tell whether the points repel; that takes a gain over Poisson of more than {chance}."
    return (
        f"The data show no repulsion: the gain over a Poisson process is below {chance}, as is usual by chance.\n"
        "The points may be random or clustered, and the fitted lengthscale means nothing."
    )
