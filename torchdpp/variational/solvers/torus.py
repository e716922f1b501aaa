"""A stationary kernel on a torus around the window: all that the Fourier bounds need but a determinant.

With periods P, the periodic kernel is Σ sₖ casₖ(x) casₖ(y), where sₖ is the spectral density at 2πk/P over the torus's
volume. The frequencies in a ball give Q. It lies below the periodic operator L + E, and ‖E‖_F is bounded here.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchdpp.kernels.function import KernelFunction
from torchdpp.kernels.transform import Extent, KernelSamples, extents
from torchdpp.measures.continuous import ContinuousMeasure
from torchdpp.numerics.bounds import Bounds
from torchdpp.numerics.linalg import EPS
from torchdpp.numerics.memory import require_memory
from torchdpp.numerics.quadrature import ball_volume, product_points

# By dimension, the fewest frequencies either way from which tr L² is summed.
_FEWEST = (512, 32, 10)
# Lets the lengthscale grow this much before the padding is too thin.
_SPARE = 1.1


class Layout(NamedTuple):
    """The torus's periods, and the radii of the ball of frequencies, in steps of 2π over the period."""

    periods: list[float]
    radii: list[float]

    def ball(self, halves: Sequence[int], device: torch.device) -> Tensor:
        """Which of the whole frequencies from −halves to halves it holds."""
        lines = [torch.arange(-half, half + 1, device=device).double() for half in halves]
        inside = product_points([line / radius for line, radius in zip(lines, self.radii, strict=True)]).norm(dim=1)
        return (inside <= 1).view([len(line) for line in lines])

    @property
    def size(self) -> int:
        return int(self.ball([int(radius) for radius in self.radii], torch.device("cpu")).sum())


class Remainder(NamedTuple):
    """What Q leaves out of L.

    Attributes:
        trace: tr R, where R = L − Q.
        most: An upper bound on tr L² − tr Q².
        least: A lower bound on tr R² / (1 + ‖R‖).
        error: How far E and rounding can move Σ λ − log(1 + λ).
        trace_error: The same for Σ λ.
    """

    trace: Tensor
    most: Tensor
    least: Tensor
    error: Tensor
    trace_error: Tensor

    def added(self, curvature: float) -> Bounds:
        """What R adds to a sum over Q's eigenvalues whose terms are λ − curvature · λ² + ⋯."""
        error, first_order = 2 * curvature * self.error, self.trace.clamp_min(0) + self.trace_error
        lower = self.trace - torch.minimum(first_order, curvature * self.most)
        return Bounds(lower - error, torch.maximum(self.trace - curvature * self.least, lower) + error)


class Torus:
    """The coefficients of the kernel and the measure, at the whole frequencies from −halves to halves."""

    def __init__(self, kernel: KernelFunction, measure: ContinuousMeasure, layout: Layout) -> None:
        self.kernel, self.measure, self.periods = kernel, measure, layout.periods
        self.halves = [max(2 * int(radius), _FEWEST[measure.dim - 1]) for radius in layout.radii]
        require_memory(96 * math.prod(2 * half + 1 for half in self.halves), "the Fourier coefficients")
        self._lines = [
            math.tau / period * torch.arange(-half, half + 1).to(kernel.origin)
            for period, half in zip(layout.periods, self.halves, strict=True)
        ]
        self._padded = [_fast_length(3 * half + 1) for half in self.halves]
        self._peak = measure.peak()
        self._extents = _extents(kernel, measure)
        self._samples, self.spectrum, squares = self._coefficients(1.0)
        self.transform, self._transform_error = measure.fourier_transform(self._lines)
        self._power = self.transform.real.square() + self.transform.imag.square()
        self.mass = self.transform[tuple(self.halves)].real
        with torch.no_grad():
            _, rough_spectrum, rough_squares = self._coefficients(1.25)
            self._drift = 2 * (self.spectrum - rough_spectrum).abs() + (-self.spectrum).clamp_min(0)
            self._unsure = 2 * ((squares - rough_squares) * self._power).sum().abs()
            # A measure has about as much power beyond the last frequency as in the last octave.
            self._far_power = 2 * self._power[self._outside(0.5)].sum()
            # If most of the kernel is still to come, its peak may be too.
            has_fallen, edge = squares.sum() > 0.9 * kernel.at_origin() ** 2, self._outside(0.9)
            self._far_square = (squares[edge] if has_fallen else squares).abs().max()
            highest = self._samples.absolute_integral() / math.prod(self.periods)
            self._far_coefficient = self.spectrum[edge].abs().max() if has_fallen else highest
        self._square_trace = (squares * self._power).sum().clamp_min(0)

    def _coefficients(self, coarseness: float) -> tuple[KernelSamples, Tensor, Tensor]:
        """Of the kernel and of its square."""
        samples = KernelSamples(self.kernel, self._extents, [float(line[-1]) for line in self._lines], coarseness)
        spectrum, squares = (samples.transform(self._lines, power) / math.prod(self.periods) for power in (1, 2))
        return samples, spectrum, squares

    def _outside(self, share: float) -> Tensor:
        """The frequencies that are beyond this share of the highest along some axis."""
        mask = torch.ones_like(self._power, dtype=torch.bool)
        mask[tuple(slice(half - int(share * half), half + int(share * half) + 1) for half in self.halves)] = False
        return mask

    @cached_property
    def _errors(self) -> tuple[Tensor, Tensor]:
        """‖E‖_F and |tr E|, from the kernel's images, from where it was cut off, and from quadrature."""
        samples, sides = self._samples, _sides(self.measure)
        pads = [period - side for period, side in zip(self.periods, sides, strict=True)]
        images = math.prod(
            2 * extent.reach // period + 1 for extent, period in zip(samples.extents, self.periods, strict=True)
        )
        overlap = torch.cat(_overlaps(samples, sides, [self.mass.new_tensor([pad]) for pad in pads])).sum()
        norm = self._peak * (images * overlap + 1e-300).sqrt()
        # A taper that starts beyond the window changes nothing in it.
        cuts = [
            math.inf if side <= start < reach else start
            for (_, reach, start), side in zip(samples.extents, sides, strict=True)
        ]
        cut = self.mass * (4 * samples.largest_beyond(cuts) + 1e-12 * self.kernel.at_origin())
        both = cut + 3 * self._transform_error * self.kernel.at_origin()
        norm = norm + (self._product_trace(drift := self._waves(self._drift), drift).clamp_min(0) + 1e-300).sqrt()
        return norm + both, self.mass * (images * samples.largest_beyond(self.periods) + self._drift.sum()) + both

    def kept(self, ball: Tensor) -> Tensor:
        """Q's coefficients, which are zero outside the ball."""
        return self.spectrum.clamp_min(0) * ball

    def remainder(self, ball: Tensor) -> Remainder:
        kept, amplitude = self.kept(ball), self.kernel.at_origin()
        rest = self.kept(~ball)
        distance, trace_error = self._errors
        trace = self.mass * amplitude
        norm = (self._square_trace + self._unsure + self._far_power * self._far_square + 1e-300).sqrt() + distance
        # The slope of λ − log(1 + λ) is at most λ, and at most √λ / 2.
        slope = torch.minimum(norm, (trace + trace_error + 1e-300).sqrt() / 2)
        rounding = EPS * (ball.sum() * (64 + 2 * norm) + 64 * trace)
        inner, outer = self._waves(kept), self._waves(rest)
        of_kept, unit = self._product_trace(inner, inner), self._peak * math.prod(self.periods)
        most = (norm.square() * (1 + 64 * EPS) - of_kept).clamp_min(0)
        # tr R² is at least that of the frequencies at hand. Where repulsion is weak, most of it lies beyond them, and
        # is better had as tr L² − tr Q² − 2 tr QR.
        at_hand = self._product_trace(outer, outer) / (1 + unit * rest.max())
        highest = torch.maximum(rest.max(), self._far_coefficient)
        mixed = self._product_trace(inner, outer) + 2 * kept.sum() * highest * self._far_power
        whole = self._square_trace * (1 - 64 * EPS) - self._unsure - 2 * norm * distance - of_kept - 2 * mixed
        least = torch.maximum(at_hand, whole / (1 + unit * highest))
        return Remainder(trace - self.mass * kept.sum(), most, least, distance * slope + rounding, trace_error)

    def _waves(self, coefficients: Tensor) -> Tensor:
        """Padded so that a product of two does not wrap onto the frequencies at hand."""
        waves: Tensor = torch.fft.rfftn(coefficients, self._padded)
        return waves

    def _product_trace(self, left: Tensor, right: Tensor) -> Tensor:
        """Σ sₖ tₗ |μ̂(k − l)|² from two `_waves`, over the differences at hand. Within a ball, those are all."""
        pairs = torch.fft.irfftn(left * right, self._padded)
        return (pairs[tuple(slice(half, 3 * half + 1) for half in self.halves)] * self._power).sum()


def _fast_length(least: int) -> int:
    """The next length with no prime factor above 5, at which an FFT is quick."""
    return next(length for length in range(least, 2 * least + 1) if 30**40 % length == 0)


def _sides(measure: ContinuousMeasure) -> Sequence[float]:
    assert measure.window is not None
    return measure.window.sides


def _extents(kernel: KernelFunction, measure: ContinuousMeasure) -> list[Extent]:
    trace = max((measure.mass * kernel.at_origin()).item(), 1.0)
    return extents(kernel, _sides(measure), max(1e-8 / trace**1.5, 1e-14))


def _overlaps(samples: KernelSamples, sides: Sequence[float], pads: Sequence[Tensor]) -> list[Tensor]:
    """For each axis and each of its pads, a bound on ∬ k(x − y + image)² dx dy over the bounding box."""
    parts = zip(samples.lines, samples.square_masses(), samples.steps, sides, pads, strict=True)
    return [
        (line.abs() + step - pad[:, None]).clamp(0, side) @ masses * math.prod(sides) / side
        for line, masses, step, side, pad in parts
    ]


@torch.no_grad()
def layout_for(kernel: KernelFunction, measure: ContinuousMeasure, gap: float, limit: int) -> tuple[Layout, float]:
    """About the fewest frequencies that meet the gap, or else the most within the limit; and their gap."""
    layout, reached = _smallest_ball(kernel, measure, gap, gap, limit)
    if reached > 4 * gap:
        # The padding need be no better than the rest.
        layout, reached = min(
            (layout, reached), _smallest_ball(kernel, measure, gap, reached, limit), key=lambda x: x[1]
        )
    return layout, reached


@torch.no_grad()
def layout_at(kernel: KernelFunction, measure: ContinuousMeasure, cutoff: float, gap: float, limit: int) -> Layout:
    """With no search: a torus that is padded for the gap, and the frequencies up to ``cutoff`` within the limit."""
    periods, units = _periods(kernel, measure, gap / 8)
    cutoff = min(cutoff, _highest_cutoff(periods, units, limit))
    return Layout(periods, [cutoff * unit for unit in units])


def _highest_cutoff(periods: list[float], units: list[float], limit: int) -> float:
    cutoff = min((limit / math.prod(units) / ball_volume(len(units))) ** (1 / len(units)), limit / 2 / max(units))
    while Layout(periods, [cutoff * unit for unit in units]).size > limit:
        cutoff *= 0.98
    return cutoff


def _smallest_ball(
    kernel: KernelFunction, measure: ContinuousMeasure, gap: float, wrapping: float, limit: int
) -> tuple[Layout, float]:
    periods, units = _periods(kernel, measure, wrapping / 8)

    def layout(cutoff: float) -> Layout:
        return Layout(periods, [cutoff * unit for unit in units])

    def tried(cutoff: float, torus: Torus | None = None) -> tuple[float, float, Torus]:
        """The gap, and the part of it that more frequencies do not narrow."""
        torus = torus or Torus(kernel, measure, layout(cutoff))
        remainder = torus.remainder(layout(cutoff).ball(torus.halves, kernel.origin.device))
        return float(remainder.added(0.5).gap), float(2 * remainder.error), torus

    most = _highest_cutoff(periods, units, limit)
    low, high = 0.0, min(4.0, most)
    reached, floor, torus = tried(high)
    while reached > max(gap, 1.5 * floor) and high < most:
        low, high = high, min(1.4 * high, most)
        reached, floor, torus = tried(high)
    gap = max(gap, 1.5 * floor)
    while reached <= gap and high - low > 0.03 * high and layout(high).size > 32:
        # A torus of its own would sum tr L² from fewer frequencies, and be a little less sure of it.
        if (found := tried(middle := (low + high) / 2, torus)[0]) <= 0.9 * gap:
            high, reached = middle, found
        else:
            low = middle
    return layout(high), reached


def _periods(kernel: KernelFunction, measure: ContinuousMeasure, gap: float) -> tuple[list[float], list[float]]:
    """The shortest for which wrapping adds about this much to the gap, and the radii at a cutoff of one.

    A cutoff is an angular frequency, in radians to a correlation length.
    """
    own = _extents(kernel, measure)
    sides, peak, trace = _sides(measure), measure.peak(), measure.total() * kernel.at_origin()
    samples = KernelSamples(kernel, own, [1 / extent.length for extent in own])
    norm = (peak * measure.total() * samples.square_masses()[0].sum()).sqrt()
    # The norm is a factor on E in the second-order bound, which is of no use once it is as large as this.
    allowed = gap / 3 / torch.minimum(norm, 2 * trace.sqrt()) / peak
    pads = [
        torch.linspace(0, extent.reach + 2 * step, 256).to(peak)
        for extent, step in zip(samples.extents, samples.steps, strict=True)
    ]
    enough = [overlap * 4 * len(sides) <= allowed.square() for overlap in _overlaps(samples, sides, pads)]
    periods = [
        side + min(_SPARE * float(pad[fits].min() if fits.any() else pad[-1]), float(pad[-1]))
        for side, pad, fits in zip(sides, pads, enough, strict=True)
    ]
    return periods, [period / extent.length / math.tau for period, extent in zip(periods, own, strict=True)]
