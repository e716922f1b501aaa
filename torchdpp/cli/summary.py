"""A fit as ``result.json`` records it, and as the terminal shows it."""

import math
from typing import Any

import torch

from torchdpp.data import PatternGroup
from torchdpp.measures.uniform import UniformMeasure
from torchdpp.numerics.bounds import Bounds
from torchdpp.training.baseline import chance_gain
from torchdpp.training.result import FitResult
from torchdpp.variational.model import inducing_shape

WINDOW_SOURCES = {
    "given": "as given",
    "file": "from the data",
    "estimated": "estimated from the range of the points; set data.window if you know it",
}
_METHODS = {
    "closed_form": "closed form; the interval is a bound",
    "series": "series; the interval is a bound",
    "quadrature": "quadrature; the interval includes an estimate of its error",
}


@torch.no_grad()
def record(group: PatternGroup, result: FitResult) -> dict[str, Any]:
    model = result.model
    return {
        "group": group.name,
        "parameters": model.parameter_values(),
        "log_likelihood": bounds_record(result.log_likelihood),
        "converged": result.converged,
        "message": result.message,
        "expected_size": bounds_record(model.expected_size()),
        "poisson_log_likelihood": result.poisson_log_likelihood,
        "gain_over_poisson": bounds_record(result.gain),
        "repulsion": result.repulsion,
        "validation_log_likelihood": bounds_record(result.validation_log_likelihood),
        "patterns": len(result.realizations),
        "points": sum(map(len, result.realizations)),
        "columns": group.columns,
        "window": group.window.bounds,
        "window_source": group.window_source,
        "method": model.method,
        "inducing_shape": None if model.method == "series" else inducing_shape(model),
        "epochs": result.history[-1]["epoch"],
        "notes": group.notes,
    }


def table(group: PatternGroup, result: FitResult, entry: dict[str, Any]) -> str:
    """The lines to print for a fit and its record."""
    rows = [("data", f"{counted(entry['points'], 'point')} in {counted(entry['patterns'], 'pattern')}")]
    if isinstance(result.model.measure, UniformMeasure):
        rows.append(("window", f"{group.window} ({WINDOW_SOURCES[group.window_source]})"))
    rows += [(name, numbers_text(value)) for name, value in entry["parameters"].items()]
    rows.append(("log-likelihood", f"{interval_text(entry['log_likelihood'])}, gap {result.log_likelihood.gap:.2g}"))
    if entry["validation_log_likelihood"] is not None:
        held_out = counted(len(group.realizations) - entry["patterns"], "pattern")
        rows.append(("held out", f"{interval_text(entry['validation_log_likelihood'])} on {held_out}"))
    rows += [
        ("gain over Poisson", interval_text(entry["gain_over_poisson"])),
        ("expected size", interval_text(entry["expected_size"])),
        ("integration", _METHODS[entry["method"]]),
        ("status", result.message if result.converged else f"NOT CONVERGED: {result.message}"),
    ]
    width = max(len(name) for name, _ in rows)
    title = [] if group.name is None else [f"Group {group.name}"]
    return "\n".join([*title, *(f"  {name:{width}}  {value}" for name, value in rows), _verdict(result), ""])


def _verdict(result: FitResult) -> str:
    chance = f"{chance_gain(result.model):.2f}"
    if result.repulsion:
        return f"The points repel each other: the gain over a Poisson process is above the {chance} that chance gives."
    if result.repulsion is None:
        return f"This fit cannot tell whether the points repel; that takes a gain over Poisson of more than {chance}."
    return (
        f"The data show no repulsion: the gain over a Poisson process is within the {chance} that chance gives.\n"
        "The points may be random or clustered, and the fitted lengthscale means nothing."
    )


def bounds_record(bounds: Bounds | None) -> dict[str, float] | None:
    return None if bounds is None else {"lower": bounds.lower.item(), "upper": bounds.upper.item()}


def interval_text(pair: dict[str, float]) -> str:
    """Rounded outward, so that what is printed still holds the value."""
    lower, upper = (
        rounding(value * 1000) / 1000 if math.isfinite(value) else value
        for rounding, value in ((math.floor, pair["lower"]), (math.ceil, pair["upper"]))
    )
    return f"[{lower:.3f}, {upper:.3f}]"


def numbers_text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(numbers_text, value))}]"
    # Map coordinates need their decimals.
    return f"{value:.2f}" if 1e4 < abs(value) < 1e9 else f"{value:.6g}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
