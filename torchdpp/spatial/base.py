"""What every stationary, isotropic DPP has."""

import math
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.numerics.inputs import as_real, positive_number
from torchdpp.spatial.parameters import ROUNDING, Parameterized

if TYPE_CHECKING:
    from torchdpp.spatial.result import SpatialFit


def ball_volume(dim: int) -> float:
    """The volume of the ball of radius one."""
    return (2.0, math.pi, 4 * math.pi / 3)[dim - 1]


class StationaryDPP(Parameterized):
    """A DPP with the kernel ρ R(|x − y| / α) and the spectral density ρ αᵈ f(α |ω|)."""

    has_closed_kernel: ClassVar[bool] = False

    def _log_density(self, x: Tensor) -> Tensor:
        """log f, for f that integrates to one."""
        raise NotImplementedError

    def _correlation(self, x: Tensor) -> Tensor:
        """R, the Fourier transform of f."""
        from torchdpp.spatial import radial

        return radial.hankel(self._log_density, x, self.dim, self._band())

    def _band(self) -> float | None:
        return None

    def _log_square_mass(self) -> Tensor:
        """log ∫ f²."""
        raise NotImplementedError

    def _unit_k(self, x: Tensor) -> Tensor:
        from torchdpp.spatial import radial

        return radial.ball_integral(lambda t: 1 - self._correlation(t) ** 2, x, self.dim)

    def _radii(self, value: Any, name: str) -> Tensor:
        radii = as_real(value, name)
        if (radii < 0).any():
            raise InputError(f"{name} is a length and cannot be negative, but has {radii.min().item():g}")
        return radii

    @property
    def band_limit(self) -> float | None:
        """The frequency beyond which the spectral density is zero, or None if there is none."""
        band = self._band()
        return None if band is None else band / self.alpha.item()

    def spectral_density(self, frequency: Any) -> Tensor:
        """φ, within [0, 1], at frequencies of these lengths, in cycles for each unit of distance."""
        alpha = self.alpha
        log_unit = self._log_density(self._radii(frequency, "frequency") * alpha)
        density = (self.intensity.log() + self.dim * alpha.log() + log_unit).exp()
        if (density > 1).any():
            if density.max() > 1 + 4 * ROUNDING:
                self._checked(self.parameter_values())
            density = density - (density.detach() - 1).clamp(min=0)
        return density

    def kernel(self, r: Any) -> Tensor:
        """The kernel C₀ at these distances. It is the intensity at zero."""
        return self.intensity * self._correlation(self._radii(r, "r") / self.alpha)

    def pair_correlation(self, r: Any) -> Tensor:
        """g = 1 − (C₀ / ρ)² at these distances."""
        return 1 - self._correlation(self._radii(r, "r") / self.alpha) ** 2

    def k_function(self, r: Any) -> Tensor:
        """Ripley's K: the integral of g over the balls of these radii."""
        alpha = self.alpha
        return alpha**self.dim * self._unit_k(self._radii(r, "r") / alpha)

    def range(self, level: float = 0.99) -> Tensor:
        """The range of correlation: the distance beyond which g stays above ``level``."""
        from torchdpp.spatial import radial

        if positive_number(level, "level") >= 1:
            raise InputError(f"level must lie between 0 and 1, not {level!r}")
        return self.alpha * radial.last_crossing(self._correlation, math.sqrt(1 - level))

    def repulsiveness(self) -> Tensor:
        """μ = ρ ∫ (1 − g): 0 for a Poisson process, and 1 for the most repulsive DPP."""
        return (self.intensity.log() + self.dim * self.alpha.log() + self._log_square_mass()).exp()

    def sample_points(
        self, n: int, window: Any, method: str = "periodic", generator: torch.Generator | None = None, **options: Any
    ) -> list[Tensor]:
        """``n`` independent patterns in a box."""
        from torchdpp.spatial import simulation

        return simulation.sample_points(self, n, window, method=method, generator=generator, **options)

    def thinned(self, *args: Any, **kwargs: Any) -> Any:
        from torchdpp.spatial import inhomogeneous

        return inhomogeneous.thinned(self, *args, **kwargs)

    def transformed(self, *args: Any, **kwargs: Any) -> Any:
        from torchdpp.spatial import inhomogeneous

        return inhomogeneous.transformed(self, *args, **kwargs)

    def palm_kernel(self, *args: Any, **kwargs: Any) -> Tensor:
        from torchdpp.spatial import conditional

        return conditional.palm_kernel(self, *args, **kwargs)

    def papangelou(self, *args: Any, **kwargs: Any) -> Tensor:
        from torchdpp.spatial import conditional

        return conditional.papangelou(self, *args, **kwargs)

    def log_prob(self, realizations: Any, window: Any, method: str = "periodic", **options: Any) -> Tensor:
        """Each pattern's log-density with respect to Lebesgue measure, of shape (T,)."""
        from torchdpp.spatial import likelihood

        return likelihood.log_prob(self, realizations, window, method=method, **options)

    def forward(self, realizations: Any, window: Any, method: str = "periodic", **options: Any) -> Tensor:
        return self.log_prob(realizations, window, method, **options)

    @classmethod
    def fit(cls, realizations: Any, window: Any, method: str = "mle", **options: Any) -> "SpatialFit":
        """Fit this family to one pattern or many. Parameters that are given are held fixed."""
        from torchdpp.spatial import fitting

        return fitting.fit(cls, realizations, window, method=method, **options)
