"""The uniform measure on a box."""

from typing import Any

import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.measures.axes import Axis, UniformAxis
from torchdpp.measures.base import ContinuousMeasure
from torchdpp.numerics.inputs import as_tensor
from torchdpp.windows import BoxWindow


class UniformMeasure(ContinuousMeasure):
    """A learnable total ``mass`` spread evenly over a window: μ′(x) = mass / volume.

    Args:
        window: A :class:`BoxWindow`, or its (lower, upper) pairs.
        mass: Where L(x, x) = 1, the expected size without repulsion. Repulsion makes patterns smaller.
    """

    def __init__(self, window: Any, mass: Any = 1.0) -> None:
        super().__init__(mass)
        self.window = BoxWindow(window)

    @property
    def center(self) -> Tensor:
        return self._tensor([(lower + upper) / 2 for lower, upper in self.window.bounds])

    def axes(self) -> list[Axis]:
        return [UniformAxis(side / 2) for side in self._tensor(self.window.sides)]

    def extra_repr(self) -> str:
        return f"{self.window}, mass={self.mass.item():.6g}"

    def _check_one(self, realization: Any, name: str) -> Tensor:
        given = as_tensor(realization, name)
        points = super()._check_one(given, name)
        outside = ~self.window.contains(given)
        if outside.any():
            row = int(outside.nonzero()[0])
            raise InputError(f"row {row} of {name}, {points[row].tolist()}, is outside the window {self.window}")
        # A float32 point on the edge may have been rounded to just beyond it.
        lower, upper = self._tensor(self.window.bounds).unbind(dim=1)
        return points.clamp(lower, upper)

    def _tensor(self, values: Any) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.log_mass.device)
