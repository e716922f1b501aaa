"""The families that are defined by a spectral density. They reach the most repulsive DPPs."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchdpp.numerics.quadrature import sphere_surface
from torchdpp.numerics.special import log_gamma_ratio, scaled_bessel_j
from torchdpp.spatial.base import StationaryDPP
from torchdpp.spatial.parameters import ROUNDING


def _log_moment(dim: int, power: Tensor, nu: Tensor) -> Tensor:
    """log ∫ |x|^power exp(−|x|ᵛ) dx."""
    return math.log(sphere_surface(dim)) + ((power + dim) / nu).lgamma() - nu.log()


class _Gamma(StationaryDPP):
    """Spectral densities in proportion to |αω|^power exp(−|αω|ᵛ)."""

    @classmethod
    def _power(cls, **shape: Tensor) -> Tensor:
        return torch.zeros_like(shape["nu"])

    @classmethod
    def _log_peak(cls, dim: int, **shape: Tensor) -> Tensor:
        power, nu = cls._power(**shape), shape["nu"]
        # At a power of zero the slope is infinite; that at the rounding error stands in for it.
        return power / nu * ((power / nu).clamp(min=1e-16).log() - 1) - _log_moment(dim, power, nu)

    @classmethod
    def _log_shape(cls, x: Tensor, dim: int, **shape: Tensor) -> Tensor:
        power, nu = cls._power(**shape), shape["nu"]
        logs = torch.where(x > 0, x, 1.0).log()
        inner = power * logs - (nu * logs).clamp(max=300).exp()
        return torch.where(x > 0, inner, -math.inf if power > 0 else 0.0) - _log_moment(dim, power, nu)

    def _log_density(self, x: Tensor) -> Tensor:
        return self._log_shape(x, self.dim, **self.shape)

    def _log_square_mass(self) -> Tensor:
        power, nu = self._power(**self.shape), self.shape["nu"]
        narrowing = (2 * power + self.dim) / nu * math.log(2)
        return _log_moment(self.dim, 2 * power, nu) - narrowing - 2 * _log_moment(self.dim, power, nu)


class PowerExponentialDPP(_Gamma):
    """A spectral density in proportion to exp(−|αω|ᵛ), for any ν > 0.

    At ν = 2 it is the Gaussian model with the scale α / π. As ν grows it tends to the most repulsive DPP.
    """

    shape_names = ("nu",)

    def __init__(self, intensity: Any, alpha: Any, nu: Any, dim: int = 2) -> None:
        super().__init__(intensity, alpha, dim, nu=nu)


class GeneralizedGammaDPP(_Gamma):
    """A spectral density in proportion to |αω|^(γν − 1) exp(−|αω|ᵛ), for ν > 0 and γ ≥ 1 / ν.

    At γ = 1 / ν it is the power exponential model; above that, its peak is away from the frequency zero.
    """

    shape_names = ("nu", "gamma")

    def __init__(self, intensity: Any, alpha: Any, nu: Any, gamma: Any, dim: int = 2) -> None:
        super().__init__(intensity, alpha, dim, nu=nu, gamma=gamma)

    @classmethod
    def _floor(cls, name: str, earlier: Mapping[str, Tensor]) -> Tensor | None:
        return 1 / earlier["nu"] if name == "gamma" else None

    @classmethod
    def _power(cls, **shape: Tensor) -> Tensor:
        power = shape["gamma"] * shape["nu"] - 1
        # The density at zero jumps as the power leaves zero, so rounding must not decide it.
        return power if power > ROUNDING else power - power.detach()


class BesselDPP(StationaryDPP):
    """The kernel ρ Γ(a + 1) Jₐ(2 √a r / α) / (√a r / α)ᵃ with a = (σ + d) / 2, for σ ≥ 0. It is band-limited.

    ``BesselDPP(intensity, "max")`` is the most repulsive stationary DPP: the sinc kernel on a line, and the jinc
    kernel in the plane. As σ grows it tends to the Gaussian model.
    """

    shape_names = ("sigma",)

    def __init__(self, intensity: Any, alpha: Any, sigma: Any = 0.0, dim: int = 2) -> None:
        super().__init__(intensity, alpha, dim, sigma=sigma)

    @classmethod
    def _checked_shape(cls, given: Mapping[str, Any]) -> dict[str, Tensor]:
        return super()._checked_shape({"sigma": 0.0, **given})

    @classmethod
    def _floor(cls, name: str, earlier: Mapping[str, Tensor]) -> Tensor | None:
        return torch.zeros((), dtype=torch.float64) if name == "sigma" else None

    @classmethod
    def _log_peak(cls, dim: int, **shape: Tensor) -> Tensor:
        sigma = shape["sigma"]
        return dim / 2 * (2 * math.pi / (sigma + dim)).log() + log_gamma_ratio(sigma / 2 + 1, dim / 2)

    def _band(self) -> float:
        return math.sqrt((self.sigma.item() + self.dim) / 2) / math.pi

    def _log_density(self, x: Tensor) -> Tensor:
        sigma = self.shape["sigma"]
        share = 2 * (math.pi * x) ** 2 / (sigma + self.dim)
        inner = self._log_peak(self.dim, sigma=sigma) + sigma / 2 * (-torch.where(share < 1, share, 0.0)).log1p()
        return torch.where(share < 1, inner, -math.inf)

    def _correlation(self, x: Tensor) -> Tensor:
        order = (self.sigma + self.dim) / 2
        return scaled_bessel_j(order, 2 * order.sqrt() * x)

    def _log_square_mass(self) -> Tensor:
        sigma, half = self.shape["sigma"], self.dim / 2
        return (
            self._log_peak(self.dim, sigma=sigma)
            + log_gamma_ratio(sigma / 2 + 1, half)
            - log_gamma_ratio(sigma + 1, half)
        )
