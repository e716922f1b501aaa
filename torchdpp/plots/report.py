"""The picture of a fit: the points beside a simulation, envelopes, the inducing points, and the bounds by epoch."""

from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchdpp.errors import InputError
from torchdpp.measures.base import ContinuousMeasure
from torchdpp.plots.checks import draw_checks
from torchdpp.plots.points import draw_inducing, draw_realizations
from torchdpp.plots.sheet import headline, rows_for
from torchdpp.plots.simulations import seeded, simulate, work_per_row
from torchdpp.plots.simulations_variational import variational_planner
from torchdpp.plots.spatial import draw_spatial_report, remarks_on
from torchdpp.spatial.result import SpatialFit
from torchdpp.training.result import FitResult

_VERDICTS = {True: "repulsion", False: "no repulsion", None: "repulsion undecided"}


def plot_fit(
    result: FitResult | SpatialFit, *, title: str | None = None, labels: Sequence[str] | None = None, seed: int = 0
) -> Figure:
    """The figure that ``torchdpp fit`` saves as ``report.png``. It needs no display; call its ``savefig``.

    Point patterns are shown beside a simulation, and within the envelopes of up to 39. Where those would take more
    than about ten seconds there are fewer, or none, and the figure says so.

    Args:
        result: What :func:`torchdpp.fit` or a spatial model's ``fit`` returned.
        title: A name for the data.
        labels: Names for the coordinates.
        seed: For the simulations. The global generators are left alone.
    """
    if not isinstance(result, FitResult | SpatialFit):
        raise InputError(f"result must be what td.fit or a spatial model's fit returns, not {type(result).__name__}")
    dim = result.model.measure.dim if isinstance(result, FitResult) else result.model.dim
    if labels is not None and len(labels) != dim:
        raise InputError(f"labels must name all {dim} coordinates, not {len(labels)}")
    if isinstance(result, FitResult):
        return draw_report([(result, title, labels or "xyz")], seed=seed)
    fit = (result.model, result.realizations, result.window, title, labels or "xyz")
    return draw_spatial_report([fit], remarks=[remarks_on(result)], seed=seed)


@torch.no_grad()
def draw_report(fits: Sequence[tuple[FitResult, str | None, Sequence[str]]], *, seed: int = 0) -> Figure:
    """A block for each (result, title, coordinate names)."""
    generator = seeded(seed)
    figure, rows = rows_for([1 + isinstance(result.model.measure, ContinuousMeasure) for result, _, _ in fits])
    for row, (result, title, labels) in zip(rows, fits, strict=False):
        headline(row, title, _facts(result))
        model, patterns = result.model, result.realizations
        if isinstance(model.measure, ContinuousMeasure):
            grid = row.add_gridspec(2, 3, width_ratios=(1, 1, 1.15))
            # What every report has comes first among the figure's axes.
            points, inducing, bounds, twin, *panels = (row.add_subplot(grid[cell]) for cell in (0, 3, 4, 1, 2, 5))
            draw_realizations(points, model, patterns, labels)
            simulations = simulate(variational_planner(model), len(patterns), work_per_row(len(rows)), generator)
            envelopes = dict(zip("LG", panels, strict=True))
            draw_checks((points, twin), envelopes, model.measure, patterns, simulations, labels)
        else:
            points, inducing, bounds = row.subplots(1, 3, width_ratios=(1, 1, 1.15))
            draw_realizations(points, model, patterns, labels)
        draw_inducing(inducing, model, labels)
        _draw_bounds(bounds, result)
    return figure


def _facts(result: FitResult) -> list[str]:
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
    return parts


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
