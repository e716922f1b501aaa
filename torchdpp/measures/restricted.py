"""A measure's density on a part of its window."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor, nn

from torchdpp.measures.continuous import ContinuousMeasure
from torchdpp.measures.uniform import UniformMeasure
from torchdpp.windows import Window


class RestrictedMeasure(UniformMeasure):
    """A view that follows the parameters of ``whole``. If that is uniform, so is this, with all its closed forms."""

    def __init__(self, whole: ContinuousMeasure, window: Window) -> None:
        nn.Module.__init__(self)
        self.whole, self.window = whole, window
        self._log_share = 0.0 if whole.window is None else math.log(window.volume / whole.window.volume)

    @property
    def log_mass(self) -> Tensor:  # type: ignore[override]
        return self.whole.log_mass.double() + self._log_share

    @property
    def _has_own_log_density(self) -> bool:
        return self.whole.window is None or self.whole.has_own_density

    def log_density(self, points: Tensor) -> Tensor:
        return self.whole.log_density(points)

    def total(self, fineness: float = 1.0) -> Tensor:
        return self.fourier_transform([self.center.new_zeros(1)] * self.dim)[0].real.sum()

    def jumps(self) -> list[Sequence[np.ndarray]]:
        return self.whole.jumps()

    def peak(self) -> Tensor:
        return super().peak() if self.whole.window is None else self.whole.peak()

    def fourier_transform(self, frequencies: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        if self.has_own_density:
            return self.whole.transform_on(self.window, frequencies)
        return super().fourier_transform(frequencies)
