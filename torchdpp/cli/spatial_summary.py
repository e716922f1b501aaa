"""A stationary model's fit as ``result.json`` records it, and as the terminal shows it."""

import math
from dataclasses import asdict
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdpp.cli.fit_points import data_text, window_text
from torchdpp.cli.text import aligned, interval_text, numbers_text, status_text
from torchdpp.data import PatternGroup
from torchdpp.errors import GapError, MemoryLimitError
from torchdpp.plots.text import counted
from torchdpp.spatial.base import StationaryDPP
from torchdpp.spatial.family_names import name_of
from torchdpp.spatial.result import SpatialFit


class Outcome(NamedTuple):
    """A group's fits, the best first, and the families that could not be fitted, with the reasons."""

    fits: list[SpatialFit]
    failures: list[tuple[type[StationaryDPP], str]]
    validation: list[Tensor]
    tolerance: float
    rank_by: str | None
    level: float | None


@torch.no_grad()
def record(group: PatternGroup, outcome: Outcome) -> dict[str, Any]:
    """It has every key of a variational fit's entry."""
    fit, scores = outcome.fits[0], [_score(fit, outcome) for fit in outcome.fits]
    model, size = fit.model, fit.model.intensity.item() * fit.window.volume
    failures = [{"family": name_of(family), "converged": False, "message": why} for family, why in outcome.failures]
    return {
        "group": group.name,
        "kernel": None,
        **scores[0],
        "expected_size": _around(size, 0),
        "poisson_log_likelihood": fit.poisson_log_likelihood,
        "gain_over_poisson": {
            end: value - fit.poisson_log_likelihood for end, value in scores[0]["log_likelihood"].items()
        },
        "repulsion": fit.repulsion,
        "patterns": len(fit.realizations),
        "points": sum(map(len, fit.realizations)),
        "columns": group.columns,
        "window": group.window.bounds,
        "window_source": group.window_source,
        "method": "periodic",
        "inducing_shape": None,
        "epochs": None,
        "notes": group.notes,
        "estimator": fit.method,
        "contrast": fit.contrast,
        "alpha_max": model.alpha_max.item(),
        "range": model.range().item(),
        "repulsiveness": model.repulsiveness().item(),
        "level": outcome.level,
        "intervals": _intervals(fit, outcome.level),
        "rank_by": outcome.rank_by,
        "ranking": None if outcome.rank_by is None else scores + failures,
    }


def _score(fit: SpatialFit, outcome: Outcome) -> dict[str, Any]:
    if fit.converged:
        total = _around(fit.log_likelihood, outcome.tolerance * len(fit.realizations))
    else:
        # The tolerance may be what it missed.
        total = _total(fit, fit.realizations, outcome.tolerance)
    return {
        "family": name_of(type(fit.model)),
        "parameters": fit.model.parameter_values(),
        "estimated": fit.estimated,
        "log_likelihood": total,
        "aic": fit.aic,
        "validation_log_likelihood": _total(fit, outcome.validation, outcome.tolerance) if outcome.validation else None,
        "converged": fit.converged,
        "message": fit.message,
        "at_boundary": fit.at_boundary,
    }


def _total(fit: SpatialFit, patterns: list[Tensor], tolerance: float) -> dict[str, float]:
    try:
        value = fit.model.log_prob(patterns, fit.window, tolerance=tolerance).sum().item()
    except (GapError, MemoryLimitError):
        value = math.nan
    return _around(value, tolerance * len(patterns))


def _around(value: float, error: float) -> dict[str, float]:
    """A value that is out of reach has the whole line for its interval."""
    return (
        {"lower": -math.inf, "upper": math.inf}
        if math.isnan(value)
        else {"lower": value - error, "upper": value + error}
    )


def _intervals(fit: SpatialFit, level: float | None) -> dict[str, Any]:
    if level is None:
        return {}
    return {name: asdict(fit.interval(name, level)) for name in fit.estimated if name in fit._space.free}


def table(group: PatternGroup, entry: dict[str, Any]) -> str:
    """The lines to print for a record."""
    how = "maximum likelihood" if entry["estimator"] == "mle" else f"minimum contrast ({entry['contrast']:.4g})"
    rows = [
        ("data", data_text(entry)),
        ("window", window_text(group)),
        ("process", f"{entry['family']}, by {how}"),
        *((name, _parameter(name, entry)) for name in entry["parameters"]),
        *((name, numbers_text(entry[name])) for name in ("alpha_max", "range", "repulsiveness")),
        ("log-likelihood", _likelihood(entry["log_likelihood"], f" (periodic), AIC {entry['aic']:.2f}")),
    ]
    if entry["validation_log_likelihood"] is not None:
        held_out = counted(len(group.realizations) - entry["patterns"], "pattern")
        rows.append(("held out", _likelihood(entry["validation_log_likelihood"], f" on {held_out}")))
    rows += [
        ("gain over Poisson", _likelihood(entry["gain_over_poisson"])),
        ("status", status_text(entry)),
    ]
    verdict = ["The points repel each other: the gain over a Poisson process is more than chance gives."]
    return "\n".join([*aligned(rows, group.name), *_ranking(entry), *verdict * bool(entry["repulsion"]), ""])


def _parameter(name: str, entry: dict[str, Any]) -> str:
    text = numbers_text(entry["parameters"][name])
    if name not in entry["intervals"]:
        return text if name in entry["estimated"] else f"{text} (held)"
    ends = entry["intervals"][name]
    lower, upper = (f"{ends[end]:.4g}{' (boundary)' * ends[f'{end}_at_boundary']}" for end in ("lower", "upper"))
    return f"{text}, {100 * entry['level']:g}% interval {lower} to {upper}"


def _likelihood(pair: dict[str, float], suffix: str = "") -> str:
    return (
        "out of reach at this tolerance and memory limit" if pair["upper"] == math.inf else interval_text(pair) + suffix
    )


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
