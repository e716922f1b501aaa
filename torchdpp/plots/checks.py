"""The panels that hold a fitted model against its data: a simulation, and the summaries in their global band."""

import textwrap
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchdpp.plots.patterns import draw_in
from torchdpp.plots.simulations import Check
from torchdpp.plots.text import counted, plain, shortened
from torchdpp.spatial.goodness import has_trend

_NAMES = {"L": "L(r) − r", "g": "g(r)", "G": "G(r)", "F": "F(r)"}
_MEANINGS = {"L": "excess over Poisson", "g": "pair correlation", "G": "nearest neighbor", "F": "empty space"}


def draw_check(data: Axes, twin: Axes, panels: Mapping[str, Axes], check: Check, labels: Sequence[str]) -> None:
    """The data, a simulation beside them, and a panel for each statistic."""
    subject, simulations = check.subject, check.simulations
    assert subject is not None
    measure, own = subject.measures[0], () if subject.is_shared else subject.measures
    draw_in(data, measure, subject.shown, labels, own)
    if subject.whole is not None:
        data.set_title(f"{len(subject.shown[0]):,} of {subject.whole:,} points, in a central part", pad=14)
    if simulations.count:
        draws = simulations.draws[: simulations.pooled if own else len(subject.shown)]
        draw_in(twin, measure, draws if subject.whole is None else [subject.inside(draws[0], 0)], labels, own)
        title = twin.get_title().partition(", one of")[0].partition(", the largest")[0].removesuffix(" patterns")
        twin.set_title(f"Simulation: {title}", pad=14)
        _align(data, twin, measure.dim)
    else:
        leave(twin, "Simulation", f"Not simulated: {shortened(simulations.reason, 200)}")
    for statistic, axes in panels.items():
        if statistic not in check.curves:
            leave(axes, _NAMES[statistic], shortened(check.reason, 200))
        elif check.curves[statistic].observed.isnan().all():
            leave(axes, _NAMES[statistic], "Too few points in the data")
        else:
            _draw_curves(axes, check, statistic)


def verdict(check: Check) -> str:
    """For the headline."""
    if check.test is None:
        return f"No test of fit: {shortened(check.reason, 100)}"
    test = check.test
    return (
        f"{check.finding.capitalize()}: p = {test.p_value:.3g} from {counted(test.simulations, 'simulation')} "
        f"(it cannot be below {test.smallest_p_value:.3g}, and is conservative for a fitted model)"
    )


def _draw_curves(axes: Axes, check: Check, statistic: str) -> None:
    assert check.subject is not None
    found, name = check.curves[statistic], _NAMES[statistic]
    r = found.r.cpu().numpy()

    def shown(curve: Tensor) -> np.ndarray:
        return curve.cpu().numpy() - (r if statistic == "L" else 0)

    if check.test is None:
        model, title = None, f"{name}: no envelope"
        with suppress(ValueError):
            model = check.subject.theoretical(statistic, found.r.cpu())
        if len(found.simulated):
            axes.plot(r, shown(found.simulated[0]), color="0.7", linewidth=1, label="a simulation")
    else:
        band = check.test.envelopes[statistic]
        model, title = band.theoretical, f"{name}: {check.test.level:.0%} global envelope"
        axes.fill_between(r, shown(band.lower), shown(band.upper), color="0.85", label="envelope")
    if model is not None:
        axes.plot(r, shown(model), color="0.3", linestyle="--", linewidth=1, label="model")
    axes.plot(r, shown(found.observed), color="tab:blue", linewidth=1.4, label="data")
    if check.test is not None and (outside := band.outside.cpu().numpy()).any():
        axes.plot(r[outside], shown(found.observed)[outside], ".", color="tab:red", markersize=4, label="outside")
    axes.set_title(title, pad=14)
    axes.set(xlim=(0, r[-1]), ylabel=_MEANINGS[statistic])
    is_inhomogeneous = statistic in ("L", "g") and has_trend(check.subject.models)
    remarks = ["inhomogeneous"] * is_inhomogeneous + check.remarks
    axes.set_xlabel("\n".join(["r", *textwrap.wrap("; ".join(remarks), 46)]))
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.yaxis.set_major_locator(MaxNLocator(6))
    axes.legend(loc="best" if statistic == "L" else "lower right", edgecolor="none", framealpha=0.7)


def _align(first: Axes, second: Axes, dim: int) -> None:
    """The same limits, so that the eye compares like with like."""
    for name in ("xlim", "ylim")[:dim]:
        limits = [limit for axes in (first, second) for limit in getattr(axes, f"get_{name}")()]
        for axes in (first, second):
            axes.set(**{name: (min(limits), max(limits))})
    if dim == 3:
        dots = first.collections[0], second.collections[0]
        if len(heights := np.concatenate([np.asarray(each.get_array()) for each in dots])):
            for each in dots:
                each.set_clim(heights.min(), heights.max())


def leave(axes: Axes, title: str, reason: str) -> None:
    """An empty panel, with the reason."""
    axes.text(0.5, 0.5, textwrap.fill(reason, 36), ha="center", va="center", transform=axes.transAxes, **plain())
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, pad=14)
