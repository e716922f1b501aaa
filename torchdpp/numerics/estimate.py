"""A value that is neither exact nor bounded, with an estimate of its error."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchdpp.numerics.bounds import Bounds


@dataclass(frozen=True, repr=False)
class Estimate(Bounds):
    """A `value`, give or take an `error`. It serves wherever `Bounds` do, but its ends are not guaranteed.

    Attributes:
        lower: `value − error`, of any shape.
        upper: `value + error`, of the same shape.
        is_estimate: True here, and false for `Bounds`.

    Examples:
        >>> td.Estimate(torch.tensor(-12.75), torch.tensor(-12.25))
        Estimate(-12.5 ± 0.25)
    """

    is_estimate: ClassVar[bool] = True

    @classmethod
    def around(cls, value: Tensor | float, error: Tensor | float) -> "Estimate":
        """From ``value − error`` to ``value + error``. Both ends have the value's gradient."""
        value = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
        error = error.detach() if isinstance(error, Tensor) else error
        return cls(value - error, value + error)

    @property
    def value(self) -> Tensor:
        """The estimate itself, midway between the ends and in their shape, with gradients."""
        return (self.lower + self.upper) / 2

    @property
    def error(self) -> Tensor:
        """How far the value is estimated to be off: half the gap, in the value's shape, without gradients."""
        return self.gap.detach() / 2

    def sum(self) -> "Estimate":
        """Add up all elements.

        Returns:
            A scalar estimate, whose error is the sum of the errors.

        Examples:
            >>> td.Estimate(torch.tensor([1.0, 2.0]), torch.tensor([1.5, 2.5])).sum()
            Estimate(3.5 ± 0.5)
        """
        return Estimate(self.lower.sum(), self.upper.sum())

    def __repr__(self) -> str:
        pairs = zip(self.value.flatten().tolist(), self.error.flatten().tolist(), strict=True)
        text = ", ".join(f"{value:.10g} ± {error:.2g}" for value, error in pairs)
        return f"Estimate([{text}])" if self.lower.ndim else f"Estimate({text})"
