"""Whether a fit has converged, and if not, why."""

from contextlib import suppress

import torch

from torchdpp.errors import InputError
from torchdpp.numerics.bounds import Bounds
from torchdpp.training.checkpoint import Progress
from torchdpp.training.datamodule import RealizationDataModule
from torchdpp.training.estimates import has_costly_steps
from torchdpp.training.objective import Objective
from torchdpp.variational.model import VariationalDPP, describe_inducing, kernel_function
from torchdpp.variational.solvers import Solver
from torchdpp.variational.solvers.refinement import remedy
from torchdpp.variational.start import rough_trace

GO_ON = "go on with resume=true"


def why_not_optimal(
    model: VariationalDPP, data: RealizationDataModule, gap: float, state: Progress, method: str, refusal: str | None
) -> str | None:
    """Why the parameters are not at an optimum, or None if they are."""
    if not state.settled:
        return f"the fit stopped at epoch {state.epoch}, before the optimizer had settled; allow it more"
    if refusal is not None:
        return f"the optimizer was held back: {refusal}"
    if method == "adam" and (missed := _left_to_gain(model, data)) > max(gap, 0.01):
        return f"Adam stalled at least {missed:.3g} below the maximum; try another learning rate, or L-BFGS"
    # Noise leaves something. Half a unit is what one standard error in one parameter costs.
    if method == "stochastic" and (missed := _left_to_gain(model, data)) > max(gap, 0.5):
        return f"the steps stalled at least {missed:.3g} below the maximum; try larger batches, or L-BFGS"
    return None


def why_disturbed(
    model: VariationalDPP, data: RealizationDataModule, total: Bounds, gap: float, state: Progress, method: str
) -> str | None:
    """Whether callbacks or plugins, which may change parameters and gradients, have kept the fit from the optimum."""
    missed = 0.0
    if method in ("lbfgs", "cma"):
        missed = _left_to_gain(model, data) if method == "lbfgs" else state.history[-1]["lower"] - total.lower.item()
    if missed > max(gap, total.gap.item(), 0.01):
        return (
            f"the fit ended at least {missed:.3g} below the maximum; a callback or a plugin may have changed its course"
        )
    return None


def why_held_back(model: VariationalDPP, data: RealizationDataModule, gap: float) -> str | None:
    """Whether a layout has kept the fit from the optimum. Its gap grows steeply away from where it was made."""
    slack = max(gap, 0.01)
    # The estimate has no layout, so it is a second opinion. A fresh layout may be too coarse to peak where it should.
    with suppress(InputError):
        if _left_to_gain(model, data, model.inducing.estimate()) <= slack / 10:
            return None
    if _left_to_gain(model, data, model.inducing.restarted(kernel_function(model), model.measure)) > slack:
        return (
            f"the fit seems to have been held back by {describe_inducing(model)} that were laid out for other "
            "parameters; fit its model again, with refining on or a higher max_inducing"
        )
    return None


@torch.no_grad()
def why_too_wide(model: VariationalDPP, total: Bounds, gap: float, count: int, refine: bool) -> str | None:
    """Why the gap on ``count`` realizations is not met, or None if it is."""
    if total.gap <= gap:
        return None
    missed = f"the gap is {total.gap:.3g} at the optimum, not {gap:.3g}, with {describe_inducing(model)}"
    normalizer_gap = model.log_normalizer().gap
    if 2 * count * normalizer_gap < total.gap:
        return f"{missed}; that is the limit of float64 for points as close together as some of these"
    if not refine:
        return f"{missed}; refining is turned off"
    if normalizer_gap < 1e-10 * rough_trace(model):
        return f"{missed}; that is the limit of float64, as for a pattern too regular to have a finite best mass"
    if has_costly_steps(model):
        missed += "; those are too few to resolve this kernel over the whole window"
    return f"{missed}; {remedy(model.inducing, model.measure)}"


def _left_to_gain(model: VariationalDPP, data: RealizationDataModule, solver: Solver | None = None) -> float:
    """What a few steps of L-BFGS gain on a copy. Adam also stalls where its learning rate is merely wrong."""
    return Objective(model, data, solver).descend(4)
