"""The data and the model of each group, as a chain takes them."""

from typing import Any, NamedTuple

from torchdpp.cli.config.models import family_of, process_of, trend_of
from torchdpp.cli.config.settings import amended, refuse_given
from torchdpp.cli.fit.command import prepare
from torchdpp.cli.fit.job import Task, in_group
from torchdpp.cli.fit.points import read_groups, split_group, window_text
from torchdpp.data import PatternGroup
from torchdpp.errors import InputError
from torchdpp.mcmc.stationary import starting_model
from torchdpp.numerics.inputs import positive_number

# The models are built as for a fit, but the chains choose their own inducing points.
_AS_FOR_A_FIT = {
    "inducing": {"points": "auto", "refine": True, "max_inducing": None, "block_size": None},
    "optimizer": {"name": "lbfgs"},
}


class Subject(NamedTuple):
    """One group. ``options`` are the keywords of ``td.mcmc.sample`` for its kind of model; ``rows`` describe it."""

    task: Task
    options: dict[str, Any]
    rows: list[tuple[str, str]]


def subjects(settings: dict[str, Any]) -> tuple[list[Subject], list[str]]:
    """Each group's, and the notes on the data and the keys."""
    if process_of(settings) is None:
        return _variational(settings)
    reason = "applies to the variational model, not to process"
    refuse_given(settings, "posterior", ("kernel", "method", "max_inducing"), reason)
    groups = read_groups(settings["data"])
    return [_stationary(group, settings) for group in groups], list(dict.fromkeys(n for g in groups for n in g.notes))


def _variational(settings: dict[str, Any]) -> tuple[list[Subject], list[str]]:
    reason = "applies to a stationary model; choose one, as in process=gaussian"
    refuse_given(settings, "posterior", ("likelihood", "tolerance"), reason)
    if settings["kernel"].get("name") == "nonsymmetric":
        raise InputError(
            "kernel=nonsymmetric has too many parameters to sample; fit it with torchdpp fit, or for a posterior "
            "give data.features, and a kernel over them"
        )
    job, found = prepare(amended(settings, _AS_FOR_A_FIT), one_window="a posterior"), []
    for index, task in enumerate(job.tasks):
        if not task.model.has_coordinates:
            raise InputError("low-rank embeddings are too many to sample; give data.features, and a kernel over them")
        rows = job.window_rows(index)
        if task.model.inducing.kind == "free" and not task.model.measure.is_finite:
            rows.append(("note", "only free points serve this model: a step can take minutes, or stay open"))
        found.append(Subject(task, {key: settings[key] for key in ("method", "max_inducing")}, rows))
    return found, job.notes


def _stationary(group: PatternGroup, settings: dict[str, Any]) -> Subject:
    if "families" in settings["process"]:
        raise InputError("process=all ranks families in torchdpp fit; for a posterior, choose one, as process=gaussian")
    family, held = family_of(settings["process"], "process")
    covariates, coefficients = trend_of(settings, group.columns, group.window.dim)
    patterns = split_group(group, settings["data"])[0]
    windows = group.windows or [group.window] * len(patterns)
    for name in held.keys() & {"intensity", "alpha"}:
        positive_number(held[name], f"for a posterior, process.{name}")
    with in_group(group.name):
        trend = None if covariates is None else (group.window, covariates)
        model = starting_model(family, held | coefficients, patterns, windows, trend)
    options = {"window": windows, "likelihood": settings["likelihood"], "tolerance": settings["tolerance"]}
    process = f"{settings['process']['family']}; the priors are cut to where it exists"
    return Subject(
        Task(group.name, model, patterns, []), options, [("window", window_text(group)), ("process", process)]
    )
