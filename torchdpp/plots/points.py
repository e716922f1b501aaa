"""Realizations and inducing points, drawn in the measure's space. Beyond two axes, the first two are shown."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from torchdpp.measures.base import ContinuousMeasure
from torchdpp.numerics.quadrature import product_points
from torchdpp.plots.patterns import dot_area, draw_in, frame
from torchdpp.variational.grid import ProductGrid
from torchdpp.variational.model import VariationalDPP, inducing_shape, kernel_function

_MOST_PER_AXIS = 100


def draw_realizations(axes: Axes, model: VariationalDPP, realizations: Sequence[Tensor], labels: Sequence[str]) -> None:
    draw_in(axes, model.measure, realizations, labels)


def draw_inducing(axes: Axes, model: VariationalDPP, labels: Sequence[str]) -> None:
    if model.method == "series":
        axes.text(
            0.5,
            0.5,
            "None are needed:\nat so short a lengthscale\na series gives the bounds",
            ha="center",
            va="center",
        )
        axes.set(title="Inducing points", xticks=[], yticks=[])
        return
    title = f"{' × '.join(map(str, inducing_shape(model)))} inducing points"
    if isinstance(model.inducing, ProductGrid) and isinstance(model.measure, ContinuousMeasure):
        lines = model.inducing.layout(kernel_function(model), model.measure).axes[:2]
        # A denser grid would be drawn as a solid block.
        stride = 1 if len(lines) == 1 else -(-max(map(len, lines)) // _MOST_PER_AXIS)
        points = product_points([line[::stride] for line in lines]) + model.measure.center[:2]
        title += f", 1 in {stride} a side shown" * (stride > 1)
    else:
        points = model.inducing_points.detach()
    columns = points.cpu().numpy().T
    if len(columns) == 1:
        axes.plot(columns[0], np.zeros_like(columns[0]), "|", color="tab:red", markersize=10, markeredgewidth=0.5)
        axes.set(yticks=[], ylim=(-1, 1))
    else:
        axes.scatter(columns[0], columns[1], s=dot_area(len(points)) / 2, color="tab:red", linewidths=0)
    frame(axes, model.measure, title, labels)
