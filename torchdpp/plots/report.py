"""The picture of a fit: the points, the inducing points, and both bounds over training."""

from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchdpp.errors import InputError
from torchdpp.plots.points import draw_inducing, draw_realizations
from torchdpp.plots.text import plain, shortened
from torchdpp.training.result import FitResult

_MOST_ROWS = 12
_VERDICTS = {True: "repulsion", False: "no repulsion", None: "repulsion undecided"}


def plot_fit(result: FitResult, *, title: str | None = None, labels: Sequence[str] | None = None) -> Figure:
    """The figure that ``torchdpp fit`` saves as ``report.png``. It needs no display; call its ``savefig``.

    Args:
        result: What :func:`torchdpp.fit` returned.
        title: A name for the data.
        labels: Names for the coordinates.
    """
    if not isinstance(result, FitResult):
        raise InputError(f"result must be what td.fit returns, not {type(result).__name__}")
    dim = result.model.measure.dim
    if labels is not None and len(labels) != dim:
        raise InputError(f"labels must name all {dim} coordinates, not {len(labels)}")
    return draw_report([(result, title, labels or "xyz")])


@torch.no_grad()
def draw_report(fits: Sequence[tuple[FitResult, str | None, Sequence[str]]]) -> Figure:
    """A row for each (result, title, coordinate names)."""
    shown = fits[:_MOST_ROWS]
    figure = Figure(figsize=(13, 4.4 * len(shown)), dpi=110, layout="constrained")
    if len(shown) < len(fits):
        figure.suptitle(f"The first {len(shown)} of {len(fits)} fits")
    for row, (result, title, labels) in zip(figure.subfigures(len(shown), squeeze=False)[:, 0], shown, strict=True):
        row.suptitle(_headline(result, title), fontweight="bold", **plain())
        points, inducing, bounds = row.subplots(1, 3, width_ratios=(1, 1, 1.15))
        draw_realizations(points, result.model, result.realizations, labels)
        draw_inducing(inducing, result.model, labels)
        _draw_bounds(bounds, result)
    return figure


def _headline(result: FitResult, title: str | None) -> str:
    values = result.model.parameter_values()
    parts = [
        f"{name} {' × '.join(f'{number:.4g}' for number in np.ravel(value))}"
        for name, value in values.items()
        if np.size(value) <= 3 and name not in ("loc", "scale")
    ][:4]
    if result.gain is not None:
        parts.append(f"gain over Poisson {result.gain.lower:.2f} ({_VERDICTS[result.repulsion]})")
    if not result.converged:
        parts.append("NOT CONVERGED")
    return ("" if title is None else f"{shortened(title)}: ") + ", ".join(parts)


def _draw_bounds(axes: Axes, result: FitResult) -> None:
    epoch, lower, upper = (np.array([row[key] for row in result.history]) for key in ("epoch", "lower", "upper"))
    marker = "." if len(epoch) < 40 else ""
    axes.fill_between(epoch, lower, upper, color="0.9")
    # The upper line is the wider, so that both show where they coincide.
    axes.plot(epoch, upper, color="tab:orange", linewidth=4, label="upper bound")
    axes.plot(epoch, lower, color="tab:blue", linewidth=1.4, marker=marker, label="lower bound")
    if result.poisson_log_likelihood is not None:
        axes.axhline(result.poisson_log_likelihood, color="0.4", linestyle="--", linewidth=1, label="Poisson")
    for index, at in enumerate(epoch[1:][np.diff(epoch) == 0]):
        axes.axvline(at, color="0.6", linestyle=":", linewidth=1, label=None if index else "refined")
    axes.set_title(f"Log-likelihood: final gap {result.log_likelihood.gap:.2g}", pad=14)
    axes.set_xlabel("epoch")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(frameon=False)
