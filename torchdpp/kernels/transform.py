"""A stationary kernel's spectral density, by quadrature, so that no kernel needs a formula of its own.

The rule is the midpoint rule after a change of variables that crowds the nodes near zero, where a rough kernel has its
cusp. A tail that is too heavy to wait for is tapered off, beyond the differences that matter.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdpp.kernels.function import KernelFunction
from torchdpp.numerics.memory import require_memory
from torchdpp.numerics.quadrature import contracted, product_points, product_values

# Nodes to a correlation length, and how many of them the crowding takes.
_PER_LENGTH, _CROWDED = 3.5, 7
# The width of the taper, in correlation lengths. A narrower one would make the spectral density negative.
_TAPER = 16
# Along half an axis, by dimension.
_MOST_NODES = (2**16, 600, 72)


class Extent(NamedTuple):
    """Along one axis: the correlation length, how far out the kernel is sampled, and where its taper starts."""

    length: float
    reach: float
    taper: float


@torch.no_grad()
def extents(kernel: KernelFunction, sides: Sequence[float], negligible: float) -> list[Extent]:
    """Where the kernel has fallen for good to the share ``negligible``; differences beyond ``sides`` do not matter."""
    found = []
    for axis, side in enumerate(sides):
        length, line = kernel.correlation_length(axis, 64 * side), kernel.along(axis)
        longest = side + _TAPER * length
        # Even steps too, since a periodic factor may bring the kernel back in narrow peaks.
        shares = torch.cat([2 ** -torch.arange(0, 24, 1 / 8), torch.linspace(0, 1, 1024)]).to(kernel.origin)
        values = line(shares.new_zeros(1, 1), longest * shares[:, None])[0].abs()
        reach = 1.1 * longest * float(shares[values >= negligible * values.max()].max())
        # Its axes do not show how far a kernel of unknown kind reaches along a diagonal.
        reach *= 1 if kernel.shift_invariant else 2
        found.append(Extent(length, reach, reach) if reach <= longest else Extent(length, longest, side))
    return found


class KernelSamples:
    """The tapered kernel on a product rule about zero.

    Args:
        extents: One for each axis.
        frequencies: The highest angular frequency that will be asked for along each axis.
        coarseness: A factor on the nodes' spacing, for an estimate of the error.

    Attributes:
        lines, weights, steps: Along each axis, the nodes' offsets, their weights, and their widest spacing.
        values: The tapered kernel there.
        peaks: Along each axis, the largest size of the kernel itself over the other axes.
        extents: Those given, cut short where the nodes would be too many.
    """

    def __init__(
        self, kernel: KernelFunction, extents: Sequence[Extent], frequencies: Sequence[float], coarseness: float = 1.0
    ) -> None:
        # GPyTorch's own stationary kernels are even along each axis, so one orthant holds all of them.
        self._is_even = kernel.shift_invariant
        self.lines: list[Tensor] = []
        self.weights: list[Tensor] = []
        self.steps: list[float] = []
        self.extents: list[Extent] = []
        tapers = []
        for (length, reach, start), frequency in zip(extents, frequencies, strict=True):
            step = min(length / _PER_LENGTH, math.pi / frequency)
            if reach > (most := step * _MOST_NODES[kernel.dim - 1]):
                reach, start = most, most / 2
            step *= coarseness
            count = math.ceil(reach / step) + _CROWDED
            nodes = torch.arange(0 if self._is_even else -count, count).to(kernel.origin) + 0.5
            bend = torch.tanh(nodes / _CROWDED)
            self.lines.append(line := step * (nodes - _CROWDED * bend))
            self.weights.append(step * bend.square() * (1 + self._is_even))
            self.steps.append(step)
            self.extents.append(Extent(length, reach, start))
            progress = (line.abs() - start) / (reach - start) if start < reach else torch.zeros_like(line)
            tapers.append(torch.erfc(10 * progress - 5) / 2 if start < reach else 1 - progress)
        shape = [len(line) for line in self.lines]
        require_memory(32 * math.prod(shape), "the kernel's Fourier transform")
        values = kernel(kernel.origin.new_zeros(1, kernel.dim), product_points(self.lines)).view(shape)
        self.peaks = [_along(values.detach().abs(), axis).amax(dim=1) for axis in range(kernel.dim)]
        self.values = values * product_values(tapers).view(shape)

    def transform(self, frequencies: Sequence[Tensor], power: int = 1) -> Tensor:
        """∫ k(h)ᵖ cos(ω · h) dh, on the product of one list of angular frequencies for each axis."""
        phases = [torch.outer(line, own) for line, own in zip(self.lines, frequencies, strict=True)]
        waves = [phase.cos() if self._is_even else torch.exp(1j * phase) for phase in phases]
        matrices = [weights[:, None] * wave for weights, wave in zip(self.weights, waves, strict=True)]
        return contracted(self.values.pow(power).to(matrices[0].dtype), matrices).real

    def absolute_integral(self) -> Tensor:
        """∫ |k(h)| dh, which no value of the spectral density exceeds."""
        return self.values.abs().flatten() @ product_values(self.weights)

    def square_masses(self) -> list[Tensor]:
        """Along each axis, each node's share of ∫ k(h)² dh."""
        masses = self.values.square() * product_values(self.weights).view(self.values.shape)
        return [_along(masses, axis).sum(dim=1) for axis in range(masses.ndim)]

    def largest_beyond(self, distances: Sequence[float]) -> float:
        """The kernel's largest size among the nodes that are about this far out along some axis, or further."""
        parts = zip(self.lines, self.peaks, self.steps, distances, strict=True)
        return max(float((peaks * (line.abs() >= distance - step)).max()) for line, peaks, step, distance in parts)


def _along(values: Tensor, axis: int) -> Tensor:
    return values.movedim(axis, 0).reshape(values.shape[axis], -1)


@torch.no_grad()
def is_stationary(kernel: KernelFunction, offsets: Tensor) -> bool:
    """Whether a kernel of unknown class depends on differences alone, as tried on these offsets (n, d)."""
    # Steps of every size, since at a long one any kernel may be zero.
    steps = offsets.flip(0) * 0.7 ** torch.arange(len(offsets)).to(offsets)[:, None]
    there, here = kernel(offsets, offsets + steps).diagonal(), kernel(torch.zeros_like(offsets[:1]), steps)[0]
    return bool((there - here).abs().max() <= 1e-7 * here.abs().max())


@torch.no_grad()
def dies_away(kernel: KernelFunction, sides: Sequence[float]) -> bool:
    """A kernel that does not, such as a periodic one, has no spectral density."""
    for axis, side in enumerate(sides):
        distances = kernel.correlation_length(axis, 64 * side) * 1e3 * torch.linspace(1, 2.1, 61).to(kernel.origin)
        if kernel.along(axis)(distances[:1, None] * 0, distances[:, None]).abs().max() > 0.02 * kernel.at_origin():
            return False
    return True
