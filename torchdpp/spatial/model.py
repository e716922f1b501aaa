"""The stationary, isotropic DPP as users meet it: a spectral model that can be simulated, scored and fitted."""

from collections.abc import Mapping
from typing import Any, Literal, Never

import torch
from torch import Tensor

from torchdpp.aliases import ArrayLike, Patterns
from torchdpp.errors import InputError
from torchdpp.kernels.distances import squared_distances
from torchdpp.measures.uniform import UniformMeasure
from torchdpp.numerics.estimate import Estimate
from torchdpp.numerics.memory import require_memory
from torchdpp.numerics.quadrature import ball_volume
from torchdpp.point_process.model import PointProcess
from torchdpp.spatial import conditional, simulation
from torchdpp.spatial.fitting.fit import fit
from torchdpp.spatial.fitting.result import SpatialFit
from torchdpp.spatial.inhomogeneous import SpatialDPP, safe_root
from torchdpp.spatial.inputs import (
    FitLikelihood,
    NearestCorrection,
    PairCorrection,
    Sampler,
    Statistic,
    Torus,
    Trend,
    Windows,
    observations,
    refuse_keywords,
    without_none,
)
from torchdpp.spatial.likelihood.pooled import evaluate
from torchdpp.spatial.spectral import SpectralModel
from torchdpp.spatial.trend import TrendDPP, log_linear
from torchdpp.windows import BoxWindow, WindowLike


class StationaryDPP(SpectralModel, SpatialDPP, PointProcess):
    """The base class of the stationary families, such as `GaussianDPP`. Subclass it to add a family.

    A model has the kernel ρ R(r / α) at the distance r. Its spectral density, the kernel's Fourier transform, is
    ρ αᵈ f(α |ω|), where f integrates to one. The process exists only if the spectral density is at most 1 everywhere,
    which puts a limit on α.

    A new family needs only a static method `spectral_shape(x, dim, **shape)`, which is f up to a constant, and the
    `shape_names` of any further positive parameters. The constant, the limit and the kernel are then found numerically.

    A model is a float64 `nn.Module`. An optimizer sees `raw_intensity`, `raw_alpha` and a raw value for each shape
    parameter, and no step can make these invalid. If an argument is a tensor that requires gradients, the model has no
    parameters of its own, and follows the tensors that you gave.

    Args:
        intensity: ρ, the mean number of points in a unit of volume.
        alpha: α, the scale in the coordinates' units; or "max" for its limit.
        dim: d, the dimension of space: 1, 2 or 3.
        **shape: A positive number for each of the family's `shape_names`.

    Raises:
        InputError: A parameter is missing or out of its range, or α is above its limit.

    Examples:
        >>> class LogisticDPP(td.spatial.StationaryDPP):
        ...     shape_names = ("nu",)
        ...     spectral_shape = staticmethod(lambda x, dim, nu: torch.sigmoid(nu * (1 - x**2)))
        >>> round(LogisticDPP(intensity=100, alpha="max", nu=5).repulsiveness().item(), 1)
        0.8
    """

    likelihood = "periodic"
    """The likelihood that the model was fitted by, which `log_likelihood` then uses too."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if taken := [name for name in cls.shape_names if name == "dim" or hasattr(StationaryDPP, name)]:
            raise TypeError(f"{cls.__name__} cannot name a shape parameter {taken[0]!r}: the name is in use")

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
        """Draw independent point patterns.

        A pattern is drawn on a torus, which is a box whose opposite faces are joined, and is then cut to the window.
        An axis is lengthened if it is so short that joining its ends would change the intensity by about 1%.

        Args:
            n: How many patterns. Each call repeats the set-up, so ask for all of them together.
            window: Where to draw them. By default, the window that the model was fitted in.
            method: With "periodic", a box is itself the torus, so points repel across opposite edges; any other window
                is padded. "padded" lengthens the torus by the kernel's range, so that nothing wraps around. "border"
                doubles each axis.
            generator: The source of randomness. By default, PyTorch's global one.
            margin: Make the torus exactly this much longer than the window's bounding box on each axis, whatever the
                method. With 0, the patterns follow the periodic likelihood. By default the method decides.
            tolerance: The total variation allowed between the law of a pattern and the model, if the pattern is drawn
                by births and deaths. Draws from the spectrum are exact on the torus.
            sampler: "spectral" takes time cubic in the number of points, and "birth_death" about linear time. "auto"
                takes the quicker one.
            **options: There are no further keywords.

        Returns:
            A list of `n` float64 tensors of shape (k, d). Each pattern has its own k, which may be 0.

        Raises:
            InputError: There is no window, or an option is invalid.
            GapError: `sampler="birth_death"` cannot meet the tolerance.
            MemoryLimitError: The spectrum does not fit under `td.memory_limit`, and births and deaths cannot serve
                either, because α is too near its limit or the kernel's tail is too heavy.

        Examples:
            >>> patterns = td.spatial.GaussianDPP(50, 0.05).sample_points(3, [(0, 1), (0, 1)])
            >>> len(patterns), patterns[0].shape[1]
            (3, 2)
        """
        refuse_keywords(options, "sample_points")
        return simulation.sample_points(
            self, n, self.checked_window(window), method, generator, margin=margin, tolerance=tolerance, sampler=sampler
        )

    def exact_summary(self, statistic: str, r: Tensor) -> Tensor | None:
        if statistic not in ("K", "L", "g"):
            return None
        values = (self.pair_correlation if statistic == "g" else self.k_function)(r.to(self.intensity)).to(r)
        return (values / ball_volume(self.dim)) ** (1 / self.dim) if statistic == "L" else values

    def _intensity_at(self, points: Tensor) -> Tensor:
        return self.intensity

    def _kernel_matrix(self, x: Tensor, y: Tensor) -> Tensor:
        require_memory((self.dim + 8) * len(x) * len(y), f"the kernel between {len(x):,} and {len(y):,} points")
        return self.kernel(safe_root(squared_distances(x, y)))

    def with_trend(
        self, window: WindowLike, covariates: Trend, coefficients: Mapping[str, float] | None = None
    ) -> TrendDPP:
        """A new model whose intensity varies over a window, in proportion to exp(β · z(x)).

        The new model has this one's α and shape. Its mean intensity over the window is this one's intensity.

        Args:
            window: Where the trend is defined.
            covariates: The z: coordinates such as `["x", "y"]`, or a dict from names to functions of points or to
                rasters, as for `td.TrendMeasure`.
            coefficients: The β by name, each per unit of its covariate. One that is left out is 0.

        Returns:
            A `TrendDPP` with parameters of its own.

        Raises:
            InputError: α is above its limit at the highest intensity in the window, or a covariate is invalid.

        Examples:
            >>> td.spatial.GaussianDPP(100, 0.03).with_trend([(0, 1), (0, 1)], ["x"], {"x": 2.0})
            TrendDPP(GaussianDPP, intensity=100, alpha=0.03, trend.x=2, dim=2)
        """
        trend = log_linear(self.checked_window(window), covariates, coefficients).to(self.intensity.device)
        base = TrendDPP(self, trend).with_parameters(**self.parameter_values()).base
        return TrendDPP(type(self)(dim=self.dim, **base.parameter_values()).to(self.intensity.device), trend)

    def papangelou(
        self,
        locations: ArrayLike,
        points: ArrayLike,
        window: WindowLike | None = None,
        *,
        tolerance: float | None = None,
        **options: Never,
    ) -> Tensor:
        """The intensity of one more point at each location, given all the other points.

        This is the Papangelou conditional intensity f(points ∪ {u}) / f(points) at a location u, where f is the
        model's density. It is zero at the pattern's own points, falls as points are added, and is finite even when α
        is at its limit. In a box, f is the periodic density, unless the model was fitted by the "window" likelihood.

        Args:
            locations: One place (d,), or several (m, d), in the window.
            points: The whole pattern (n, d) in the window. It may be empty.
            window: Where the pattern was observed. By default, the window that the model was fitted in.
            tolerance: The relative error allowed. For the periodic density it is a share of the diagonal of the
                density's kernel, by default 1e-8. Otherwise it is a share of the intensity or of the largest result,
                by default 0.01.
            **options: There are no further keywords.

        Returns:
            Values (m,), with gradients to the model's parameters.

        Raises:
            InputError: A point is outside the window, or the model cannot produce the pattern.
            GapError: The tolerance is out of reach.

        Examples:
            >>> model, square = td.spatial.GaussianDPP(100, 0.03), [(0, 1), (0, 1)]
            >>> model.papangelou([[0.5, 0.5], [0.9, 0.9]], [[0.5, 0.5]], square).round().tolist()
            [0.0, 118.0]
        """
        refuse_keywords(options, "papangelou")
        own, given = self.checked_window(window), without_none(tolerance=tolerance)
        if self.likelihood == "window" or not own.is_box:
            return conditional.papangelou_in_window(self, locations, points, own, **given)
        return conditional.papangelou(self, locations, points, BoxWindow(own), **given)

    def log_prob(
        self,
        realizations: Patterns,
        window: Windows | None = None,
        method: Literal["periodic", "window", "neighbors", "convolution"] = "periodic",
        *,
        tolerance: float | None = None,
        **options: Never,
    ) -> Tensor:
        """The log-density of each pattern, with respect to Lebesgue measure.

        The value is −inf for a pattern that the model cannot produce, such as one with a repeated point.

        Args:
            realizations: A list of T patterns, each (n, d).
            window: Where they were observed, or a list with a window for each. By default, that of the model's fit.
            method: "window" is the density in the window itself. "periodic" joins a box's opposite faces, and falls
                back on "window" for any other shape. In a box, "neighbors" estimates the periodic density in linear
                time, and "convolution" takes its kernel from the whole of space, which needs α well below its limit.
            tolerance: The error allowed in each value, as estimated. The default is 1e-4 for "periodic" and
                "convolution". For "window" it is 0.01 for each 100 points, and at least 0.01. "neighbors" aims at the
                tolerance, but returns its closest value if it cannot meet it.
            **options: There are no further keywords.

        Returns:
            Values (T,), one for each pattern, with gradients to the parameters but not to the points.

        Raises:
            InputError: A point is outside its window, or the method does not suit the window.
            GapError: The tolerance is out of reach. The message says why.

        Examples:
            >>> model, square = td.spatial.GaussianDPP(2, 0.3), [(0, 1), (0, 1)]
            >>> apart, close = model.log_prob([[[0.2, 0.2], [0.7, 0.7]], [[0.2, 0.2], [0.2, 0.21]]], square)
            >>> bool(apart > close)
            True
        """
        refuse_keywords(options, "log_prob")
        return evaluate(self, *observations(realizations, window, self.checked_window), method, tolerance=tolerance)[0]

    def forward(
        self, realizations: Patterns, window: Windows | None = None, method: Any = "periodic", **options: Any
    ) -> Tensor:
        """Calling the model is the same as `log_prob`."""
        return self.log_prob(realizations, window, method, **options)

    def log_likelihood(self, realizations: Patterns, window: Windows | None = None) -> Estimate:
        """`log_prob` by the likelihood that the model was fitted by, in the form that every kind of model shares.

        Args:
            realizations: A list of T patterns, each (n, d).
            window: Where they were observed, or a list with a window for each. By default, that of the model's fit.

        Returns:
            An `Estimate` of shape (T,). Its `value` is `log_prob` at the default tolerance, and its `error` is the
            largest estimated error of any pattern.

        Raises:
            InputError: A point is outside its window.
            GapError: The default tolerance is out of reach.

        Examples:
            >>> found = td.spatial.GaussianDPP(2, 0.3).log_likelihood([[[0.2, 0.2], [0.7, 0.7]]], [(0, 1), (0, 1)])
            >>> found.value.shape, bool(found.error < 0.001)
            (torch.Size([1]), True)
        """
        patterns, windows = observations(realizations, window, self.checked_window)
        return Estimate.around(*evaluate(self, patterns, windows, self.likelihood))

    @property
    def is_estimate(self) -> bool:
        """Whether `log_likelihood` is an estimate by nearest neighbors, because the model was fitted by one."""
        return self.likelihood == "neighbors"

    def base_measure(self, window: Any = None) -> UniformMeasure:
        if window is None and self.window is None:
            name = type(self).__name__
            raise InputError(
                f"a {name} needs the window of its patterns: fit it with {name}.fit(realizations, window), "
                "or train it with DPPModule(model, window=window)"
            )
        return UniformMeasure(self.checked_window(window))

    @classmethod
    def fit(
        cls,
        realizations: Patterns,
        window: Windows,
        method: Literal["mle", "contrast"] = "mle",
        *,
        likelihood: FitLikelihood = "auto",
        trend: Trend | None = None,
        intensity: float | Literal["mle", "each"] | None = None,
        alpha: float | Literal["max"] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        tolerance: float | None = None,
        statistic: Statistic | None = None,
        r_range: tuple[float, float] | None = None,
        q: float | None = None,
        p: float | None = None,
        correction: PairCorrection | NearestCorrection | None = None,
        bandwidth: float | None = None,
        **options: float | None,
    ) -> SpatialFit:
        """Fit this family to one or more independent point patterns.

        A fit that does not converge says so in its `converged` and `message`, and gives a `ConvergenceWarning`.

        Args:
            realizations: A list of patterns, each (n, d). Write `[points]` for a single one.
            window: Where they were observed, or a list with a window for each. If there is one window for all, the
                fitted model keeps it as its default.
            method: "mle" maximizes the likelihood. "contrast" makes the model's summary function s match the data's
                ŝ, by minimizing ∫ |ŝ(r)^q − s(r)^q|^p dr. A contrast is quicker and less precise.
            likelihood: "window" is the likelihood in the window itself. "periodic" joins a box's opposite faces, and
                "neighbors" estimates the periodic likelihood in linear time. "auto" takes "window" if there is a trend,
                or the window is not a box or is a thin one. Otherwise it takes "periodic", or where it can,
                "neighbors" for a pattern of over 1,000 points.
            trend: Covariates in which the log of the intensity is linear: coordinates such as `["x", "y"]`, or a dict
                from names to functions or rasters, as for `td.TrendMeasure`. By default the intensity is constant.
            intensity: By default, the number of points divided by the volume. A number holds the intensity fixed,
                "mle" maximizes the likelihood over it, and "each" gives every pattern its own. Under a trend, this is
                the mean over the window.
            alpha: A number holds α fixed, and "max" keeps it on its limit. By default α is fitted.
            bounds: The ranges to search for free shape parameters, such as `{"nu": (0.5, 10)}`. By default ν lies in
                [0.1, 50], σ in [0, 50], and the product γν in [1, 20].
            tolerance: The error allowed in each pattern's log-likelihood. The default is 1e-4 for "periodic". For
                "window" it is 0.01 for each 100 points, and at least 0.01.
            statistic: For a contrast, the summary: "K" (the default), "L" or "g". Without a trend, it may also be
                "F", "G" or "J".
            r_range: For a contrast, the shortest and longest distance. For K, L and g, the default ends at about a
                quarter of the window's shortest side, or at three mean spacings for a pattern of over 1,000 points.
            q: For a contrast, the power to which both functions are raised. By default 0.5.
            p: For a contrast, the power of their difference. By default 2.
            correction: For a contrast, the summary's edge correction. By default it is "isotropic" for K, L and g,
                and "border" for F, G and J.
            bandwidth: For a contrast on g, the half-width of the smoothing. By default it is 0.15 mean spacings, or
                less for a pattern of over 1,000 points. The mean spacing is intensity^(−1/d).
            **options: Values at which to hold the family's shape parameters (`nu`, `gamma` or `sigma`) or a trend's
                coefficients, as in `nu=1` or `**{"trend.x": 0.1}`. None leaves a parameter free.

        Returns:
            A `SpatialFit`. Its `model` is one of this family, or a `TrendDPP` if there is a trend.

        Raises:
            InputError: A point is outside its window, no pattern has two points, an option is unknown or invalid, or
                no model exists at the values that are held. "mle" also refuses a repeated point.

        Examples:
            >>> data = td.data.caveolae()
            >>> fit = td.spatial.GaussianDPP.fit(data.realizations, data.window)
            >>> round(fit.model.alpha.item(), 1), fit.converged, fit.repulsion
            (18.6, True, True)
        """
        require_family(cls)
        return fit(
            cls,
            realizations,
            window,
            method,
            likelihood=likelihood,
            trend=trend,
            intensity=intensity,
            alpha=alpha,
            bounds=bounds,
            tolerance=tolerance,
            statistic=statistic,
            r_range=r_range,
            q=q,
            p=p,
            correction=correction,
            bandwidth=bandwidth,
            **options,
        )


def require_family(family: Any) -> None:
    if not (isinstance(family, type) and issubclass(family, StationaryDPP)) or family is StationaryDPP:
        raise InputError(f"a family is a subclass of StationaryDPP, such as GaussianDPP, not {family!r}")
