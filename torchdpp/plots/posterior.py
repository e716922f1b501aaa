"""The picture of a posterior: for each parameter its traces, its histogram, and that beside the whole prior."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from torchdpp.plots.text import counted, plain, shortened

_MOST_ROWS, _MOST_IN_TRACE = 12, 2500


class Law(Protocol):
    def density(self, values: np.ndarray) -> np.ndarray: ...

    def interval(self, probability: float) -> tuple[float, float]: ...


class Row(NamedTuple):
    """One number: its draws (chains, draws), its prior, and the ends of its interval."""

    name: str
    draws: np.ndarray
    prior: Law
    interval: tuple[float, float]


def draw_posterior(rows: Sequence[Row], probability: float, group: str | None, mixed: bool) -> Figure:
    shown, (chains, draws) = rows[:_MOST_ROWS], rows[0].draws.shape
    figure = Figure(figsize=(12, 1 + 2.1 * len(shown)), dpi=100, layout="constrained")
    title = f"{counted(chains, 'chain')} of {draws:,} draws"
    title += f", the first {len(shown)} of {len(rows)} parameters" * (len(shown) < len(rows))
    title += ", NOT MIXED" * (not mixed)
    figure.suptitle(title if group is None else f"{shortened(group)}: {title}", fontweight="bold", **plain())
    panels = figure.subplots(len(shown), 3, width_ratios=(1.5, 1, 1), squeeze=False)
    for row, (traces, near, whole) in zip(shown, panels, strict=True):
        stride = -(-draws // _MOST_IN_TRACE)
        traces.plot(np.arange(1, draws + 1, stride), row.draws.T[::stride], linewidth=0.5, alpha=0.75)
        traces.set(xlabel="draw", xlim=(1, draws))
        traces.set_ylabel(shortened(row.name, 24), **plain())
        _draw_near(near, row, probability)
        _draw_whole(whole, row)
    for panel, heading in zip(panels[0], ("Each chain", "The posterior", "On the prior's scale"), strict=True):
        panel.set_title(heading, fontsize=11)
    figure.legend(*panels[0, 1].get_legend_handles_labels(), loc="outside lower right", ncols=3, frameon=False)
    return figure


def _draw_near(axes: Axes, row: Row, probability: float) -> None:
    # A long tail would leave the bulk a single bar. The bars stay shares of all draws.
    low, high = np.quantile(row.draws, [0.001, 0.999])
    # A chain that never moved has draws of no width.
    spare = 0 if high > low else abs(low) / 100 or 1
    edges = np.linspace(low - spare, high + spare, 41)
    tallest = _draw_densities(axes, row, edges, np.linspace(edges[0], edges[-1], 200), logarithmic=False)
    axes.plot(row.interval, [0, 0], "k", linewidth=4, solid_capstyle="butt", label=f"{100 * probability:g}% interval")
    axes.set_ylim(0, 1.15 * tallest)
    axes.xaxis.set_major_locator(MaxNLocator(5))


def _draw_whole(axes: Axes, row: Row) -> None:
    ends = [*row.prior.interval(0.99), row.draws.min(), row.draws.max()]
    # A prior of absurd width must not overflow the axis.
    low, high = np.clip([min(ends), max(ends)], -1e100, 1e100)
    low = max(low, 1e-100) if low >= 0 else low
    logarithmic = bool(low > 0 and high > 30 * low)
    space = np.geomspace if logarithmic else np.linspace
    margin = 0 if logarithmic else (high - low) / 20
    _draw_densities(axes, row, space(low, high, 100), space(low - margin, high + margin, 400), logarithmic)
    axes.set_ylim(bottom=0)
    if logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5))


def _draw_densities(axes: Axes, row: Row, edges: np.ndarray, places: np.ndarray, logarithmic: bool) -> float:
    """On a logarithmic axis both are densities of the logarithm, so that areas stay probabilities."""
    heights = np.histogram(row.draws, edges)[0] / row.draws.size / np.diff(np.log(edges) if logarithmic else edges)
    axes.stairs(heights, edges, fill=True, color="C0", alpha=0.6, label="posterior")
    axes.plot(places, row.prior.density(places) * (places if logarithmic else 1), color="C2", label="prior")
    axes.set_yticks([])
    axes.set_xlabel(shortened(row.name), **plain())
    return heights.max()
