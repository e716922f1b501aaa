"""The convolution approximation of the density, and the error of the periodic kernel.

These are Appendices D and C of Lavancier, Møller and Rubak.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.numerics.memory import require_memory
from torchdpp.numerics.quadrature import gauss_legendre, sphere_surface
from torchdpp.spatial.base import StationaryDPP
from torchdpp.spatial.families import MaternDPP
from torchdpp.spatial.inputs import model_window
from torchdpp.spatial.likelihood_kernel import Density
from torchdpp.spatial.likelihood_sums import Interpolation, RadialIntegral, wave
from torchdpp.windows import BoxWindow

# Closer to its limit than this, a model cannot be told from one on it.
_NEAREST = 1e-9


class Convolution:
    """Evaluates (D.1) and (D.3) at fixed differences (P, d), of which the first must be zero.

    The series of convolution powers are summed in the spectrum, to φ / (1 − φ) and −log(1 − φ). So no term is
    dropped, and a family needs no closed form for its powers.
    """

    def __init__(self, differences: Tensor, window: BoxWindow) -> None:
        self.unit = math.prod(side ** (1 / window.dim) for side in window.sides)
        self.distances = (differences / self.unit).norm(dim=1)

    def coincide(self) -> Tensor:
        return self.distances == 0

    def is_exact(self, model: StationaryDPP) -> bool:
        return False

    def __call__(self, model: StationaryDPP, level: int) -> Density:
        if model.alpha.item() > model.alpha_max.item() * (1 - _NEAREST):
            raise InputError(
                f"the convolution approximation needs alpha below alpha_max = {model.alpha_max.item():.10g}; "
                "method='periodic' allows the limit"
            )
        band = model.band_limit
        values, normalizer = self._smooth(model, level) if band is None else self._banded(model, band, level)
        return Density(values, normalizer, values.new_zeros(0, model.dim), values.new_zeros(0))

    def _smooth(self, model: StationaryDPP, level: int) -> tuple[Tensor, Tensor]:
        reach = 12 * 1.5**level
        # The frequencies below the lowest fill a ball too small to matter, even at the peak of φ / (1 − φ).
        lowest = 1e-20 ** (1 / model.dim)
        integral = RadialIntegral(self.distances, model.dim, lowest, 2 * reach / math.pi, math.sqrt(min(reach, 36)))
        density = model.spectral_density(integral.frequencies / self.unit)
        weights, logs = density / (1 - density), -(-density).log1p()
        if model._kernel_reach() is None:
            return integral(weights), integral(logs, 1)[0]
        # The spectrum of a kernel that ends rings for ever, so the first power comes from the kernel.
        first = model.kernel(self.distances * self.unit) * self.unit**model.dim
        return first + integral(weights - density), first[0] + integral(logs - density, 1)[0]

    def _banded(self, model: StationaryDPP, band: float, level: int) -> tuple[Tensor, Tensor]:
        """Gauss-Legendre in an angle whose sine is the frequency, which tames the edge of the band."""
        top = band * self.unit
        cycles = top * float(self.distances.max())
        count, spacing = math.ceil((32 + 4 * cycles) * 1.5**level), 1 / (top * 16 * 1.25**level)
        radii = math.ceil(cycles / top / spacing) + 2 * Interpolation.margin + 2
        require_memory(4 * count * radii, f"the convolution approximation of {model}")
        nodes, shares = (part.to(self.distances) for part in gauss_legendre(count))
        angles = (nodes + 1) * math.pi / 4
        frequencies = top * angles.sin()
        widths = top * angles.cos() * shares * math.pi / 2
        volumes = sphere_surface(model.dim) * frequencies ** (model.dim - 1) * widths
        density = model.spectral_density(frequencies / self.unit)
        grid = spacing * (np.arange(radii) - Interpolation.margin)
        waves = torch.from_numpy(wave(np.outer(np.abs(grid), frequencies.cpu().numpy()), model.dim)).to(density)
        table = waves @ (volumes * density / (1 - density))
        return Interpolation(self.distances / spacing + Interpolation.margin)(table), -volumes @ (-density).log1p()


def periodic_error_bound(model: MaternDPP, window: Any) -> Tensor:
    """A bound on ∫ (C₀ − C_app)², the squared error of making a Whittle-Matérn kernel periodic (Proposition C.2).

    The integral is over a box of the window's size about the origin. The paper has the unit cube. Its proof uses only
    an envelope of the kernel, which still holds when a box is mapped to the cube and α is taken over the shortest side.
    It is an equality on a line at ν = ½.
    """
    if not isinstance(model, MaternDPP):
        raise InputError(f"the error bound is known for MaternDPP only, not for {type(model).__name__}")
    box, dim, nu = model_window(model, window), model.dim, model.nu
    alpha = model.alpha / min(box.sides)
    beta = 1 / (alpha * math.sqrt(dim) * ((1 + 2 * nu).lgamma() / (2 * nu)).exp().clamp(min=1))
    constant = 4 * nu**2 if nu >= 0.5 else (4 * alpha) ** (1 - 2 * nu) * math.pi * (-2 * nu.lgamma()).exp()
    decay, rest = (-beta).exp(), -(-beta).expm1()
    if dim == 1:
        series = decay / beta + 2 * decay / rest * (decay / beta + decay / rest)
    else:
        across = 1 / beta + 2 * decay / rest * (1 / beta + 1 / rest)
        series = decay * (1 / beta + 2 / rest**2 - 0.5) * across ** (dim - 1)
    return model.intensity**2 * box.volume * dim * constant * series
