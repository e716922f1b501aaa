"""The picture of draws: the first few, and the sizes of all."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchdpp.measures.base import Measure
from torchdpp.plots.patterns import draw_in
from torchdpp.plots.text import counted, plain, shortened

_MOST_PANELS = 3
_MOST_STRIPS = 20
_MOST_BACKGROUND = 20_000
_MOST_BARS = 40


@torch.no_grad()
def draw_patterns(measure: Measure, draws: Sequence[Tensor]) -> Figure:
    """Draws under a continuous measure. On a line they share one panel."""
    if measure.dim == 1:
        return _figure(draws, 1, lambda axes, _: draw_in(axes, measure, draws, "x"))

    def panel(axes: Axes, index: int) -> None:
        draw_in(axes, measure, [draws[index]], "xyz")
        axes.set_title(_title(index, len(draws[index]), "point"), pad=14)

    return _figure(draws, _MOST_PANELS, panel)


@torch.no_grad()
def draw_subsets(features: Tensor, names: Sequence[str], draws: Sequence[Tensor]) -> Figure:
    """Draws of item indices, over the items. Beyond two features, the first two principal components are shown."""
    stride = -(-len(features) // _MOST_BACKGROUND)
    if features.shape[1] > 2:
        features, names = _principal(features, stride), ("principal component 1", "principal component 2")
    places = features.cpu().numpy()

    def strips(axes: Axes, _: int) -> None:
        shown = draws[:_MOST_STRIPS]
        axes.plot(places[::stride, 0], np.zeros(len(places[::stride])), "|", color="0.7")
        for strip, draw in enumerate(shown, start=1):
            axes.plot(places[draw, 0], np.full(len(draw), strip), "|", color="tab:blue", markersize=10)
        axes.set(ylim=(-1, len(shown) + 1), ylabel="draw", yticks=range(1, len(shown) + 1, 1 + len(shown) // 10))
        axes.set_title("Draws, above all the items", pad=14)
        axes.set_xlabel(shortened(names[0]), **plain())

    def panel(axes: Axes, index: int) -> None:
        draw = draws[index]
        axes.plot(*places[::stride].T, ".", color="0.78", markersize=3 if len(places) > 500 else 6)
        axes.plot(*places[draw].T, ".", color="tab:blue", markersize=4 if len(draw) > 300 else 9)
        axes.set_title(_title(index, len(draw), "item"), pad=14)
        axes.set_xlabel(shortened(names[0]), **plain())
        axes.set_ylabel(shortened(names[1]), **plain())
        axes.xaxis.set_major_locator(MaxNLocator(5))

    return _figure(draws, 1, strips) if places.shape[1] == 1 else _figure(draws, _MOST_PANELS, panel)


def _figure(draws: Sequence[Tensor], most: int, panel: Callable[[Axes, int], None]) -> Figure:
    sizes = np.array([len(draw) for draw in draws])
    panels = min(len(draws), most)
    total = panels + int(sizes.min() < sizes.max())
    figure = Figure(figsize=(max(4.2 * total, 5.5), 4.4), dpi=110, layout="constrained")
    row = figure.subplots(1, total, squeeze=False)[0]
    for index in range(panels):
        panel(row[index], index)
    if total > panels:
        width = -(-(np.ptp(sizes) + 1) // _MOST_BARS)
        row[-1].hist(sizes, np.arange(sizes.min(), sizes.max() + width + 1, width) - 0.5, rwidth=0.9)
        row[-1].set(xlabel="size", ylabel="draws")
        row[-1].set_title(f"Sizes of all {len(sizes):,} draws", pad=14)
        for axis in (row[-1].xaxis, row[-1].yaxis):
            axis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


def _title(index: int, size: int, noun: str) -> str:
    return f"Draw {index + 1}: {counted(size, noun)}"


def _principal(features: Tensor, stride: int) -> Tensor:
    some = features[::stride][:: -(-len(features[::stride]) // 1000)]
    center = some.mean(dim=0)
    directions = torch.linalg.svd(some - center, full_matrices=False).Vh[:2].mT
    return torch.nn.functional.pad(features @ directions - center @ directions, (0, 2 - directions.shape[1]))
