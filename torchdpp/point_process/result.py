"""What the result of every fit has."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.bounds import Bounds
from torchdpp.point_process.model import ParameterValues, Realizations

# In the information with ones on its diagonal, differences cannot tell a smaller eigenvalue from zero.
_SINGULAR = 2e-4
# A maximum that is on a limit shows as one that is within this share of a standard error of it.
_AT_LIMIT = 0.25


class Fit(ABC):
    """The outcome of fitting a `PointProcess`, whose `base_measure()` is where the realizations lie.

    Each kind also has `poisson_log_likelihood`, and `log_likelihood` and `gain` in its own type: `Bounds` for a
    variational model, a float for a stationary one. `score` has one type for all.

    Attributes:
        model: The fitted model.
        realizations: The training realizations.
        converged: Whether the search settled, with the likelihood as accurate there as was asked.
        message: That, or why not, in words.
        repulsion: Whether the gain over Poisson is more than chance gives; None where the fit cannot tell.
        notes: Sentences on where the model does not suit the data: a trend that it lacks, patterns of unequal
            intensity, coordinates on a coarse grid.
        standard_errors: Of the learned entries of `model.parameter_values()`, in their units; or None.
        standard_errors_message: Why there are none, if so.
    """

    model: Any
    realizations: list[Tensor]
    converged: bool
    message: str
    repulsion: bool | None
    notes: tuple[str, ...]
    standard_errors: ParameterValues | None
    standard_errors_message: str | None

    @abstractmethod
    def score(self, realizations: Realizations | None = None) -> Bounds:
        """Bounds on the total log-likelihood of held-out realizations, or by default of the training ones."""


class StandardErrors(NamedTuple):
    """By name, or else None and the reason."""

    values: ParameterValues | None
    reason: str | None = None


def standard_errors_from(model: Any, gradient: Tensor, information: Tensor, jacobian: Tensor) -> StandardErrors:
    """By the delta method, from derivatives in any p coordinates.

    Args:
        gradient, information: The first (p,) and second (p, p) derivatives of the negative log-likelihood.
        jacobian: Those (k, p) of all the numbers in `model.parameter_values()`, in their order.
    """
    values, limits = model.parameter_values(), model.parameter_limits()
    rows = jacobian.split([np.size(value) for value in values.values()])
    learned = {name: own for name, own in zip(values, rows, strict=True) if own.any()}
    if not learned:
        return StandardErrors(None, "no parameter that the model reports is learned")

    def on_limit(errors: dict[str, Tensor]) -> StandardErrors | None:
        for name, error in errors.items():
            value, lower, upper = (
                torch.as_tensor(part, dtype=torch.float64).cpu().flatten() for part in (values[name], *limits[name])
            )
            if (torch.minimum(value - lower, upper - value) < _AT_LIMIT * error).any():
                return StandardErrors(
                    None, f"{name} is at a boundary of its range, or the data cannot tell it from one"
                )
        return None

    # With the others held, a parameter's error is smaller, and is known even if the information is singular.
    scales = information.diagonal().abs().clamp_min(1e-200).rsqrt()
    if found := on_limit({name: (own * scales).norm(dim=1) for name, own in learned.items()}):
        return found
    eigenvalues, vectors = torch.linalg.eigh(information * scales * scales[:, None])
    if not eigenvalues[0] > _SINGULAR:
        return StandardErrors(
            None,
            "the information is singular: the data do not determine some parameter or combination of them, "
            "as when both the mass and an outputscale are learned",
        )
    root = scales[:, None] * vectors / eigenvalues.sqrt()
    errors = {name: (own @ root).norm(dim=1) for name, own in learned.items()}
    if found := on_limit(errors):
        return found
    if (distance := float((gradient @ root).norm())) > 1:
        return StandardErrors(None, f"the fit ended about {distance:.2g} standard errors from the likelihood's maximum")
    return StandardErrors({name: error.view(np.shape(values[name])).tolist() for name, error in errors.items()})
