"""The picture of a fit to point patterns: under each fit's headline, the data beside a simulation, and the test of fit.

A variational fit also shows its inducing points, and its bounds by epoch.
"""

import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from torchdpp.errors import InputError
from torchdpp.numerics.devices import cpu_default
from torchdpp.plots.checks import draw_check, leave, verdict
from torchdpp.plots.patterns import dot_area, draw_in, frame, label
from torchdpp.plots.simulations import Check, check_fit
from torchdpp.plots.subsets import plot_subset_fit
from torchdpp.plots.text import plain, shortened
from torchdpp.spatial import SpatialFit
from torchdpp.training.result import FitResult
from torchdpp.variational.model import VariationalDPP, describe_inducing, inducing_shape, kernel_function

_MOST_FITS = 12
_MOST_PER_AXIS = 100
_VERDICTS = {True: "repulsion", False: "no repulsion", None: "repulsion undecided"}


@cpu_default
def plot_fit(
    result: FitResult | SpatialFit, *, title: str | None = None, labels: Sequence[str] | None = None, seed: int = 0
) -> Figure:
    """Draw the report on a fit: the figure that `torchdpp fit` saves as `report.png`.

    For point patterns, the figure shows the data beside a simulation from the model. It also shows four summaries of
    the data, each within the global envelope of a test of fit. The test uses as many simulations as take about ten
    seconds, and at most 199. If a pattern is too large for that, a central part of it is tested. The figure says what
    was done. For a `VariationalDPP`, it adds the inducing points and the bounds on the log-likelihood at each epoch.

    A `LowRankDPP`, a `NonsymmetricDPP` or a `MixtureDPP` gets the report on baskets instead. That report shows the
    likelihood, the baskets' sizes, the most frequent items, and the pairs that attract and repel most. A
    `VariationalDPP` on items gets only its items, its inducing points and its bounds, although `torchdpp fit` draws
    the report on baskets for that model too.

    Args:
        result: What `td.fit`, or the `fit` of a family in `td.spatial`, returned.
        title: A name for the data, to show in the headline.
        labels: A name for each coordinate. By default x, y and z. The report on baskets ignores them.
        seed: Fixes the simulations. The global generators are not used.

    Returns:
        A Matplotlib figure. It needs no display: call its `savefig`.

    Raises:
        InputError: `result` is not a fit, or `labels` does not have one name for each coordinate.

    Examples:
        >>> points = [[0.05], [0.2], [0.4], [0.55], [0.75], [0.9]]
        >>> fit = td.spatial.GaussianDPP.fit([points], [(0, 1)], alpha=0.05)
        >>> figure = td.plot_fit(fit, title="Six trees")
        >>> figure.savefig("report.png")
        >>> [axes.get_title() for axes in figure.axes[:3:2]]
        ['6 points', 'L(r) − r: 95% global envelope']
    """
    block = _block_of(result)
    if block.of_baskets is not None:
        return plot_subset_fit(block.of_baskets, type(result.model).__name__ if title is None else title)
    if labels is not None and len(labels) != block.dim:
        raise InputError(f"labels must name all {block.dim} coordinates, not {len(labels)}")
    return draw_report([(result, title, labels or "xyz")], seed=seed)


@cpu_default
@torch.no_grad()
def draw_report(
    fits: Sequence[tuple[FitResult | SpatialFit, str | None, Sequence[str]]],
    *,
    checks: Sequence[Check] | None = None,
    seed: int = 0,
) -> Figure:
    """A block for each (result, title, coordinate names). Unless their ``checks`` are given, it makes them."""
    shown = fits[:_MOST_FITS]
    blocks = [_block_of(fit) for fit, _, _ in shown]
    checks = (
        [check_fit(fit, seed=seed, fits=len(shown)) for fit, _, _ in shown] if checks is None else checks[:_MOST_FITS]
    )
    heights = [4.4 if check.subject is None else 8.6 for check in checks]
    figure = Figure(figsize=(max(block.width for block in blocks), sum(heights)), dpi=110, layout="constrained")
    if len(shown) < len(fits):
        figure.suptitle(f"The first {len(shown)} of {len(fits)} fits")
    rows = figure.subfigures(len(shown), squeeze=False, height_ratios=heights)[:, 0]
    for row, block, (_, title, labels), check in zip(rows, blocks, shown, checks, strict=True):
        facts = block.draw(row, check, labels)
        headline = textwrap.fill(("" if title is None else f"{shortened(title)}: ") + ", ".join(facts), 120)
        row.suptitle(headline + ("" if check.subject is None else f"\n{verdict(check)}"), fontweight="bold", **plain())
    return figure


class _Block(NamedTuple):
    """How one fit is shown. `draw` returns the headline's parts. Items with no coordinates get `of_baskets`."""

    draw: Callable[[SubFigure, Check, Sequence[str]], list[str]]
    width: float
    dim: int
    of_baskets: FitResult | None = None


def _block_of(fit: FitResult | SpatialFit) -> _Block:
    if isinstance(fit, SpatialFit):
        return _Block(partial(_draw_family, fit), 13, fit.window.dim)
    if not isinstance(fit, FitResult):
        raise InputError(f"result must be what td.fit or a spatial model's fit returns, not {type(fit).__name__}")
    measure, of_baskets = fit.model.measure, None if fit.model.has_coordinates else fit
    return _Block(partial(_draw_variational, fit), 13 if measure.is_finite else 16.5, measure.dim, of_baskets)


def _draw_variational(result: FitResult, row: SubFigure, check: Check, labels: Sequence[str]) -> list[str]:
    if check.subject is None:
        points, inducing, bounds = row.subplots(1, 3, width_ratios=(1, 1, 1.15))
        draw_in(points, result.model.measure, result.realizations, labels)
    else:
        grid = row.add_gridspec(2, 4)
        # What every report has comes first among the figure's axes.
        points, inducing, bounds, twin, *panels = (row.add_subplot(grid[cell]) for cell in (0, 4, 5, 1, 2, 6, 3, 7))
        draw_check(points, twin, dict(zip("LGgF", panels, strict=True)), check, labels)
    _draw_inducing(inducing, result.model if check.subject is None else check.subject.models[0], labels)
    _draw_bounds(bounds, result)
    return _facts(result)


def _draw_family(fit: SpatialFit, row: SubFigure, check: Check, labels: Sequence[str]) -> list[str]:
    data, twin, *panels = row.subplots(2, 3).ravel()
    draw_check(data, twin, dict(zip("LgGF", panels, strict=True)), check, labels)
    values = {name: f"{value:.4g}" for name, value in fit.model.parameter_values().items()}
    if any(model is not fit.model for model in fit.models):
        values["intensity"] = "of each pattern its own"
    # A contrast fit has not paid for its likelihood, and a picture should not.
    score = "minimum contrast"
    if fit.method == "mle":
        score = f"log-likelihood {fit.log_likelihood:.2f}"
        score += f" ± {fit.error:.2g} (an estimate)" if fit.is_estimate else ""
    parts = [type(fit.model.stationary).__name__, *(f"{name} {value}" for name, value in values.items()), score]
    return parts + ["alpha at its limit"] * fit.at_boundary + ["NOT CONVERGED"] * (not fit.converged)


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"


def _facts(result: FitResult) -> list[str]:
    values = result.model.parameter_values()
    parts = [
        f"{name} {' × '.join(map(_number, np.ravel(value)))}"
        for name, value in values.items()
        if np.size(value) <= 3 and name not in ("loc", "scale")
    ][:4]
    if result.gain is not None:
        gain = (
            f"about {(result.gain.lower + result.gain.upper) / 2:.1f}"
            if result.is_estimate
            else f"{result.gain.lower:.2f}"
        )
        parts.append(f"gain over Poisson {gain} ({_VERDICTS[result.repulsion]})")
    if not result.converged:
        parts.append("NOT CONVERGED")
    return parts


def _draw_inducing(axes: Axes, model: VariationalDPP, labels: Sequence[str]) -> None:
    solver, kernel, measure = model.inducing, kernel_function(model), model.measure
    count = " × ".join(map(str, inducing_shape(model)))
    if (waves := solver.frequencies(kernel, measure)) is not None:
        _draw_dots(axes, waves[:, :2].unique(dim=0))
        label(axes, f"{count} Fourier features", [f"cycles per unit of {name}" for name in labels[: measure.dim]])
        return
    # A denser grid would be drawn as a solid block.
    points, stride = solver.preview(kernel, measure, _MOST_PER_AXIS)
    if model.method == "series" or not (len(points) or measure.is_finite):
        leave(axes, "Inducing points", f"None are needed: the fit was made with {describe_inducing(model)}")
        return
    _draw_dots(axes, points)
    frame(axes, measure, f"{count} inducing points" + f", 1 in {stride} a side shown" * (stride > 1), labels)


def _draw_dots(axes: Axes, points: torch.Tensor) -> None:
    columns = points.cpu().numpy().T
    if len(columns) == 1:
        axes.plot(columns[0], np.zeros_like(columns[0]), "|", color="tab:red", markersize=10, markeredgewidth=0.5)
        axes.set(yticks=[], ylim=(-1, 1))
    else:
        axes.scatter(columns[0], columns[1], s=dot_area(len(points)) / 2, color="tab:red", linewidths=0)


def _draw_bounds(axes: Axes, result: FitResult) -> None:
    epoch, lower, upper = (np.array([row[key] for row in result.history]) for key in ("epoch", "lower", "upper"))
    marker = "." if len(epoch) < 40 else ""
    if not result.is_estimate:
        axes.fill_between(epoch, lower, upper, color="0.9")
        # The upper line is the wider, so that both show where they coincide.
        axes.plot(epoch, upper, color="tab:orange", linewidth=4, label="upper bound")
    name = "estimate" if result.is_estimate else "lower bound"
    axes.plot(epoch, lower, color="tab:blue", linewidth=1.4, marker=marker, label=name)
    if result.poisson_log_likelihood is not None:
        axes.axhline(result.poisson_log_likelihood, color="0.4", linestyle="--", linewidth=1, label="Poisson")
    for index, at in enumerate(epoch[1:][np.diff(epoch) == 0]):
        axes.axvline(at, color="0.6", linestyle=":", linewidth=1, label=None if index else "refined")
    accuracy = (
        f"an estimate, ± {result.error:.2g}" if result.is_estimate else f"final gap {result.log_likelihood.gap:.2g}"
    )
    axes.set_title(f"Log-likelihood: {accuracy}", pad=14)
    axes.set_xlabel("epoch")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(frameon=False)
