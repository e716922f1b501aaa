"""An interval that holds a quantity which is not computed exactly."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor


@dataclass(frozen=True)
class Bounds:
    """An interval that is sure to hold a value which is not computed exactly, such as a log-likelihood.

    Attributes:
        lower: The lower ends, of any shape, with gradients.
        upper: The upper ends, of the same shape, with gradients.
        is_estimate: False here. It is true for an `Estimate`, whose ends are not guaranteed.

    Examples:
        >>> td.Bounds(torch.tensor(-3.5), torch.tensor(-3.25)).gap
        tensor(0.2500)
    """

    lower: Tensor
    upper: Tensor
    is_estimate: ClassVar[bool] = False

    @property
    def gap(self) -> Tensor:
        """`upper − lower`, in the shape of the ends. It is zero where both are the same infinity."""
        return torch.where(self.upper == self.lower, 0.0, self.upper - self.lower)

    def sum(self) -> "Bounds":
        """Add up all elements, such as the log-likelihoods of several patterns.

        Returns:
            Bounds on the sum, whose ends are scalars.

        Examples:
            >>> td.Bounds(torch.tensor([1.0, 2.0]), torch.tensor([1.5, 2.5])).sum()
            Bounds(lower=tensor(3.), upper=tensor(4.))
        """
        return Bounds(self.lower.sum(), self.upper.sum())
