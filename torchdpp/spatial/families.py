"""The families of Section 5.2 of Lavancier, Møller and Rubak: four defined by a kernel, three by a spectral density."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.numerics.devices import device_entry
from torchdpp.numerics.quadrature import ball_volume, sphere_surface
from torchdpp.numerics.special import log_gamma_ratio, log_scaled_bessel_k, scaled_bessel_j
from torchdpp.spatial.model import StationaryDPP
from torchdpp.spatial.spectral import ROUNDING
from torchdpp.windows import BoxWindow, WindowLike

_LOG_PI = math.log(math.pi)


def _constant(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64)


class GaussianDPP(StationaryDPP):
    """The stationary DPP with the Gaussian kernel C(r) = ρ exp(−(r / α)²).

    It has no shape parameter, and is the usual first choice. In the plane, α can be at most 1 / √(πρ).

    Args:
        intensity: ρ, the mean number of points in a unit of volume.
        alpha: α, the scale in the coordinates' units; or "max" for its limit.
        dim: d, the dimension of space: 1, 2 or 3.

    Raises:
        InputError: A parameter is out of its range, or α is above its limit.

    Examples:
        >>> round(td.spatial.GaussianDPP(intensity=100, alpha="max").alpha.item(), 4)
        0.0564
    """

    def __init__(self, intensity: float | Tensor, alpha: float | Tensor | Literal["max"], dim: int = 2) -> None:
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

    def __init__(
        self, intensity: float | Tensor, alpha: float | Tensor | Literal["max"], nu: float | Tensor, dim: int = 2
    ) -> None:
        super().__init__(intensity, alpha, dim, nu=nu)


class MaternDPP(_WithNu):
    """The stationary DPP with the Whittle-Matérn kernel C(r) = ρ 2¹⁻ᵛ (r / α)ᵛ Kᵥ(r / α) / Γ(ν).

    Kᵥ is the modified Bessel function of the second kind. At ν = ½ the kernel is ρ exp(−r / α), and as ν grows its
    shape tends to the Gaussian one. In the plane, α can be at most 1 / √(4πνρ).

    Args:
        intensity: ρ, the mean number of points in a unit of volume.
        alpha: α, the scale in the coordinates' units; or "max" for its limit.
        nu: ν > 0, the smoothness. A smaller ν allows more pairs of points that are very close.
        dim: d, the dimension of space: 1, 2 or 3.

    Raises:
        InputError: A parameter is out of its range, or α is above its limit.

    Examples:
        >>> round(td.spatial.MaternDPP(intensity=100, alpha="max", nu=1).alpha.item(), 4)
        0.0282
    """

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
    """The stationary DPP with the generalized Cauchy kernel C(r) = ρ / (1 + (r / α)²)^(ν + d/2).

    Its repulsion fades slowly, as a power of the distance. In the plane, α can be at most √(ν / (πρ)).

    Args:
        intensity: ρ, the mean number of points in a unit of volume.
        alpha: α, the scale in the coordinates' units; or "max" for its limit.
        nu: ν > 0. A smaller ν gives the kernel a longer tail. As ν grows, the kernel's shape tends to the Gaussian one.
        dim: d, the dimension of space: 1, 2 or 3.

    Raises:
        InputError: A parameter is out of its range, or α is above its limit.

    Examples:
        >>> round(td.spatial.CauchyDPP(intensity=100, alpha="max", nu=2).alpha.item(), 4)
        0.0798
    """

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
    """The stationary DPP whose points do not interact at all beyond the distance α.

    C(r) is ρ times the share by which two balls of diameter α overlap when their centers are r apart. That is the
    circular kernel in the plane, the triangular one on a line and the spherical one in space. Lavancier, Møller and
    Rubak write δ for this α. In the plane, α can be at most 2 / √(πρ).

    Args:
        intensity: ρ, the mean number of points in a unit of volume.
        alpha: α, the scale in the coordinates' units; or "max" for its limit.
        dim: d, the dimension of space: 1, 2 or 3.

    Raises:
        InputError: A parameter is out of its range, or α is above its limit.

    Examples:
        >>> td.spatial.CircularDPP(intensity=100, alpha=0.1).pair_correlation([0, 0.1]).tolist()
        [0.0, 1.0]
    """

    def __init__(self, intensity: float | Tensor, alpha: float | Tensor | Literal["max"], dim: int = 2) -> None:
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

    def _support_radius(self) -> float:
        return self.alpha.item()

    def _log_square_mass(self) -> Tensor:
        return _constant(math.log((2 / 3, math.pi / 4 - 4 / (3 * math.pi), 17 * math.pi / 315)[self.dim - 1]))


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


class PowerExponentialDPP(_Gamma, _WithNu):
    """The stationary DPP whose spectral density at the frequency ω is proportional to exp(−|αω|ᵛ).

    At ν = 2 it is the Gaussian model with the scale α / π. As ν grows, the model at the limit of α tends to the most
    repulsive DPP. In the plane, α can be at most √(π Γ(2/ν + 1) / ρ).

    Args:
        intensity: ρ, the mean number of points in a unit of volume.
        alpha: α, the scale in the coordinates' units; or "max" for its limit.
        nu: ν > 0, the power. The kernel is computed numerically, which needs ν ≥ 0.03.
        dim: d, the dimension of space: 1, 2 or 3.

    Raises:
        InputError: A parameter is out of its range, or α is above its limit.

    Examples:
        >>> round(td.spatial.PowerExponentialDPP(intensity=100, alpha="max", nu=2).alpha.item(), 4)
        0.1772
    """


class GeneralizedGammaDPP(_Gamma):
    """The stationary DPP whose spectral density at the frequency ω is proportional to |αω|^(γν − 1) exp(−|αω|ᵛ).

    At γ = 1 / ν it is the power exponential model. For a larger γ, the spectral density peaks away from the frequency
    zero. In the plane, α² can be at most 2π Γ(γ + 1/ν) (e / c)ᶜ / (νρ), where c = γ − 1/ν. That limit is
    equation (5.34) of Lavancier, Møller and Rubak.

    Args:
        intensity: ρ, the mean number of points in a unit of volume.
        alpha: α, the scale in the coordinates' units; or "max" for its limit.
        nu: ν > 0, the power. The kernel is computed numerically, which needs ν ≥ 0.03.
        gamma: γ ≥ 1 / ν, which moves the peak.
        dim: d, the dimension of space: 1, 2 or 3.

    Raises:
        InputError: A parameter is out of its range, or α is above its limit.

    Examples:
        >>> round(td.spatial.GeneralizedGammaDPP(intensity=100, alpha="max", nu=2, gamma=1).alpha.item(), 4)
        0.2548
    """

    shape_names = ("nu", "gamma")

    def __init__(
        self,
        intensity: float | Tensor,
        alpha: float | Tensor | Literal["max"],
        nu: float | Tensor,
        gamma: float | Tensor,
        dim: int = 2,
    ) -> None:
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
    """The stationary DPP with the kernel C(r) = ρ Γ(a + 1) Jₐ(2 √a r / α) / (√a r / α)ᵃ, where a = (σ + d) / 2.

    Jₐ is the Bessel function of the first kind. The spectral density at the frequency ω is proportional to
    (1 − 2π²α²ω² / (σ + d))^(σ/2) up to the root of the bracket, and is zero beyond it. In the plane, α can be at most
    1 / √(πρ).

    `BesselDPP(intensity, "max")` is the most repulsive stationary DPP. Its kernel is known as the sinc kernel on a
    line, and as the jinc kernel in the plane.

    Args:
        intensity: ρ, the mean number of points in a unit of volume.
        alpha: α, the scale in the coordinates' units; or "max" for its limit.
        sigma: σ ≥ 0. The default, 0, repels most. As σ grows, the model tends to the Gaussian one.
        dim: d, the dimension of space: 1, 2 or 3.

    Raises:
        InputError: A parameter is out of its range, or α is above its limit.

    Examples:
        >>> round(td.spatial.BesselDPP(intensity=100, alpha="max").repulsiveness().item(), 6)
        1.0
    """

    shape_names = ("sigma",)

    def __init__(
        self,
        intensity: float | Tensor,
        alpha: float | Tensor | Literal["max"],
        sigma: float | Tensor = 0.0,
        dim: int = 2,
    ) -> None:
        super().__init__(intensity, alpha, dim, sigma=sigma)

    @classmethod
    def _checked_shape(cls, given: Mapping[str, Any]) -> dict[str, Tensor]:
        return super()._checked_shape({"sigma": 0.0, **given})

    @classmethod
    def _floor(cls, name: str, earlier: Mapping[str, Tensor]) -> Tensor | None:
        return _constant(0.0) if name == "sigma" else None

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
        ratio = log_gamma_ratio(sigma / 2 + 1, half) - log_gamma_ratio(sigma + 1, half)
        return self._log_peak(self.dim, sigma=sigma) + ratio


# The names under which saved files and configs know the built-in families.
FAMILIES: dict[str, type[StationaryDPP]] = {
    "gaussian": GaussianDPP,
    "matern": MaternDPP,
    "cauchy": CauchyDPP,
    "circular": CircularDPP,
    "power_exponential": PowerExponentialDPP,
    "generalized_gamma": GeneralizedGammaDPP,
    "bessel": BesselDPP,
}


def name_of(family: type[StationaryDPP]) -> str | None:
    """None for any other class, a subclass of one of these included."""
    return next((name for name, known in FAMILIES.items() if known is family), None)


@device_entry
def periodic_error_bound(model: MaternDPP, window: WindowLike | None) -> Tensor:
    """A bound on the error of making a Whittle-Matérn kernel periodic, as the periodic likelihood does.

    The error is the integral of the squared difference between the two kernels, over a box of the window's size about
    the origin. The bound is Proposition C.2 of Lavancier, Møller and Rubak. It is an equality on a line at ν = ½.

    Args:
        model: A `MaternDPP`.
        window: A box. None stands for the window that the model was fitted in.

    Returns:
        A scalar, with gradients.

    Raises:
        InputError: The model is of another family, or the window is not a box of the model's dimension.

    Examples:
        >>> model = td.spatial.MaternDPP(100, 0.02, nu=0.5)
        >>> td.spatial.periodic_error_bound(model, [(0, 1), (0, 1)]).item() < 1e-9
        True
    """
    if not isinstance(model, MaternDPP):
        raise InputError(f"the error bound is known for MaternDPP only, not for {type(model).__name__}")
    box, dim, nu = BoxWindow(model.checked_window(window)), model.dim, model.nu
    # The paper has the unit cube. Its proof uses only an envelope of the kernel, which still holds when a box is mapped
    # to the cube and α is taken over the shortest side.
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
