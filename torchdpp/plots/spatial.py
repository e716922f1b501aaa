"""The picture of a stationary model's fit: the data, a simulation, and envelopes of L, g, G and F."""

from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.figure import Figure

from torchdpp.measures.uniform import UniformMeasure
from torchdpp.plots.checks import draw_checks
from torchdpp.plots.patterns import draw_in
from torchdpp.plots.sheet import headline, rows_for
from torchdpp.plots.simulations import seeded, simulate, stationary_planner, work_per_row
from torchdpp.spatial.base import StationaryDPP
from torchdpp.spatial.result import SpatialFit
from torchdpp.spatial.summary_inputs import patterns_in


@torch.no_grad()
def draw_spatial_report(
    fits: Sequence[tuple[StationaryDPP, Any, Any, str | None, Sequence[str]]],
    *,
    remarks: Sequence[Sequence[str]] | None = None,
    seed: int = 0,
) -> Figure:
    """A block for each (model, realizations, window, title, coordinate names), with its ``remarks`` in the headline."""
    generator = seeded(seed)
    figure, rows = rows_for([2] * len(fits))
    for index, (row, (model, realizations, window, title, labels)) in enumerate(zip(rows, fits, strict=False)):
        measure = UniformMeasure(window)
        patterns = patterns_in(realizations, measure.window)
        values = [f"{name} {value:.4g}" for name, value in model.parameter_values().items()]
        headline(row, title, [type(model).__name__, *values, *(remarks[index] if remarks else ())])
        data, twin, *panels = row.subplots(2, 3).ravel()
        draw_in(data, measure, patterns, labels)
        planner = stationary_planner(model, measure.window)
        simulations = simulate(planner, len(patterns), work_per_row(len(rows)), generator)
        draw_checks((data, twin), dict(zip("LgGF", panels, strict=True)), measure, patterns, simulations, labels)
    return figure


def remarks_on(fit: SpatialFit) -> list[str]:
    """For the headline. A contrast fit has not paid for its likelihood, and a picture should not."""
    remarks = [f"log-likelihood {fit.log_likelihood:.2f}" if fit.method == "mle" else "minimum contrast"]
    return remarks + ["alpha at its limit"] * fit.at_boundary + ["NOT CONVERGED"] * (not fit.converged)
