"""Which kind of posterior a model has. The models cannot say, since they do not import this package."""

from typing import Any

from torchdpp.errors import InputError
from torchdpp.mcmc.stationary import StationaryProblem
from torchdpp.mcmc.target import Problem
from torchdpp.mcmc.variational import VariationalProblem
from torchdpp.spatial import StationaryDPP, TrendDPP
from torchdpp.variational.model import VariationalDPP


def problem_of(
    model: Any, realizations: Any, window: Any = None, likelihood: str = "auto", tolerance: float | None = None
) -> Problem:
    problem: Problem
    if isinstance(model, StationaryDPP | TrendDPP):
        problem = StationaryProblem(model, realizations, window, likelihood, tolerance)
    elif not isinstance(model, VariationalDPP):
        raise InputError(
            "model must be a VariationalDPP, or a family of td.spatial with or without a trend, "
            f"not {type(model).__name__}"
        )
    elif window is not None or likelihood != "auto" or tolerance is not None:
        raise InputError(
            "window, likelihood and tolerance are for the families of td.spatial, not for a VariationalDPP"
        )
    else:
        problem = VariationalProblem(model, realizations)
    if not problem.realizations:
        raise InputError("there are no realizations; a pattern of no points is written [[]]")
    return problem
