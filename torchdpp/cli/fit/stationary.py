"""``torchdpp fit process=...``: a stationary model for each group, or the best of several families."""

import math
from dataclasses import asdict
from typing import Any, Literal

import torch
from matplotlib.figure import Figure

from torchdpp.cli.config.models import family_of, trend_of
from torchdpp.cli.config.settings import overridden, refuse_given, shipped, without
from torchdpp.cli.fit.job import Task, bounds_record, errors_record, in_group
from torchdpp.cli.fit.points import (
    NOT_A_BOUND,
    data_text,
    note_lines,
    pattern_record,
    read_groups,
    split_group,
    split_windows,
    window_text,
)
from torchdpp.cli.outputs import in_own_words
from torchdpp.cli.text import aligned, no_errors_rows, numbers_text, parameter_text, score_text, status_text
from torchdpp.data import PatternGroup
from torchdpp.errors import InputError
from torchdpp.numerics.inputs import flag, one_of, positive_number, whole_number
from torchdpp.plots.report import draw_report
from torchdpp.plots.simulations import Check, check_fit
from torchdpp.plots.text import counted
from torchdpp.spatial import SpatialFit, StationaryDPP, compare_groups, rank_families
from torchdpp.spatial.families import name_of
from torchdpp.spatial.fitting.fit import CONTRAST_OPTIONS

_OPTIONS = ("method", *CONTRAST_OPTIONS, "bounds", "tolerance")
_RankBy = Literal["aic", "likelihood"]
_LIKELIHOODS = {"periodic": " (periodic)", "window": " (in the window)"}


class StationaryJob:
    """The data and the families, checked. ``rank_by`` is None for one family, and ``level`` for no intervals."""

    def __init__(self, settings: dict[str, Any]) -> None:
        unused = ("kernel", "inducing", "optimizer", "trainer")
        refuse_given(settings, "fit", unused, "applies to the variational model, not to process; see estimator.*")
        refuse_given(
            settings, "fit", ("gap",), "applies to the variational model; for process, set estimator.tolerance"
        )
        if settings["resume"]:
            raise InputError("resume does not apply to process: its fit is one short search, and has no checkpoints")
        self.seed = whole_number(settings["seed"], "seed", minimum=0)
        self.options, self.level = _estimator(settings["estimator"])
        self.options["likelihood"] = settings.get("likelihood", "auto")
        self.families, self.rank_by = _families(settings["process"], self.options["method"])
        self.groups, self.checks = read_groups(settings["data"]), list[Check]()
        self.tasks = [
            Task(group.name, None, *split_group(group, settings["data"]), *split_windows(group, settings["data"]))
            for group in self.groups
        ]
        self.trends = [trend_of(settings, group.columns, group.window.dim) for group in self.groups]
        self.compares = flag(settings.get("compare_groups", False), "compare_groups")
        if self.compares and (fault := self._not_comparable()):
            raise InputError(f"compare_groups=true {fault}")
        self.notes = list(dict.fromkeys(note for group in self.groups for note in group.notes))

    def run(self) -> tuple[list[SpatialFit], list[dict[str, Any]]]:
        """Fit and print. Returns each group's best fit, and its entry of ``result.json``."""
        best, entries = [], []
        for group, task, (trend, coefficients) in zip(self.groups, self.tasks, self.trends, strict=True):
            window, options = task.windows or group.window, {**self.options, "trend": trend, **coefficients}
            with in_group(group.name), in_own_words():
                if self.rank_by is None:
                    ((family, held),) = self.families
                    fits, failures = [family.fit(task.train, window, **options, **held)], []
                else:
                    fits = rank_families(
                        task.train, window, self.families, by=self.rank_by, skip_failures=True, **options
                    )
                    failures = fits.failures
            best.append(fits[0])
            self.checks.append(check_fit(fits[0], seed=self.seed, fits=len(self.groups)))
            entries.append(self._record(group, task, fits, failures))
            print(_table(group, fits[0], self.checks[-1], entries[-1]), flush=True)
        return best, entries

    def comparison(self) -> dict[str, Any] | None:
        """Test whether the groups repel alike, if asked, and print the result. Returns it for ``result.json``."""
        if not self.compares:
            if not self._not_comparable():
                print("To test whether the groups repel alike, add compare_groups=true")
            return None
        ((family, held),), pairs = self.families, list(zip(self.groups, self.tasks, strict=True))
        with in_own_words():
            test = compare_groups(
                {task.name: task.train for task in self.tasks},
                {task.name: task.windows or group.window for group, task in pairs},
                family,
                **without(self.options, "method"),
                **without(held, "intensity"),
            )
        print(f"With an intensity for each pattern, {test.message}.")
        names = ("p_value", "statistic", "degrees_of_freedom", "converged", "message")
        alphas = {name: fit.model.alpha.item() for name, fit in test.fits.items()}
        return {name: getattr(test, name) for name in names} | {
            "alpha": test.pooled.model.alpha.item(),
            "alphas": alphas,
        }

    def _not_comparable(self) -> str | None:
        if len(self.groups) < 2:
            return "needs two groups or more; set data.group"
        if self.rank_by is not None or self.options["method"] != "mle":
            return "compares the likelihoods of one family, so it needs one process and estimator.method=mle"
        held = self.families[0][1]
        if self.trends[0][0] is not None or "alpha" in held or held.get("intensity", "each") != "each":
            return "fits alpha, and an intensity for each pattern, so it takes no trend and no value for either"
        return None

    def figure(self, fits: list[SpatialFit]) -> Figure:
        pairs = zip(self.groups, fits, strict=True)
        return draw_report([(fit, group.name, group.columns) for group, fit in pairs], checks=self.checks)

    @torch.no_grad()
    def _record(self, group: PatternGroup, task: Task, fits: list[SpatialFit], failures: list[Any]) -> dict[str, Any]:
        """It has every key of a variational fit's entry."""
        fit, scores = fits[0], [_score(fit, task) for fit in fits]
        model, size = fit.model.stationary, fit.expected_size
        left_out = [{"family": name_of(family), "converged": False, "message": why} for family, why in failures]
        intervals = {} if self.level is None else fit.intervals(self.level)
        return {
            "group": group.name,
            "kernel": None,
            **scores[0],
            **errors_record(fit),
            "expected_size": {"lower": size, "upper": size},
            **pattern_record(group, fit, scores[0]["log_likelihood"], self.checks[-1]),
            "method": fit.likelihood,
            "inducing_shape": None,
            "epochs": None,
            "estimator": fit.method,
            "contrast": fit.contrast,
            "intensities": _intensities(fit),
            "alpha_max": model.alpha_max.item(),
            "range": model.range().item(),
            "repulsiveness": model.repulsiveness().item(),
            "level": self.level,
            "intervals": {name: asdict(interval) for name, interval in intervals.items()},
            "rank_by": self.rank_by,
            "ranking": None if self.rank_by is None else scores + left_out,
        }


def _intensities(fit: SpatialFit) -> list[float] | None:
    """Each pattern's, if it has its own."""
    if all(model is fit.model for model in fit.models):
        return None
    return [0.0 if model is None else model.parameter_values()["intensity"] for model in fit.models]


def _estimator(section: dict[str, Any]) -> tuple[dict[str, Any], float | None]:
    """The options of a fit, and the level of its intervals."""
    if unknown := without(section, *_OPTIONS, "level").keys():
        raise InputError(f"there is no key estimator.{min(unknown)}")
    options = {key: section[key] for key in _OPTIONS if section.get(key) is not None}
    options["tolerance"] = positive_number(section["tolerance"], "estimator.tolerance")
    # The shipped value is the periodic likelihood's own default, and far too strict for the others.
    if options["tolerance"] == shipped("fit")["estimator"]["tolerance"] and "estimator.tolerance" not in overridden():
        del options["tolerance"]
    is_mle = one_of(section["method"], "estimator.method", ("mle", "contrast")) == "mle"
    if is_mle and (extra := [key for key in CONTRAST_OPTIONS if key in options]):
        raise InputError(f"estimator.{extra[0]} applies to estimator.method=contrast")
    level = section["level"]
    if level is not None and positive_number(level, "estimator.level") >= 1:
        raise InputError(f"estimator.level must be below 1, as in 0.95, or null for no intervals, not {level!r}")
    if not is_mle and level not in (None, shipped("fit")["estimator"]["level"]):
        raise InputError("estimator.level is that of profile-likelihood intervals, which need estimator.method=mle")
    return options, level if is_mle else None


def _families(process: dict[str, Any], method: str) -> tuple[list[tuple[type[StationaryDPP], Any]], _RankBy | None]:
    """Each family with the parameters that it holds, and what to rank them by."""
    if "families" not in process:
        return [family_of(process, "process")], None
    if unknown := without(process, "families", "intensity", "rank_by").keys():
        raise InputError(f"there is no key process.{min(unknown)}; hold it in an entry, like {{family:matern,nu:1}}")
    if method != "mle":
        raise InputError("families are ranked by their maximum likelihood, so process=all needs estimator.method=mle")
    if not isinstance(process["families"], list) or not process["families"]:
        raise InputError(f"process.families must be a list, such as [gaussian,matern], not {process['families']!r}")
    shared = {} if process["intensity"] is None else {"intensity": process["intensity"]}
    entries = [family_of(entry, "process.families") for entry in process["families"]]
    rank_by: Any = one_of(process["rank_by"], "process.rank_by", ("aic", "likelihood"))
    return [(family, shared | held) for family, held in entries], rank_by


def _score(fit: SpatialFit, task: Task) -> dict[str, Any]:
    held_out = fit.score(task.validation, task.validation_windows) if task.validation else None
    return {
        "family": name_of(type(fit.model.stationary)),
        "parameters": fit.model.parameter_values(),
        "estimated": fit.estimated,
        "log_likelihood": bounds_record(fit.score()),
        "aic": fit.aic,
        "validation_log_likelihood": bounds_record(held_out),
        "converged": fit.converged,
        "message": fit.message,
        "at_boundary": fit.at_boundary,
    }


def _table(group: PatternGroup, fit: SpatialFit, check: Check, entry: dict[str, Any]) -> str:
    """The lines to print for a record."""
    how = "maximum likelihood" if entry["estimator"] == "mle" else f"minimum contrast ({entry['contrast']:.4g})"
    kind = NOT_A_BOUND if entry["is_estimate"] else _LIKELIHOODS[entry["method"]]
    rows = [
        ("data", data_text(entry)),
        ("window", window_text(group)),
        ("process", f"{entry['family']}, by {how}"),
        *((name, _parameter(name, entry)) for name in entry["parameters"]),
        *no_errors_rows(entry),
        *((name, numbers_text(entry[name])) for name in ("alpha_max", "range", "repulsiveness")),
        ("log-likelihood", _likelihood("log_likelihood", entry, f"{kind}, AIC {entry['aic']:.2f}")),
    ]
    if entry["validation_log_likelihood"] is not None:
        held_out = counted(len(group.realizations) - entry["patterns"], "pattern")
        rows.append(("held out", _likelihood("validation_log_likelihood", entry, f" on {held_out}")))
    rows += [
        ("gain over Poisson", _likelihood("gain_over_poisson", entry)),
        ("test of fit", check.text),
        ("status", status_text(entry)),
    ]
    verdict = ["The points repel each other: the gain over a Poisson process is more than chance gives."]
    return "\n".join(
        [*aligned(rows, group.name), *_ranking(entry), *verdict * bool(entry["repulsion"]), *note_lines(fit), ""]
    )


def _parameter(name: str, entry: dict[str, Any]) -> str:
    text = parameter_text(name, entry)
    if name == "intensity" and (each := entry["intensities"]):
        return f"one for each pattern, from {min(each):.4g} to {max(each):.4g}; the model has the highest"
    if name not in entry["intervals"]:
        return text if name in entry["estimated"] else f"{text} (held)"
    ends = entry["intervals"][name]
    lower, upper = (f"{ends[end]:.4g}{' (its limit)' * ends[f'{end}_at_boundary']}" for end in ("lower", "upper"))
    return f"{text}, {100 * entry['level']:g}% interval {lower} to {upper}"


def _likelihood(key: str, entry: dict[str, Any], suffix: str = "") -> str:
    if entry[key]["upper"] == math.inf:
        return "out of reach at this tolerance and memory limit"
    return score_text(entry[key], entry) + suffix


def _ranking(entry: dict[str, Any]) -> list[str]:
    if entry["ranking"] is None:
        return []
    held_out = ["validation_log_likelihood"] * (entry["validation_log_likelihood"] is not None)
    rows, failures = [["family", "log-likelihood", *["held out"] * len(held_out), "AIC", "parameters"]], []
    for item in entry["ranking"]:
        if "parameters" not in item:
            failures.append(f"  {item['family']} was left out: {item['message']}")
            continue
        totals = [f"{sum(item[key].values()) / 2:.2f}".replace("nan", "?") for key in ("log_likelihood", *held_out)]
        values = [f"{name} {value:.4g}" for name, value in item["parameters"].items() if name != "intensity"]
        remarks = ["alpha at its limit"] * item["at_boundary"] + ["NOT CONVERGED"] * (not item["converged"])
        rows.append([item["family"], *totals, f"{item['aic']:.2f}", ", ".join(values + remarks)])
    return [f"Families by {'AIC' if entry['rank_by'] == 'aic' else 'likelihood'}", *aligned(rows), *failures]
