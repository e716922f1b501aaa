"""The uniform measure on a window."""

import numpy as np
import torch
from torch import Tensor

from torchdpp.measures.axes import Axis, UniformAxis
from torchdpp.measures.continuous import ContinuousMeasure, Sampler
from torchdpp.windows import Window, WindowLike, as_window


class UniformMeasure(ContinuousMeasure):
    """A base measure that spreads its `mass` evenly over a window, so that no place is favored.

    Its density is μ′(x) = mass / volume.

    Args:
        window: Where points may lie: a `Window`, a box's (lower, upper) pairs, or a shapely geometry.
        mass: The expected number of points if they did not repel, for a kernel with L(x, x) = 1. Repulsion makes
            patterns smaller than this. A fit learns it.

    Raises:
        InputError: If `window` is not a region, or `mass` is not a positive number.

    Examples:
        >>> td.UniformMeasure([(0, 4), (0, 2)], mass=16)
        UniformMeasure([0, 4] x [0, 2], mass=16)
    """

    kind = "uniform"
    window: Window

    def __init__(self, window: WindowLike, mass: float | Tensor = 1.0) -> None:
        super().__init__(as_window(window), mass)

    def axes(self) -> list[Axis]:
        sides = torch.tensor(self.window.sides, dtype=torch.float64, device=self.log_mass.device)
        return [UniformAxis(side / 2) for side in sides] if self.window.is_box else []

    @property
    def _has_own_axes(self) -> bool:
        return type(self).axes is not UniformMeasure.axes

    def sampler(self) -> Sampler:
        if self.has_own_density:
            return super().sampler()
        if not self.window.is_box:
            return lambda count, rng: self.window.sample(count, rng).numpy() - self.window.center
        halves = np.array(self.window.sides) / 2
        return lambda count, rng: halves * rng.uniform(-1, 1, (count, len(halves)))
