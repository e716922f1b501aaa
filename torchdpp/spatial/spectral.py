"""A spectral density and what follows from it. The likelihood, the samplers and the fits ask no more."""

import copy
import inspect
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, ClassVar, Literal, Self, cast

import torch
from torch import Tensor, nn

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError
from torchdpp.numerics.devices import Float64Module, cpu_default, with_float64
from torchdpp.numerics.inputs import as_real, positive_number, whole_number
from torchdpp.spatial import radial
from torchdpp.spatial.inputs import as_lengths, as_level
from torchdpp.spatial.radial import Panels, find_panels

# A limit that was computed elsewhere differs from ours by rounding.
ROUNDING = 1e-9
# The raw value on a limit: its fold rounds to nothing, yet its slope is not zero, so training can leave the limit.
_ON_LIMIT = 1e-8


def _fold(raw: Tensor) -> Tensor:
    """√(1 + raw²) − 1, the distance from a limit. An optimum on the limit is a smooth optimum of ``raw``."""
    return raw**2 / ((1 + raw**2).sqrt() + 1)


def _unfold(distance: Tensor) -> Tensor:
    return (distance.clamp(min=0) * (distance + 2)).sqrt().clamp(min=_ON_LIMIT)


def as_scalar(value: Any, name: str) -> Tensor:
    """One finite number, as a float64 tensor that keeps its gradient."""
    tensor = as_real(value, name)
    if tensor.numel() != 1:
        raise InputError(f"{name} must be one number, not {tensor.numel()}")
    return tensor.reshape(())


def positive_scalar(value: Any, name: str) -> Tensor:
    tensor = as_scalar(value, name)
    positive_number(tensor, name)
    return tensor


class SpectralModel(Float64Module):
    """The kernel ρ R(|x − y| / α) with the spectral density ρ αᵈ f(α |ω|), where f integrates to one.

    The process exists where ρ αᵈ max f ≤ 1, and the parameters are stored so that no step of an optimizer leaves that
    set. ``raw_intensity`` and the shapes' raw parameters are logarithms. ``raw_alpha`` fixes α / α_max.
    """

    shape_names: ClassVar[tuple[str, ...]] = ()
    # A subclass's own spectral_density, constant and all, which serves in place of spectral_shape.
    _written: ClassVar[Any] = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if {"spectral_shape", "spectral_density"} & vars(cls).keys():
            if cls._log_density is not SpectralModel._log_density:
                raise TypeError(f"{cls.__name__} has its own spectral density, so it must extend StationaryDPP itself")
            cls._written = vars(cls).get("spectral_density")
        if "self" in inspect.signature(cls.spectral_shape).parameters:
            raise TypeError(
                f"{cls.__name__}.spectral_shape takes no self: make it a @staticmethod of x, dim and shapes"
            )
        if "spectral_density" in vars(cls):
            del cls.spectral_density

    def __init__(
        self, intensity: float | Tensor, alpha: float | Tensor | Literal["max"], dim: int = 2, **shape: float | Tensor
    ) -> None:
        super().__init__()
        self.dim = self._dimension(dim)
        given: dict[str, Any] = {"intensity": intensity, "alpha": alpha, **shape}
        values = self._checked(given)
        # The caller's tensors, where they stand in for parameters of the module's own.
        self._tied: dict[str, Any] = {}
        self._is_live = any(isinstance(value, Tensor) and value.requires_grad for value in given.values())
        self._given: dict[str, tuple[float, float]] = {}
        if self._is_live:
            device = next(with_float64(value).device for value in given.values() if isinstance(value, Tensor))
            self._tied = {
                key: given[key] if isinstance(given[key], Tensor) else values[key].to(device) for key in values
            }
        else:
            self._register(values)
        if self._written is not None:
            self._check_written()

    def _register(self, values: Mapping[str, Tensor]) -> None:
        for name in (*self.shape_names, "intensity", "alpha"):
            if name == "alpha":
                raw = _unfold((self.alpha_max / values[name]).log())
            else:
                floor = self._floor(name, self._before(name))
                raw = values[name].log() if floor is None else _unfold(values[name] - floor)
            self.register_parameter(f"raw_{name}", nn.Parameter(raw.detach().clone()))
            self._given[name] = (self._value(name).item(), values[name].item())

    @classmethod
    def _floor(cls, name: str, earlier: Mapping[str, Tensor]) -> Tensor | None:
        """The least value of a shape parameter, itself allowed, given those before it; None if it is just positive."""
        return None

    @classmethod
    def _dimension(cls, dim: Any) -> int:
        if whole_number(dim, "dim") > 3:
            raise InputError(f"dim must be 1, 2 or 3, not {dim}")
        return int(dim)

    @classmethod
    def _checked_shape(cls, given: Mapping[str, Any]) -> dict[str, Tensor]:
        if unknown := [name for name in given if name not in cls.shape_names]:
            names = ", ".join(("intensity", "alpha", *cls.shape_names))
            raise InputError(f"{cls.__name__} has no parameter {unknown[0]}; it has {names}")
        shape: dict[str, Tensor] = {}
        for name in cls.shape_names:
            if given.get(name) is None:
                raise InputError(f"{cls.__name__} needs a value for {name}")
            floor = cls._floor(name, shape)
            value = positive_scalar(given[name], name) if floor is None else as_scalar(given[name], name)
            if floor is not None and value < floor * (1 - ROUNDING):
                where = "".join(f" with {key} = {other.item():g}" for key, other in shape.items())
                raise InputError(
                    f"no {cls.__name__} exists at {name} = {value.item():g}:{where} {name} must be at least "
                    f"{floor.item():.10g}"
                )
            shape[name] = value
        return shape

    @classmethod
    def alpha_limit(cls, intensity: float | Tensor, dim: int = 2, **shape: float | Tensor) -> Tensor:
        """The largest α at which a model of this family exists.

        Args:
            intensity: The mean number of points in a unit of volume.
            dim: The dimension of space: 1, 2 or 3.
            **shape: The family's shape parameters, such as `nu`, `gamma` or `sigma`.

        Returns:
            A scalar in the coordinates' units, with gradients to any tensors among the arguments.

        Raises:
            InputError: A value is out of its range, or a shape parameter is missing or unknown.

        Examples:
            >>> round(td.spatial.MaternDPP.alpha_limit(100, nu=1).item(), 4)
            0.0282
        """
        log_peak = cls._log_peak(cls._dimension(dim), **cls._checked_shape(shape))
        return (-(positive_scalar(intensity, "intensity").log() + log_peak) / dim).exp()

    def _checked(self, given: Mapping[str, Any]) -> dict[str, Tensor]:
        shape = self._checked_shape({key: value for key, value in given.items() if key not in ("intensity", "alpha")})
        intensity = positive_scalar(given["intensity"], "intensity")
        limit = self.alpha_limit(intensity, self.dim, **shape)
        where = "".join(f", {name} = {value.item():g}" for name, value in shape.items())
        if not 0 < limit < math.inf:
            raise InputError(f"the limit on alpha at intensity = {intensity.item():g}{where} is beyond float64's range")
        if isinstance(given["alpha"], str) and given["alpha"] != "max":
            raise InputError(f"alpha must be a positive number or 'max', not {given['alpha']!r}")
        alpha = limit if isinstance(given["alpha"], str) else positive_scalar(given["alpha"], "alpha")
        if alpha > limit * (1 + ROUNDING):
            raise InputError(
                f"no {type(self).__name__} exists at intensity = {intensity.item():g}, alpha = {alpha.item():.10g}"
                f"{where}, dim = {self.dim}: alpha must be at most {limit.item():.10g} (or 'max'), "
                f"or the intensity at most {(intensity * (limit / alpha) ** self.dim).item():.10g}"
            )
        return {"intensity": intensity, "alpha": alpha, **shape}

    def _before(self, name: str) -> dict[str, Tensor]:
        names = self.shape_names[: self.shape_names.index(name)] if name in self.shape_names else ()
        return {earlier: self._value(earlier) for earlier in names}

    def _value(self, name: str) -> Tensor:
        if self._tied:
            tied: Tensor = self._tied[name]
            return with_float64(tied).double().reshape(())
        raw: Tensor = getattr(self, f"raw_{name}").double()
        if name == "alpha":
            value = self.alpha_max * (-_fold(raw)).exp()
        else:
            floor = self._floor(name, self._before(name))
            value = raw.exp() if floor is None else floor + _fold(raw)
        # Until it is moved, a parameter is the very number that was given, and not exp(log(it)).
        start, given = self._given.get(name, (math.nan, math.nan))
        return value + (given - start) if value.item() == start else value

    def __getattr__(self, name: str) -> Any:
        return self._value(name) if name in self.shape_names else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("intensity", "alpha", *self.shape_names):
            raise AttributeError(f"{name} cannot be assigned; use model.with_parameters({name}=...)")
        super().__setattr__(name, value)

    @property
    def stationary(self) -> Self:
        """The model itself. One with a trend answers with the model that it is a thinning of."""
        return self

    @property
    def trend(self) -> None:
        """Always None, because a stationary model has no trend. A `TrendDPP` keeps its trend under this name."""
        return None

    @property
    def intensity(self) -> Tensor:
        """ρ, the mean number of points in a unit of volume, as a scalar."""
        return self._value("intensity")

    @property
    def alpha(self) -> Tensor:
        """α, the scale of the repulsion in the coordinates' units, as a scalar."""
        if self._is_live:
            # The caller's optimizer knows nothing of the limits, and may have moved its tensors past them.
            self._checked(self.parameter_values())
        return self._value("alpha")

    @property
    def shape(self) -> dict[str, Tensor]:
        """The shape parameters by name. Each is an attribute too, such as ``nu``."""
        return {name: self._value(name) for name in self.shape_names}

    @property
    def alpha_max(self) -> Tensor:
        """The largest α at which a model with this intensity and shape exists, as a scalar."""
        return (-(self.intensity.log() + self._log_peak(self.dim, **self.shape)) / self.dim).exp()

    @property
    def intensity_max(self) -> Tensor:
        """The largest intensity at which a model with this α and shape exists, as a scalar."""
        return (-self.dim * self.alpha.log() - self._log_peak(self.dim, **self.shape)).exp()

    @torch.no_grad()
    def parameter_values(self) -> dict[str, float]:
        """The parameters as plain numbers.

        Returns:
            The intensity, α and the shape parameters, under the names that the constructor takes.

        Examples:
            >>> td.spatial.MaternDPP(100, 0.02, nu=1).parameter_values()
            {'intensity': 100.0, 'alpha': 0.02, 'nu': 1.0}
        """
        return {name: self._value(name).item() for name in ("intensity", "alpha", *self.shape_names)}

    @torch.no_grad()
    def parameter_limits(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter.

        Returns:
            `(lower, upper)` by name. The upper limits of the intensity and of α hold at the present values of the
            other parameters. A shape parameter has only a lower limit.

        Examples:
            >>> td.spatial.GaussianDPP(100, 0.05).parameter_limits()["alpha"]
            (0.0, 0.0564...)
        """
        floors = {name: (float(self._floor(name, self._before(name)) or 0), math.inf) for name in self.shape_names}
        return {"intensity": (0.0, self.intensity_max.item()), "alpha": (0.0, self.alpha_max.item()), **floors}

    @cpu_default
    def with_parameters(self, **values: float | Tensor | Literal["max"]) -> Self:
        """A model of this family with some parameters replaced.

        The new model has no parameters of its own to train. Its gradients flow to the tensors that you give, and to
        this model's other parameters, which it takes at the values that they have now.

        Args:
            **values: New values for any of `intensity`, `alpha` and the family's shape parameters, such as `nu`.
                `alpha="max"` takes the limit.

        Returns:
            The new model. This one is not changed.

        Raises:
            InputError: A name is unknown, or no DPP exists at these values.

        Examples:
            >>> td.spatial.GaussianDPP(100, 0.05).with_parameters(alpha=0.02)
            GaussianDPP(intensity=100, alpha=0.02, dim=2)
        """
        kept = {name: self._value(name) for name in ("intensity", "alpha", *self.shape_names) if name not in values}
        device = self.intensity.device
        tied = {name: value.to(device, copy=True) for name, value in self._checked(kept | values).items()}
        model = copy.copy(self)
        model.__dict__.update(_parameters={}, _tied=tied, _is_live=False)
        return model

    @torch.no_grad()
    def leave_limits(self) -> None:
        """Move what is learnable 0.1% off a limit such as α_max, where the slope is too small for L-BFGS to move."""
        for name in ("alpha", *self.shape_names):
            raw = getattr(self, f"raw_{name}", None)
            is_folded = name == "alpha" or self._floor(name, self._before(name)) is not None
            if is_folded and raw is not None and raw.requires_grad and raw.abs() < 100 * _ON_LIMIT:
                raw.fill_(0.05)

    @classmethod
    def _at_unit_scale(cls, dim: int, shape: dict[str, Tensor]) -> Self:
        """The model with ρ = α = 1, whether or not that process exists."""
        model, one = cls.__new__(cls), torch.ones((), dtype=torch.float64)
        nn.Module.__init__(model)
        model.dim, model._is_live, model._tied = dim, False, {"intensity": one, "alpha": one, **shape}
        return model

    def extra_repr(self) -> str:
        return "".join(f"{name}={value:.6g}, " for name, value in self.parameter_values().items()) + f"dim={self.dim}"

    @staticmethod
    def spectral_shape(x: Tensor, dim: int, *args: Any, **shape: Any) -> Tensor:
        """f at the radii x, up to a constant: bounded, not negative, and of finite integral. Write it in PyTorch."""
        raise InputError("a family needs a spectral density: subclass StationaryDPP and write spectral_shape(x, dim)")

    @torch.no_grad()
    def _check_written(self) -> None:
        name, found = type(self).__name__, self._panels(self.dim, self.shape)
        mass = found.log_integral(lambda x: self._log_shape(x, self.dim, **self.shape), self.dim).exp().item()
        if abs(mass - 1) > 1e-6:
            raise InputError(
                f"{name}.spectral_density integrates to {mass:.7g} times the intensity in {self.dim} dimensions, not "
                "to the intensity; mend its constant, or write spectral_shape, which needs none"
            )
        frequencies = torch.from_numpy(found.edges[:-1] + found.edges[1:]) / 2 / self.alpha
        ours = self.spectral_density(frequencies)
        if not torch.allclose(self._written(frequencies), ours, rtol=1e-5, atol=1e-9 * ours.max().item()):
            raise InputError(
                f"{name}.spectral_density must have the form intensity * alpha**dim * f(alpha * frequency)"
            )

    @classmethod
    def _log_shape(cls, x: Tensor, dim: int, **shape: Tensor) -> Tensor:
        """log f, up to a constant."""
        if cls._written is None:
            values = cls.spectral_shape(x, dim, **shape)
        else:
            values = cls._written(cls._at_unit_scale(dim, shape), x)
        if not isinstance(values, Tensor) or values.shape != x.shape or values.dtype != torch.float64:
            raise InputError(f"{cls.__name__}'s spectral density must return a float64 tensor of its argument's shape")
        if (values < 0).any():
            raise InputError(f"{cls.__name__}'s spectral density is negative at {x[values < 0].min().item():.6g}")
        # The reciprocal of a denormal number overflows, and would spoil the gradient.
        zero = values < torch.finfo(torch.float64).tiny
        return torch.where(zero, -math.inf, torch.where(zero, 1.0, values).log())

    @classmethod
    def _panels(cls, dim: int, shape: dict[str, Tensor]) -> Panels:
        return _cached_panels(cast(Any, cls), dim, tuple((name, value.item()) for name, value in shape.items()))

    @classmethod
    def _log_constant(cls, dim: int, shape: dict[str, Tensor]) -> Tensor:
        return cls._panels(dim, shape).log_integral(lambda x: cls._log_shape(x, dim, **shape), dim)

    # The built-in families replace what they can of the next six by closed forms.

    @classmethod
    def _log_peak(cls, dim: int, **shape: Tensor) -> Tensor:
        """log max f."""
        mode = torch.tensor([cls._panels(dim, shape).mode], dtype=torch.float64)
        return cls._log_shape(mode, dim, **shape)[0] - cls._log_constant(dim, shape)

    def _log_density(self, x: Tensor) -> Tensor:
        """log f."""
        logs = self._log_shape(x, self.dim, **self.shape)
        if logs.isnan().any():
            raise InputError(f"{type(self).__name__}'s spectral density is not a number at {x[logs.isnan()][0]:.6g}")
        return logs - self._log_constant(self.dim, self.shape)

    def _correlation(self, x: Tensor) -> Tensor:
        """R, the Fourier transform of f."""
        return radial.hankel(self._log_density, self._panels(self.dim, self.shape).edges, x, self.dim)

    def _band(self) -> float | None:
        is_numerical = type(self)._log_density is SpectralModel._log_density
        return self._panels(self.dim, self.shape).band if is_numerical else None

    def _log_square_mass(self) -> Tensor:
        """log ∫ f²."""
        return self._panels(self.dim, self.shape).log_integral(lambda x: 2 * self._log_density(x), self.dim)

    def _unit_k(self, x: Tensor) -> Tensor:
        return radial.ball_integral(lambda t: 1 - self._correlation(t) ** 2, x, self.dim)

    def _support_radius(self) -> float | None:
        """The distance beyond which the kernel is zero, if one is known. The likelihoods then use the kernel itself."""
        return None

    @property
    def band_limit(self) -> float | None:
        """The frequency, in cycles per unit of distance, beyond which the spectral density is zero; or None."""
        band = self._band()
        return None if band is None else band / self.alpha.item()

    def spectral_density(self, frequency: ArrayLike) -> Tensor:
        """The spectral density φ, which is the Fourier transform of the kernel.

        Args:
            frequency: Lengths of frequencies, in cycles per unit of distance. Any shape.

        Returns:
            Values between 0 and 1 in the shape of `frequency`, with gradients.

        Raises:
            InputError: A frequency is negative or not finite.

        Examples:
            >>> round(td.spatial.GaussianDPP(100, "max").spectral_density(0).item(), 6)
            1.0
        """
        alpha = self.alpha
        log_unit = self._log_density(as_lengths(frequency, "frequency").to(alpha.device) * alpha)
        density = (self.intensity.log() + self.dim * alpha.log() + log_unit).exp()
        if (density > 1).any():
            if density.max() > 1 + 1e-6:
                raise InputError(f"{type(self).__name__}'s spectral density has a peak too narrow to have been found")
            # Rounding, at α = α_max.
            density = density - (density.detach() - 1).clamp(min=0)
        return density

    def _scaled(self, r: Any) -> Tensor:
        alpha = self.alpha
        return as_lengths(r, "r").to(alpha.device) / alpha

    def kernel(self, r: ArrayLike) -> Tensor:
        """The kernel C(r) between two points that are a distance r apart. C(0) is the intensity.

        Args:
            r: Distances, of any shape.

        Returns:
            Values in the shape of `r`, with gradients.

        Raises:
            InputError: A distance is negative or not finite.

        Examples:
            >>> td.spatial.GaussianDPP(100, 0.05).kernel([0, 0.05]).round(decimals=1).tolist()
            [100.0, 36.8]
        """
        return self.intensity * self._correlation(self._scaled(r))

    def pair_correlation(self, r: ArrayLike) -> Tensor:
        """How common pairs of points at a distance r are, relative to a Poisson process: g(r) = 1 − (C(r) / ρ)².

        Args:
            r: Distances, of any shape.

        Returns:
            Values between 0 and 1 in the shape of `r`, with gradients.

        Raises:
            InputError: A distance is negative or not finite.

        Examples:
            >>> td.spatial.GaussianDPP(100, 0.05).pair_correlation([0, 0.05, 0.2]).round(decimals=2).tolist()
            [0.0, 0.86, 1.0]
        """
        return 1 - self._correlation(self._scaled(r)) ** 2

    def k_function(self, r: ArrayLike) -> Tensor:
        """Ripley's K: the mean number of other points within r of a point, divided by the intensity.

        It is the integral of the pair correlation over a ball of radius r.

        Args:
            r: Distances, of any shape.

        Returns:
            Volumes in the shape of `r`, with gradients.

        Raises:
            InputError: A distance is negative or not finite.

        Examples:
            >>> round(td.spatial.GaussianDPP(100, 0.05).k_function(0.1).item(), 4)  # Poisson has π r² = 0.0314
            0.0275
        """
        alpha = self.alpha
        return alpha**self.dim * self._unit_k(as_lengths(r, "r").to(alpha.device) / alpha)

    def range(self, level: float = 0.99) -> Tensor:
        """The distance beyond which points hardly repel each other.

        Args:
            level: Beyond the range, the pair correlation stays above this number, which lies between 0 and 1.

        Returns:
            A scalar in the coordinates' units, with gradients.

        Raises:
            InputError: `level` is not strictly between 0 and 1.

        Examples:
            >>> round(td.spatial.GaussianDPP(100, 0.05).range().item(), 3)
            0.076
        """
        alpha, height = self.alpha, math.sqrt(1 - as_level(level))
        return alpha * radial.last_crossing(lambda x: self._correlation(x.to(alpha.device)).cpu(), height)

    def repulsiveness(self) -> Tensor:
        """How many other points one point displaces on average: ρ ∫ (1 − g), where g is the pair correlation.

        Returns:
            A scalar with gradients. It is 0 for a Poisson process, and 1 for the most repulsive DPP.

        Examples:
            >>> round(td.spatial.GaussianDPP(100, "max").repulsiveness().item(), 6)
            0.5
        """
        return (self.intensity.log() + self.dim * self.alpha.log() + self._log_square_mass()).exp()


@lru_cache(maxsize=64)
def _cached_panels(family: type[SpectralModel], dim: int, shape: tuple[tuple[str, float], ...]) -> Panels:
    """Kept by the parameters' values, so it cannot go stale."""
    values = {name: torch.tensor(value, dtype=torch.float64) for name, value in shape}
    where = f" ({', '.join(f'{name} = {value:g}' for name, value in shape)})" if shape else ""
    return find_panels(
        lambda x: family._log_shape(x, dim, **values), dim, f"{family.__name__}'s spectral density{where}"
    )
