"""Realizations, drawn in the measure's space. Beyond two axes, the first two are shown."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchdpp.measures.base import Measure
from torchdpp.numerics.quadrature import product_points
from torchdpp.plots.text import counted, plain, shortened
from torchdpp.windows import Window

_MOST_STRIPS = 20
# Along each axis, by dimension.
_PIXELS = (1024, 384, 48)
_SHADES = LinearSegmentedColormap.from_list("trend", ["#fdf6e7", "#f2bf7a"])


def draw_in(
    axes: Axes, measure: Measure, realizations: Sequence[Tensor], labels: Sequence[str], own: Sequence[Measure] = ()
) -> None:
    """On a line, a strip for each pattern. Otherwise the largest alone, since an overlay hides repulsion.

    If each pattern has its ``own`` measure, on its own window, then the first is shown.
    """
    total = len(realizations)
    patterns = [measure.locate(realization).cpu().numpy() for realization in realizations]
    if measure.dim == 1:
        for strip, points in enumerate(patterns[:_MOST_STRIPS], start=1):
            axes.plot(points[:, 0], np.full(len(points), strip), "|", color="tab:blue", markersize=10)
            if own:
                ends = torch.cat(own[strip - 1].outline()).view(-1, 2).cpu().numpy()
                axes.hlines([strip] * len(ends), *ends.T, color="0.3", linewidth=0.7)
        shown = min(total, _MOST_STRIPS)
        axes.set(ylim=(0, shown + 1), ylabel="pattern", yticks=range(1, shown + 1, 1 + shown // 10))
        title = counted(sum(map(len, patterns)), "point")
        title += f", the first {shown} of {total} patterns" * (shown < total)
    else:
        if measure.is_finite:
            axes.plot(*measure.candidates(5000).offsets.add(measure.center)[:, :2].T.cpu(), ".", color="0.85", ms=2)
        points, measure = (patterns[0], own[0]) if own else (max(patterns, key=len), measure)
        color: dict[str, Any] = {"c": points[:, 2]} if measure.dim == 3 else {"color": "tab:blue"}
        dots = axes.scatter(points[:, 0], points[:, 1], s=dot_area(len(points)), linewidths=0, zorder=3, **color)
        if measure.dim == 3:
            axes.figure.colorbar(dots, ax=axes, shrink=0.7).set_label(shortened(labels[2]), **plain())
        title = counted(len(points), "point") + f", {'one' if own else 'the largest'} of {total:,} patterns" * (
            total > 1
        )
    frame(axes, measure, title, labels)
    _shade(axes, measure)


def pixel_centers(window: Window, count: int) -> Tensor:
    """Of the window's bounding box, cut into `count` pixels along each axis."""
    shares = (torch.arange(count, dtype=torch.float64) + 0.5) / count
    return product_points([lower + (upper - lower) * shares for lower, upper in window.bounds])


def dot_area(count: int) -> float:
    return float(np.clip(9000 / max(count, 1), 2.4 if count < 4000 else 1.2, 18))


def frame(axes: Axes, measure: Measure, title: str, labels: Sequence[str]) -> None:
    """The window, or two standard deviations of a Gaussian measure, and the labels."""
    curves = [curve.cpu().numpy() for curve in measure.outline()]
    if measure.dim == 1:
        for edge in (edge for curve in curves for edge in curve[:, 0]):
            axes.axvline(edge, color="0.3", linewidth=1)
    elif curves:
        # One path, since a mask may have thousands of holes.
        path = Path.make_compound_path(*(Path([*curve, curve[0]], closed=True) for curve in curves))
        style, width = "--" if measure.window is None else "-", 1 if len(curves) < 20 else 0.5
        axes.add_artist(PathPatch(path, fill=False, edgecolor="0.3", linestyle=style, linewidth=width))
        axes.update_datalim(path.vertices)
    axes.autoscale_view()
    label(axes, title, labels[: measure.dim])


def label(axes: Axes, title: str, labels: Sequence[str]) -> None:
    """The title, and axes that are to scale if there are two."""
    # The pad clears an offset above the axis.
    axes.set_title(title, pad=14)
    axes.set_xlabel(shortened(labels[0]), **plain())
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    # Far from the origin, labels are long.
    intervals = 3.0 if max(-left, right) > min(100 * (right - left), 1e5) else 5.0
    if 1 <= max(map(abs, (left, right, bottom, top))) < 1e8:
        # Map coordinates are shown whole, so that a place can be read off.
        axes.ticklabel_format(useOffset=False, style="plain")
    if len(labels) > 1:
        axes.set_ylabel(shortened(labels[1]), **plain())
        if 1 / 8 < (aspect := (right - left) / (top - bottom)) < 8:
            axes.set_aspect("equal")
            intervals *= min(aspect, 1)
    axes.xaxis.set_major_locator(MaxNLocator(max(round(intervals), 1), min_n_ticks=1))


@torch.no_grad()
def _shade(axes: Axes, measure: Measure) -> None:
    """The measure's density, which shows a trend and tells a window from its holes. A third axis is averaged over."""
    if (window := measure.window) is None:
        return
    count = _PIXELS[window.dim - 1]
    points = pixel_centers(window, count)
    inside, values = window.contains(points), torch.full((len(points),), torch.nan, dtype=torch.float64)
    if not inside.any():
        return
    values[inside] = measure.log_density(points[inside].to(measure.center)).cpu().double().softmax(0) * inside.sum()
    shades = values.view(count, count if window.dim > 1 else 1, -1).nanmean(dim=2).numpy()
    lowest, highest = np.nanmin(shades), np.nanmax(shades)
    has_trend = highest > 1.001 * lowest
    if not has_trend and window.is_box:
        return
    limits, aspect = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}, axes.get_aspect()
    extent = (*window.bounds[0], *(window.bounds[1] if window.dim > 1 else limits["ylim"]))
    scale = {"vmin": lowest, "vmax": highest if has_trend else 2}
    image = axes.imshow(shades.T, _SHADES, aspect=aspect, origin="lower", extent=extent, zorder=0, **scale)
    axes.set(**limits)
    if has_trend:
        # The empty line keeps the label off the title below.
        axes.figure.colorbar(image, ax=axes, location="bottom", shrink=0.6, aspect=30, label="trend, over its mean\n")
