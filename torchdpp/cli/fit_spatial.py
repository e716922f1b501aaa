"""``torchdpp fit process=...``: a stationary model for each group, or the best of several families."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

from matplotlib.figure import Figure

import torchdpp as td
from torchdpp.cli.fit_points import read_groups, split_group
from torchdpp.cli.processes import family_of
from torchdpp.cli.settings import refuse_given, shipped, without
from torchdpp.cli.spatial_summary import Outcome, record, table
from torchdpp.data import PatternGroup
from torchdpp.errors import InputError
from torchdpp.numerics.inputs import one_of, positive_number, whole_number
from torchdpp.plots.report import draw_spatial_report, remarks_on
from torchdpp.spatial.base import StationaryDPP
from torchdpp.spatial.result import SpatialFit

_CONTRAST_OPTIONS = ("statistic", "r_range", "q", "p", "correction", "bandwidth")
_OPTIONS = ("method", *_CONTRAST_OPTIONS, "bounds", "tolerance")


class _Candidate(NamedTuple):
    family: type[StationaryDPP]
    held: dict[str, Any]


@dataclass
class _Plan:
    """What to fit to each group. ``rank_by`` is None for a single family, and ``level`` for no intervals."""

    candidates: list[_Candidate]
    options: dict[str, Any]
    rank_by: str | None
    level: float | None


class SpatialJob:
    """The data and the plan, read and checked."""

    def __init__(self, settings: dict[str, Any]) -> None:
        if settings["data"].get("kind", "points") != "points":
            raise InputError("process chooses a model of point patterns, and does not apply to subsets")
        unused = ("kernel", "measure", "inducing", "optimizer", "trainer")
        refuse_given(settings, "fit", unused, "applies to the variational model, not to process; see estimator.*")
        refuse_given(
            settings, "fit", ("gap",), "applies to the variational model; for process, set estimator.tolerance"
        )
        if settings["resume"]:
            raise InputError("resume does not apply to process: its fit is one short search, and has no checkpoints")
        self.seed = whole_number(settings["seed"], "seed", minimum=0)
        self.plan = _plan(settings["process"], settings["estimator"])
        self.groups = read_groups(settings["data"])
        self.splits = [split_group(group, settings["data"]) for group in self.groups]
        self.notes = list(dict.fromkeys(note for group in self.groups for note in group.notes))

    def run(self) -> tuple[list[SpatialFit], list[dict[str, Any]]]:
        """Fit and print. Returns each group's best fit, and its entry of ``result.json``."""
        best, entries = [], []
        for group, (train, validation) in zip(self.groups, self.splits, strict=True):
            try:
                fits, failures = _ranked(self.plan, group, train)
            except InputError as error:
                if group.name is None:
                    raise
                raise InputError(f"group {group.name!r}: {error}") from error
            plan = self.plan
            outcome = Outcome(fits, failures, validation, plan.options["tolerance"], plan.rank_by, plan.level)
            best.append(fits[0])
            entries.append(record(group, outcome))
            print(table(group, entries[-1]), flush=True)
        return best, entries

    def figure(self, fits: list[SpatialFit]) -> Figure:
        pairs = zip(self.groups, fits, strict=True)
        blocks = [(fit.model, fit.realizations, fit.window, group.name, group.columns) for group, fit in pairs]
        return draw_spatial_report(blocks, remarks=list(map(remarks_on, fits)), seed=self.seed)


def _plan(process: dict[str, Any], estimator: dict[str, Any]) -> _Plan:
    if unknown := without(estimator, *_OPTIONS, "level").keys():
        raise InputError(f"there is no key estimator.{min(unknown)}")
    options = {key: estimator[key] for key in _OPTIONS if estimator.get(key) is not None}
    options["tolerance"] = positive_number(estimator["tolerance"], "estimator.tolerance")
    is_mle = one_of(estimator["method"], "estimator.method", ("mle", "contrast")) == "mle"
    if is_mle and (extra := [key for key in _CONTRAST_OPTIONS if key in options]):
        raise InputError(f"estimator.{extra[0]} applies to estimator.method=contrast")
    level = estimator["level"]
    if level is not None and positive_number(level, "estimator.level") >= 1:
        raise InputError(f"estimator.level must be below 1, as in 0.95, or null for no intervals, not {level!r}")
    if not is_mle and level not in (None, shipped("fit")["estimator"]["level"]):
        raise InputError("estimator.level is that of profile-likelihood intervals, which need estimator.method=mle")
    level = level if is_mle else None
    if "families" not in process:
        return _Plan([_Candidate(*family_of(process, "process"))], options, None, level)

    if unknown := without(process, "families", "intensity", "rank_by").keys():
        raise InputError(f"there is no key process.{min(unknown)}; hold it in an entry, like {{family:matern,nu:1}}")
    if not is_mle:
        raise InputError("families are ranked by their maximum likelihood, so process=all needs estimator.method=mle")
    if not isinstance(process["families"], list) or not process["families"]:
        raise InputError(f"process.families must be a list, such as [gaussian,matern], not {process['families']!r}")
    shared = {} if process["intensity"] is None else {"intensity": process["intensity"]}
    entries = [family_of(entry, "process.families") for entry in process["families"]]
    candidates = [_Candidate(family, shared | held) for family, held in entries]
    if not isinstance(bounds := options.get("bounds", {}), dict):
        raise InputError(f"estimator.bounds must map names to ranges, such as {{nu:[0.5,10]}}, not {bounds!r}")
    if idle := [name for name in bounds if not any(_is_free(name, candidate) for candidate in candidates)]:
        raise InputError(f"estimator.bounds has {idle[0]}, which is a free shape parameter of none of these families")
    return _Plan(candidates, options, one_of(process["rank_by"], "process.rank_by", ("aic", "likelihood")), level)


def _is_free(name: str, candidate: _Candidate) -> bool:
    return name in candidate.family.shape_names and name not in candidate.held


def _ranked(
    plan: _Plan, group: PatternGroup, train: list[Any]
) -> tuple[list[SpatialFit], list[tuple[type[StationaryDPP], str]]]:
    """The fits, the best first, and the families that these data rule out.

    Not ``rank_families``, which stops at the first family that fails and takes no contrast.
    """
    fits, failures = [], []
    for candidate in plan.candidates:
        options = dict(plan.options)
        if plan.rank_by is not None and "bounds" in options:
            options["bounds"] = {name: ends for name, ends in options["bounds"].items() if _is_free(name, candidate)}
        try:
            with warnings.catch_warnings():
                # The table says so.
                warnings.simplefilter("ignore", td.ConvergenceWarning)
                fits.append(candidate.family.fit(train, group.window, **options, **candidate.held))
        except InputError as error:
            # What the user chose must be put right; a family that merely fails is left out of the ranking.
            if candidate.held.keys() - {"intensity"} or options.get("bounds"):
                raise
            failures.append((candidate.family, str(error)))
    if not fits:
        raise InputError(failures[0][1])
    if plan.rank_by is not None:
        fits.sort(key=lambda fit: fit.aic if plan.rank_by == "aic" else -fit.log_likelihood)
    return fits, failures
