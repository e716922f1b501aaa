"""A Gaussian random walk that is tuned during the warm-up and then held fixed.

Tuning sees only positions and whether each step was accepted. The acceptance probability itself is known only
within bounds, and would make the chain depend on how far they happened to be tightened.
"""

import math
from typing import NamedTuple

import numpy as np

TARGET_RATE = 0.25
# Shares of the warm-up at which the first two stages end.
_SCALES_UNTIL, _COVARIANCE_UNTIL = 0.15, 0.6


class Proposal(NamedTuple):
    """Steps of ``exp(log_size) · factor @ noise``. The warm-up has three stages.

    1. One coordinate moves at a time, and its step grows or shrinks by large factors. This finds scales that
       differ by orders of magnitude, and carries the chain to the posterior's bulk.
    2. The factor follows the covariance of recent positions (Haario, Saksman and Tamminen, 2001), and the size
       follows the acceptance rate.
    3. Only the size is tuned, ever more gently.
    """

    factor: np.ndarray
    mean: np.ndarray
    log_size: float = 0.0

    def move(self, noise: np.ndarray, step: int, warmup: int) -> np.ndarray:
        if step < int(_SCALES_UNTIL * warmup):
            axis = step % len(noise)
            return self.factor[:, axis] * noise[axis]
        return math.exp(self.log_size) * (self.factor @ noise)

    def tuned(self, position: np.ndarray, accepted: bool, step: int, warmup: int) -> "Proposal":
        """The proposal after a step of the warm-up that ended at ``position``."""
        first, second, dim = int(_SCALES_UNTIL * warmup), int(_COVARIANCE_UNTIL * warmup), len(position)
        if step < first:
            factor, axis = self.factor.copy(), step % dim
            # A slope accepts half of all small steps, so aiming lower makes them grow there.
            gain = 2.5 if step < 2 * first // 3 else 0.8
            factor[axis, axis] *= math.exp(gain * (accepted - 0.35))
            # At that rate, a step is about three of the posterior's deviations.
            return Proposal(factor / 3 if step == first - 1 else factor, position, math.log(2.38 / math.sqrt(dim)))
        if step >= second:
            return self._replace(log_size=self.log_size + 4 / (step - second + 30) * (accepted - TARGET_RATE))
        # Weights that grow with the step forget the way in; the offset makes the scales count as earlier draws.
        weight, offset = 2 / (step - first + 20 * dim + 20), position - self.mean
        rows = np.vstack([self.factor.T, math.sqrt(weight) * offset])
        # The triangle of a QR factorization updates the covariance without squaring its condition number.
        triangle = np.asarray(np.linalg.qr(math.sqrt(1 - weight) * rows, mode="r"))
        factor = triangle.T * np.copysign(1, triangle.diagonal())
        return Proposal(factor, self.mean + weight * offset, self.log_size + 0.15 * (accepted - TARGET_RATE))
