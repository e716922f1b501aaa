"""The families that are defined by a kernel, in Section 5.2 of Lavancier, Møller and Rubak."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdpp.numerics.quadrature import ball_volume
from torchdpp.numerics.special import log_gamma_ratio, log_scaled_bessel_k, scaled_bessel_j
from torchdpp.spatial.base import StationaryDPP

_LOG_PI = math.log(math.pi)


def _constant(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64)


class GaussianDPP(StationaryDPP):
    """The kernel ρ exp(−(r / α)²).

    Args:
        intensity: ρ, the mean number of points in a unit of volume.
        alpha: The scale, or ``"max"`` for the largest at which the process exists.
        dim: 1, 2 or 3.
    """

    def __init__(self, intensity: Any, alpha: Any, dim: int = 2) -> None:
        super().__init__(intensity, alpha, dim)

    @classmethod
    def _log_peak(cls, dim: int, **shape: Tensor) -> Tensor:
        return _constant(dim / 2 * _LOG_PI)

    def _log_density(self, x: Tensor) -> Tensor:
        return self.dim / 2 * _LOG_PI - (math.pi * x) ** 2

    def _correlation(self, x: Tensor) -> Tensor:
        return (-(x**2)).exp()

    def _log_square_mass(self) -> Tensor:
        return _constant(self.dim / 2 * math.log(math.pi / 2))

    def _unit_k(self, x: Tensor) -> Tensor:
        if self.dim != 2:
            return super()._unit_k(x)
        return math.pi * (x**2 + (-2 * x**2).expm1() / 2)


class _WithNu(StationaryDPP):
    shape_names = ("nu",)

    def __init__(self, intensity: Any, alpha: Any, nu: Any, dim: int = 2) -> None:
        super().__init__(intensity, alpha, dim, nu=nu)


class MaternDPP(_WithNu):
    """The Whittle-Matérn kernel ρ 2¹⁻ᵛ (r / α)ᵛ Kᵥ(r / α) / Γ(ν), for any ν > 0. At ν = ½ it is ρ exp(−r / α)."""

    @classmethod
    def _log_peak(cls, dim: int, **shape: Tensor) -> Tensor:
        return log_gamma_ratio(shape["nu"], dim / 2) + dim / 2 * math.log(4 * math.pi)

    def _log_density(self, x: Tensor) -> Tensor:
        nu = self.nu
        return self._log_peak(self.dim, nu=nu) - (nu + self.dim / 2) * ((2 * math.pi * x) ** 2).log1p()

    def _correlation(self, x: Tensor) -> Tensor:
        return log_scaled_bessel_k(self.nu, x).exp()

    def _log_square_mass(self) -> Tensor:
        return 2 * self._log_peak(self.dim, nu=self.nu) - self._log_peak(self.dim, nu=2 * self.nu + self.dim / 2)


class CauchyDPP(_WithNu):
    """The generalized Cauchy kernel ρ / (1 + (r / α)²)^(ν + d/2), for any ν > 0."""

    @classmethod
    def _log_peak(cls, dim: int, **shape: Tensor) -> Tensor:
        return dim / 2 * _LOG_PI - log_gamma_ratio(shape["nu"], dim / 2)

    def _log_density(self, x: Tensor) -> Tensor:
        nu = self.nu
        return self._log_peak(self.dim, nu=nu) + log_scaled_bessel_k(nu, 2 * math.pi * x)

    def _correlation(self, x: Tensor) -> Tensor:
        return (-(self.shape["nu"] + self.dim / 2) * (x**2).log1p()).exp()

    def _log_square_mass(self) -> Tensor:
        return self._log_peak(self.dim, nu=2 * self.nu + self.dim / 2)

    def _unit_k(self, x: Tensor) -> Tensor:
        if self.dim != 2:
            return super()._unit_k(x)
        power = 2 * self.shape["nu"] + 1
        return math.pi * (x**2 + (-power * (x**2).log1p()).expm1() / power)


class CircularDPP(StationaryDPP):
    """ρ times the share by which two balls of diameter α overlap at a distance r, so zero beyond α.

    This is the circular kernel in the plane, the triangular one on a line and the spherical one in space.
    """

    def __init__(self, intensity: Any, alpha: Any, dim: int = 2) -> None:
        super().__init__(intensity, alpha, dim)

    @classmethod
    def _log_peak(cls, dim: int, **shape: Tensor) -> Tensor:
        return _constant(math.log(ball_volume(dim) / 2**dim))

    def _log_density(self, x: Tensor) -> Tensor:
        ball = scaled_bessel_j(_constant(self.dim / 2), math.pi * x)
        return self._log_peak(self.dim) + 2 * ball.abs().clamp(min=1e-300).log()

    def _correlation(self, x: Tensor) -> Tensor:
        t = torch.where(x < 1, x, 0.0)
        if self.dim == 2:
            overlap = 2 / math.pi * (t.acos() - t * (1 - t**2).sqrt())
        else:
            overlap = 1 - t if self.dim == 1 else (1 - t) ** 2 * (1 + t / 2)
        return torch.where(x < 1, overlap, 0.0)

    def _kernel_reach(self) -> float:
        return self.alpha.item()

    def _log_square_mass(self) -> Tensor:
        return _constant(math.log((2 / 3, math.pi / 4 - 4 / (3 * math.pi), 17 * math.pi / 315)[self.dim - 1]))
