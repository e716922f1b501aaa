"""A posterior as ``posterior.json`` records it, as the terminal shows it, and as a table of draws."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchdpp.cli.fit.job import Task
from torchdpp.cli.posterior.priors import Marginal, Prior
from torchdpp.cli.tables import inert
from torchdpp.cli.text import aligned
from torchdpp.mcmc.posterior import Posterior, draws_by_element, element_names
from torchdpp.plots.posterior import Row, draw_posterior
from torchdpp.plots.text import counted

# The usual limits for the rank-normalized diagnostics that ArviZ computes.
_MOST_R_HAT, _LEAST_ESS_A_CHAIN = 1.01, 100


def _marginals(priors: dict[str, Prior]) -> dict[str, tuple[Marginal, bool]]:
    return {
        label: (marginal, prior.default)
        for name, prior in priors.items()
        for label, marginal in zip(element_names(name, prior.shape), prior.marginals, strict=True)
    }


def _fixed(task: Task, priors: dict[str, Prior]) -> dict[str, Any]:
    return {name: value for name, value in task.model.parameter_values().items() if name not in priors}


def preamble(task: Task, priors: dict[str, Prior], probability: float, about: list[tuple[str, str]]) -> str:
    """What is assumed, to be read while the chains run."""
    point, pattern = ("point", "pattern") if task.train[0].is_floating_point() else ("item", "subset")
    rows = [("data", f"{counted(sum(map(len, task.train)), point)} in {counted(len(task.train), pattern)}"), *about]
    rows += [(name, f"fixed at {np.array2string(np.array(value))}") for name, value in _fixed(task, priors).items()]
    for label, (marginal, default) in _marginals(priors).items():
        low, high = marginal.interval(probability)
        decimals = _decimals(min(high - low, 10 * abs(low) or math.inf) / 4)
        ends = ", ".join(_number(end, decimals, _digits(low, high)) for end in (low, high))
        within = f"{100 * probability:g}% within [{ends}]"
        rows.append((label, f"{'default prior' if default else 'prior'} {marginal}, {within}"))
    return "\n".join([*aligned(rows, task.name), ""])


def record(task: Task, priors: dict[str, Prior], posterior: Posterior, probability: float) -> dict[str, Any]:
    summary, (chains, draws) = posterior.summary(probability=probability), posterior.accepted.shape
    parameters = summary.to_dict("index")
    for label, (marginal, default) in _marginals(priors).items():
        parameters[label] |= {"prior": str(marginal), "default_prior": default}
    faults = _faults(summary, chains)
    return {
        "group": task.name,
        "parameters": parameters,
        "fixed": _fixed(task, priors),
        "probability": probability,
        "mixed": not faults,
        "message": "; ".join(faults) or None,
        "chains": chains,
        "draws": draws,
        "warmup": posterior.warmup,
        "acceptance_rate": posterior.acceptance_rate.tolist(),
        "most_inducing_points": int(posterior.inducing_points.max()),
        "undecided": int(posterior.undecided.sum()),
        "realizations": len(task.train),
        "points": sum(map(len, task.train)),
    }


def _faults(summary: pd.DataFrame, chains: int) -> list[str]:
    """A diagnostic that is not a number, as for a chain that never moved, fails too."""
    least = _LEAST_ESS_A_CHAIN * chains
    passes = {
        f"R-hat is not below {_MOST_R_HAT}": summary["r_hat"] < _MOST_R_HAT,
        f"the effective sample size is below {least}": (summary[["ess_bulk", "ess_tail"]] >= least).all(axis=1),
    }
    return [f"{fault} for {', '.join(summary.index[~passed])}" for fault, passed in passes.items() if not passed.all()]


def table(entry: dict[str, Any]) -> str:
    rows = [["", "mean", "sd", f"{100 * entry['probability']:g}% interval", "R-hat", "ESS bulk", "ESS tail"]]
    for label, row in entry["parameters"].items():
        decimals = _decimals(min(row["sd"], row["upper"] - row["lower"]) or abs(row["mean"]) / 1000)
        digits = _digits(row["lower"], row["upper"])
        mean, lower, upper = (_number(row[key], decimals, digits) for key in ("mean", "lower", "upper"))
        sizes = (f"{row[key]:,.0f}" for key in ("ess_bulk", "ess_tail"))
        rows.append([label, mean, _number(row["sd"], decimals), f"[{lower}, {upper}]", f"{row['r_hat']:.3f}", *sizes])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join(["", label.ljust(first), *map(str.rjust, cells, widths)]) for label, *cells in rows]
    chains, rate = entry["chains"], np.mean(entry["acceptance_rate"])
    lines += [
        "",
        f"{counted(chains, 'chain')} of {entry['draws']:,} draws, after {entry['warmup']:,} steps of warm-up; "
        f"{rate:.0%} of proposals were accepted.",
    ]
    if entry["undecided"]:
        lines.append(f"Warning: the bounds left {entry['undecided']:,} steps open, so the draws are approximate.")
    if not entry["mixed"]:
        lines.append(f"Warning: the chains have NOT MIXED, so do not rely on these figures: {entry['message']}.")
    return "\n".join([*lines, ""])


def figure(priors: dict[str, Prior], posterior: Posterior, entry: dict[str, Any]) -> Figure:
    marginals, found = _marginals(priors), entry["parameters"]
    rows = [
        Row(label, draws, marginals[label][0], (found[label]["lower"], found[label]["upper"]))
        for label, draws in draws_by_element(posterior).items()
    ]
    return draw_posterior(rows, entry["probability"], entry["group"], entry["mixed"])


def draws_table(name: str | None, posterior: Posterior) -> pd.DataFrame:
    chain, draw = np.indices(posterior.accepted.shape) + 1
    steps = {key: getattr(posterior, key).numpy().astype(int) for key in ("accepted", "inducing_points", "undecided")}
    columns = {"chain": chain, "draw": draw} | draws_by_element(posterior) | steps
    frame = pd.DataFrame({key: values.ravel() for key, values in columns.items()})
    if name is not None:
        frame.insert(0, "group", inert(name))
    return frame


def _decimals(spread: float) -> int:
    """Enough to give a spread two digits."""
    return max(1 - math.floor(math.log10(spread)), 0) if 0 < spread < math.inf else 0


def _digits(low: float, high: float) -> int:
    """Significant digits that tell an interval's ends apart, however far it lies from zero."""
    if not 0 < high - low < math.inf:
        return 4
    return min(4 + max(math.floor(math.log10(max(abs(low), abs(high)) / (high - low))), 0), 17)


def _number(value: float, decimals: int, digits: int = 4) -> str:
    return f"{value:.{decimals}f}" if decimals <= 8 and abs(value) < 1e10 else f"{value:.{digits}g}"
