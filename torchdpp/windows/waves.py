"""Sums of waves over points, at every combination of some frequencies along each axis."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdpp.numerics.quadrature import contracted

# How many lines of the lattice a point is spread over, and the Kaiser-Bessel shape that is best for that many.
_WIDTH = 16
_SHAPE = math.pi * math.sqrt((0.75 * _WIDTH) ** 2 - 0.8)


def transformed(values: Tensor, waves: Sequence[Tensor]) -> Tensor:
    """`contracted` for real values and complex matrices, without making the values complex."""
    first = torch.tensordot(values, torch.view_as_real(waves[0]), dims=([0], [0]))
    return contracted(torch.view_as_complex(first), waves[1:])


class Waves:
    """Σ w exp(−i ω · x) over points (n, 2), to rounding.

    As in a non-uniform FFT, the points are spread onto a lattice, and the spreading is divided out of its transform.
    """

    def __init__(self, points: Tensor, frequencies: Sequence[Tensor]) -> None:
        (self._rows, self._across, first), (self._columns, self._along, second) = map(_spread, points.T, frequencies)
        self._waves = first, second

    def total(self, weights: Tensor) -> Tensor:
        """(m₁, m₂), for real weights (n,)."""
        height, width = map(len, self._waves)
        lattice, across = weights.new_zeros(height * width), self._across * weights[:, None]
        places = (self._rows[:, :1] * width + self._columns).flatten()
        for row, shares in enumerate(across.T):
            lattice.index_add_(0, places + row * width, (shares[:, None] * self._along).flatten())
        return transformed(lattice.view(height, width), self._waves)

    def along_last(self, weights: Tensor) -> Tensor:
        """(k, m₂): the sums along the second axis alone, for complex weights (n, k)."""
        spread = (self._along[:, :, None] * weights[:, None]).flatten(0, 1)
        lattice = weights.new_zeros(len(self._waves[1]), weights.shape[1]).index_add(0, self._columns.flatten(), spread)
        return lattice.mT @ self._waves[1]


def _spread(x: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each point's lines (n, width), its shares in them, and the lines' waves."""
    step = math.pi / 2 / max(float(frequencies.abs().max()), 1 / (float(x.abs().max()) or 1))
    lines = (x / step - _WIDTH / 2).ceil().long()[:, None] + torch.arange(_WIDTH, device=x.device)
    shares = torch.special.i0(_SHAPE * (1 - ((lines - x[:, None] / step) * (2 / _WIDTH)).square()).clamp_min(0).sqrt())
    root = (_SHAPE**2 - (frequencies * step * _WIDTH / 2).square()).sqrt()
    places = step * torch.arange(int(lines.min()), int(lines.max()) + 1).to(x)
    return (
        lines - lines.min(),
        shares,
        torch.exp(-1j * torch.outer(places, frequencies)) * root / (_WIDTH * root.sinh()),
    )
