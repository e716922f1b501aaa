"""How large a torus must be to stand in for space.

By Poisson's summation formula, the intensity on a torus is the kernel summed over a point's images. Across a thin
window they crowd together, and the window's own torus would hold many times too many points.
"""

import math
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchdpp.sampling.fourier_spectrum import RadialTable, probabilities

if TYPE_CHECKING:
    from torchdpp.spatial.base import StationaryDPP

# An axis is short below this many waves of the spectrum's half-width.
_WAVES = 3.0
# The share by which the images along one axis may change the intensity, and that for the whole torus.
_AXIS_SHARE = 0.005
_TORUS_SHARE = 0.01
_IMAGES = 16
# By dimension: an axis this many times the shortest is as good as endless, when the intensity is checked.
_ENDLESS = {1: 1, 2: 256, 3: 8}
# By dimension: the check looks no further than this many waves. A band that is wider holds its share to 1%.
_MOST_WAVES = {1: 200, 2: 40, 3: 12}


def torus_periods(model: "StationaryDPP", table: RadialTable, sides: np.ndarray, border: bool) -> np.ndarray:
    """The window's sides, or twice them for the border method, with the short ones lengthened."""
    long_enough = _WAVES / table.half_width()
    if sides.min() >= long_enough and not border:
        return sides
    periods = np.maximum(sides, _clear_of_images(model, long_enough, sides.min())) + (sides if border else 0)
    # Images of a kernel that rings, or has a long faint tail, still add up.
    while True:
        checked = np.minimum(periods, _ENDLESS[len(periods)] * periods.min())
        error = abs(_intensity_error(table, checked))
        if error <= _TORUS_SHARE + table.mismatch:
            return periods
        periods = np.maximum(periods, periods.min() * (1 + error / 2) ** (1 / len(periods)))


def _clear_of_images(model: "StationaryDPP", longest: float, side: float) -> float:
    """The period, from ``side`` to ``longest``, above which the nearest images along an axis are faint."""
    multiples = torch.arange(1, _IMAGES + 1, dtype=torch.float64, device=model.intensity.device)
    passed = longest
    while passed > side:
        periods = np.maximum(passed * 2.0 ** (-np.arange(1, 17) / 8), side)
        images = model.kernel(multiples.new_tensor(periods)[:, None] * multiples)
        for period, share in zip(periods, (2 * images.sum(dim=1) / model.intensity).tolist(), strict=True):
            if abs(share) > _AXIS_SHARE:
                return passed
            passed = float(period)
    return passed


def _intensity_error(table: RadialTable, periods: np.ndarray) -> float:
    """The relative excess of the sum of φ on the torus over its integral, capped at a million.

    Both are faded out at high frequencies, whose part of the kernel is too short to reach an image.
    """
    shortest = float(periods.min())
    # Frequencies here are in waves across the shortest period.
    middle = 5 + min(2 * table.half_width() * shortest, _MOST_WAVES[len(periods)])

    def fade(waves: np.ndarray) -> np.ndarray:
        return torch.from_numpy(waves - middle).erfc().numpy() / 2

    axes = [np.arange(math.ceil((middle + 4) * ratio)) / ratio for ratio in periods / shortest]
    waves = reduce(np.hypot.outer, axes)
    copies = reduce(np.multiply.outer, [1 + np.sign(axis) for axis in axes])
    total = float((copies * fade(waves) * probabilities(table.density, waves / shortest)).sum())
    expected = table.intensity * math.prod(periods.tolist())
    if total >= 1e6 * expected:
        return 1e6 if total else 0.0
    return total / expected - float(table.masses @ fade(table.nodes * shortest))
