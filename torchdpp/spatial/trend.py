"""A stationary family whose intensity follows a log-linear trend."""

import math
from collections.abc import Mapping
from typing import Any, Literal, Never, Self

import torch
from torch import Tensor

from torchdpp.aliases import ArrayLike, Patterns
from torchdpp.errors import InputError
from torchdpp.measures.trend import TrendMeasure
from torchdpp.numerics.compat import module_view
from torchdpp.numerics.devices import cpu_default
from torchdpp.numerics.estimate import Estimate
from torchdpp.point_process.model import PointProcess
from torchdpp.spatial.conditional import papangelou_in_window
from torchdpp.spatial.inhomogeneous import SpatialDPP, ThinnedDPP
from torchdpp.spatial.inputs import Sampler, Torus, Windows, observations, refuse_keywords
from torchdpp.spatial.likelihood.pooled import evaluate
from torchdpp.spatial.spectral import ROUNDING, SpectralModel, as_scalar, positive_scalar
from torchdpp.windows import Window, WindowLike, as_window


def log_linear(window: Any, covariates: Any, coefficients: Mapping[str, float] | None = None) -> TrendMeasure:
    """The trend as a probability density on the window."""
    if isinstance(covariates, torch.nn.Module):
        raise InputError(
            'the trend of a stationary family takes covariates, such as ["x", "y"] or {"slope": a function of points}; '
            "a network needs a VariationalDPP with a TrendMeasure"
        )
    trend = TrendMeasure(window, covariates, coefficients=coefficients)
    trend.log_mass.requires_grad_(False)
    return trend


class TrendDPP(ThinnedDPP, PointProcess):
    """A stationary family whose intensity ρ(x) varies over a window, in proportion to exp(β · z(x)).

    Get one from `GaussianDPP.fit(..., trend=...)` or from a stationary model's `with_trend`.

    The kernel is √ρ(x) R(|x − y| / α) √ρ(y), where R is the family's correlation function. The same process results
    if you take a stationary model at the highest intensity in the window, and thin it. So that peak limits α.

    Args:
        base: The stationary model at the peak intensity, such as a `GaussianDPP`. It is kept as `base`, and its
            `pair_correlation`, `k_function` and `range` hold for this model too.
        trend: The shape of the intensity, with the covariates z and the coefficients β. Its mass plays no part.

    Raises:
        InputError: The model and the trend's window differ in dimension.

    Examples:
        >>> model = td.spatial.GaussianDPP(100, 0.03).with_trend([(0, 1), (0, 1)], ["x"], {"x": 2.0})
        >>> round(model.base.intensity.item())  # the peak
        231
    """

    base: Any
    trend: TrendMeasure
    likelihood = "window"

    def __init__(self, base: SpectralModel, trend: TrendMeasure) -> None:
        SpatialDPP.__init__(self)
        as_window(trend.window, base.dim)
        self.base, self.dim, self.trend = base, base.dim, trend

    @property
    def retention(self) -> Any:  # type: ignore[override]
        return self.trend.share_of_peak

    def _pull_back(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The trend is known in its window alone, so the process has no points outside."""
        inside = self.window.contains(points.detach())
        return points, points.new_zeros(len(points)).masked_scatter(inside, self.retention(points[inside]))

    @property
    def window(self) -> Window:  # type: ignore[override]
        """Where the trend is defined. Patterns may lie in any part of it."""
        return self.trend.window

    @property
    def stationary(self) -> Any:
        return self.base

    @property
    def has_inhomogeneous_summaries(self) -> bool:
        return True

    def exact_summary(self, statistic: str, r: Tensor) -> Tensor | None:
        values: Tensor | None = self.base.exact_summary(statistic, r)
        return values

    @property
    def alpha(self) -> Tensor:
        """α, the scale of the repulsion in the coordinates' units, as a scalar."""
        alpha: Tensor = self.base.alpha
        return alpha

    @property
    def alpha_max(self) -> Tensor:
        """The largest α that the peak intensity and the shape allow, as a scalar."""
        limit: Tensor = self.base.alpha_max
        return limit

    def checked_window(self, window: Any = None) -> Window:
        own = super().checked_window(window)
        if own is not self.window and own != self.window and not self.window.covers(own):
            raise InputError(f"the trend is defined in the window {self.window}, which does not cover {own}")
        return own

    def sample_points(
        self,
        n: int,
        window: WindowLike | None = None,
        method: Torus = "periodic",
        generator: torch.Generator | None = None,
        *,
        margin: float | None = None,
        tolerance: float = 1e-6,
        sampler: Sampler = "auto",
        **options: Never,
    ) -> list[Tensor]:
        """Draw independent point patterns, by drawing from the stationary `base` and thinning the result.

        Args:
            n: How many patterns. Each call repeats the set-up, so ask for all of them together.
            window: The trend's window, which is the default, or a part of it.
            method: The torus on which the base is drawn: "periodic", "padded" or "border". See
                `StationaryDPP.sample_points`.
            generator: The source of randomness. By default, PyTorch's global one.
            margin: Make the torus exactly this much longer than the window's bounding box on each axis, whatever the
                method. By default the method decides.
            tolerance: The total variation allowed between the law of a pattern and the model, if the pattern is drawn
                by births and deaths. Draws from the spectrum are exact on the torus.
            sampler: "spectral" takes time cubic in the number of points, and "birth_death" about linear time. "auto"
                takes the quicker one.
            **options: There are no further keywords.

        Returns:
            A list of `n` float64 tensors of shape (k, d). Each pattern has its own k, which may be 0.

        Raises:
            InputError: The window reaches beyond the trend's, or an option is invalid.
            GapError: `sampler="birth_death"` cannot meet the tolerance.
            MemoryLimitError: The spectrum does not fit under `td.memory_limit`, and births and deaths cannot serve
                either, because α is too near its limit or the kernel's tail is too heavy.

        Examples:
            >>> model = td.spatial.GaussianDPP(100, 0.03).with_trend([(0, 1), (0, 1)], ["x"], {"x": 2.0})
            >>> (points,) = model.sample_points(1)
            >>> bool(points[:, 0].mean() > 0.5)  # more points lie on the right
            True
        """
        refuse_keywords(options, "sample_points")
        own = self.checked_window(window)
        return super().sample_points(n, own, method, generator, margin=margin, tolerance=tolerance, sampler=sampler)

    def _values(self) -> dict[str, Tensor]:
        mean = self.base.intensity / self.trend.peak_over_mean()
        return {"intensity": mean, "alpha": self.alpha, **self.base.shape, **self.trend.coefficients}

    @torch.no_grad()
    def parameter_values(self) -> dict[str, float]:
        """The parameters as plain numbers.

        Returns:
            By name: `intensity`, which is the mean over the window; `alpha`; the shape parameters; and each
            coefficient, such as `trend.x`, per unit of its covariate.

        Examples:
            >>> model = td.spatial.GaussianDPP(100, 0.03).with_trend([(0, 1), (0, 1)], ["x"], {"x": 2.0})
            >>> list(model.parameter_values())
            ['intensity', 'alpha', 'trend.x']
        """
        return {name: value.item() for name, value in self._values().items()}

    @torch.no_grad()
    def parameter_limits(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter, at the present values of the others.

        Returns:
            `(lower, upper)` by name. A coefficient is given no limits, although a steeper trend raises the peak
            intensity, and so lowers the limit on α.

        Examples:
            >>> model = td.spatial.GaussianDPP(100, 0.03).with_trend([(0, 1), (0, 1)], ["x"], {"x": 2.0})
            >>> model.parameter_limits()["alpha"]
            (0.0, 0.037...)
        """
        limits = self.base.parameter_limits()
        limits["intensity"] = (0.0, limits["intensity"][1] / self.trend.peak_over_mean().item())
        return {**limits, **dict.fromkeys(self.trend.coefficients, (-math.inf, math.inf))}

    @cpu_default
    def with_parameters(self, **values: float | Tensor | Literal["max"]) -> Self:
        """A model with some parameters replaced. Gradients flow to the tensors that you give.

        Args:
            **values: New values for any of `intensity`, `alpha`, the shape parameters such as `nu`, and the
                coefficients such as `trend.x`. `alpha="max"` takes the limit.

        Returns:
            The new model. This one is not changed.

        Raises:
            InputError: A name is unknown, or no DPP exists at these values.

        Examples:
            >>> model = td.spatial.GaussianDPP(100, 0.03).with_trend([(0, 1), (0, 1)], ["x"], {"x": 2.0})
            >>> model.with_parameters(**{"trend.x": -1.0})
            TrendDPP(GaussianDPP, intensity=100, alpha=0.03, trend.x=-1, dim=2)
        """
        names = ["intensity", "alpha", *self.base.shape_names, *self.trend.coefficients]
        if unknown := [name for name in values if name not in names]:
            raise InputError(f"this model has no parameter {unknown[0]}; it has {', '.join(names)}")
        given = values if len(values) == len(names) else self._values() | values
        trend = self.trend.with_coefficients({name: as_scalar(given[name], name) for name in self.trend.coefficients})
        peak = positive_scalar(given["intensity"], "intensity") * trend.peak_over_mean()
        shape = {name: given[name] for name in self.base.shape_names}
        limit = self.base.alpha_limit(peak, self.dim, **shape)
        if not isinstance(alpha := given["alpha"], str) and as_scalar(alpha, "alpha") > limit * (1 + ROUNDING):
            raise InputError(
                f"no {type(self.base).__name__} with alpha = {as_scalar(alpha, 'alpha').item():.10g} exists under this "
                f"trend, whose intensity peaks at {peak.item():.6g}: alpha must be at most {limit.item():.10g} "
                "(or 'max')"
            )
        return self.made_of(self.base.with_parameters(intensity=peak, alpha=alpha, **shape), trend)

    def made_of(self, base: Any, trend: TrendMeasure) -> Self:
        """A model like this one, without the constructor's checks, which a search would make at every step."""
        model: Self = module_view(self)
        model.base, model.trend = base, trend
        return model

    def log_prob(
        self,
        realizations: Patterns,
        window: Windows | None = None,
        method: Literal["window"] = "window",
        *,
        tolerance: float | None = None,
    ) -> Tensor:
        """The log-density of each pattern, with respect to Lebesgue measure.

        Args:
            realizations: A list of T patterns, each (n, d).
            window: Where they were observed, or a list with a window for each. By default, the trend's window.
            method: Must be "window", the likelihood in the window itself. No other likelihood allows a trend.
            tolerance: The error allowed in each value, as estimated. By default it is 0.01 for each 100 points, and at
                least 0.01.

        Returns:
            Values (T,), one for each pattern, with gradients to the parameters but not to the points.

        Raises:
            InputError: A point is outside its window, or a window reaches beyond the trend's.
            GapError: The tolerance is out of reach. The message says why.

        Examples:
            >>> model = td.spatial.GaussianDPP(2, 0.1).with_trend([(0, 1), (0, 1)], ["x"], {"x": 2.0})
            >>> left, right = model.log_prob([[[0.1, 0.5]], [[0.9, 0.5]]])
            >>> bool(left < right)
            True
        """
        patterns, windows = observations(realizations, window, self.checked_window)
        return evaluate(self, patterns, windows, method, tolerance=tolerance)[0]

    def papangelou(
        self, locations: ArrayLike, points: ArrayLike, window: WindowLike | None = None, *, tolerance: float = 1e-2
    ) -> Tensor:
        """The intensity of one more point at each location, given all the other points.

        This is f(points ∪ {u}) / f(points) at a location u, where f is the density of `log_prob`.

        Args:
            locations: One place (d,), or several (m, d), in the window.
            points: The whole pattern (n, d) in the window. It may be empty.
            window: Where the pattern was observed. By default, the trend's window.
            tolerance: The error allowed, as a share of the peak intensity or of the largest result.

        Returns:
            Values (m,), with gradients to the model's parameters.

        Raises:
            InputError: A point is repeated or outside the window, or the model cannot produce the pattern.
            GapError: The tolerance is out of reach.

        Examples:
            >>> model = td.spatial.GaussianDPP(2, 0.1).with_trend([(0, 1), (0, 1)], ["x"], {"x": 2.0})
            >>> model.papangelou([[0.5, 0.5], [0.9, 0.5]], [[0.5, 0.5]]).round().tolist()
            [0.0, 4.0]
        """
        return papangelou_in_window(self, locations, points, self.checked_window(window), tolerance=tolerance)

    def forward(self, realizations: Patterns, window: Windows | None = None, **options: Any) -> Tensor:
        """Calling the model is the same as `log_prob`."""
        return self.log_prob(realizations, window, **options)

    def log_likelihood(self, realizations: Patterns, window: Windows | None = None) -> Estimate:
        """`log_prob` in the form that every kind of model shares.

        Args:
            realizations: A list of T patterns, each (n, d).
            window: Where they were observed, or a list with a window for each. By default, the trend's window.

        Returns:
            An `Estimate` of shape (T,). Its `value` is `log_prob` at the default tolerance, and its `error` is the
            largest estimated error of any pattern.

        Raises:
            InputError: A point is outside its window, or a window reaches beyond the trend's.
            GapError: The default tolerance is out of reach.

        Examples:
            >>> model = td.spatial.GaussianDPP(2, 0.1).with_trend([(0, 1), (0, 1)], ["x"], {"x": 2.0})
            >>> model.log_likelihood([[[0.1, 0.5]], [[0.9, 0.5]]]).value.shape
            torch.Size([2])
        """
        return Estimate.around(*evaluate(self, *observations(realizations, window, self.checked_window), "window"))

    def base_measure(self, window: Any = None) -> TrendMeasure:
        own = self.checked_window(window)
        return self.trend if own == self.window else self.trend.within(own)

    def step_units(self) -> dict[Tensor, Tensor]:
        return super().step_units() | self.trend.step_units()

    def mixed_steps(self, steps: Mapping[Tensor, Tensor]) -> dict[Tensor, Tensor]:
        return self.trend.mixed(steps)

    def leave_limits(self) -> None:
        self.base.leave_limits()

    def __repr__(self) -> str:
        values = "".join(f"{name}={value:.6g}, " for name, value in self.parameter_values().items())
        return f"TrendDPP({type(self.base).__name__}, {values}dim={self.dim})"
