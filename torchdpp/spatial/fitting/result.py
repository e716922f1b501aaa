"""What the fit of a stationary model returns."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from torchdpp.aliases import Patterns
from torchdpp.errors import GapError, InputError, MemoryLimitError
from torchdpp.numerics.devices import cpu_default
from torchdpp.numerics.estimate import Estimate
from torchdpp.numerics.progress import Progress
from torchdpp.point_process.model import ParameterValues
from torchdpp.point_process.result import Fit, StandardErrors
from torchdpp.spatial.fitting.data import Data
from torchdpp.spatial.fitting.profile import Interval, Maximizer, observed_errors, profile_interval
from torchdpp.spatial.fitting.search import Optimum, Space
from torchdpp.spatial.inputs import Windows, as_level, observations
from torchdpp.spatial.likelihood.pooled import Pooled, at_intensity, evaluate
from torchdpp.spatial.trend import TrendDPP
from torchdpp.windows import Window

Model = TypeVar("Model")


def own_model(model: Any, data: Data, likelihood: str) -> Any:
    """An equal model with parameters of its own, which remembers its window and its likelihood."""
    stationary = type(model.stationary)(dim=model.stationary.dim, **model.stationary.parameter_values())
    if model.trend is not None:
        return TrendDPP(stationary, data.own_trend(model.parameter_values()))
    stationary.window, stationary.likelihood = data.window if data.shares_window else None, likelihood
    return stationary


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SpatialFit(Fit, Generic[Model]):
    """The result of a stationary family's `fit`, such as `GaussianDPP.fit`.

    Attributes:
        model: The fitted model. It is one of the family, or a `TrendDPP` if the fit had a trend. With
            `intensity="each"` it is the model of the densest pattern; see `models`.
        method: "mle" for maximum likelihood, or "contrast" for minimum contrast.
        likelihood: The likelihood that was maximized, or that scores a contrast fit: "periodic", "window" or
            "neighbors".
        converged: Whether the search settled, the likelihood met its tolerance there, and the window suits the
            likelihood.
        message: "converged", or why the fit did not. It also names any limit that a parameter reached, and says if
            the data seem not to repel.
        notes: Sentences on where the model does not suit the data, such as a trend that it lacks.
        at_boundary: Whether α is at its limit α_max, so that the family has no more repulsive model of this shape.
        estimated: The names of the parameters that were not held fixed.
        repulsion: Whether the data repel more than chance explains, by a likelihood-ratio test against a Poisson
            process at 5%. None if the fit cannot tell.
        contrast: The least contrast that was found. None after maximum likelihood.
        realizations: The patterns that were fitted, each a tensor (n, d).
        window: Their window. If each pattern has its own, this one covers them all; see `windows`.

    Examples:
        >>> data = td.data.caveolae()
        >>> fit = td.spatial.GaussianDPP.fit(data.realizations, data.window)
        >>> fit.converged, fit.repulsion, fit.estimated
        (True, True, ('intensity', 'alpha'))
    """

    model: Model
    method: str
    converged: bool
    message: str
    at_boundary: bool
    estimated: tuple[str, ...]
    repulsion: bool | None
    contrast: float | None
    realizations: list[Tensor]
    window: Window
    likelihood: str = "periodic"
    notes: tuple[str, ...] = ()
    _space: Space = field(repr=False)
    _optimum: Optimum = field(repr=False)
    # Zero stands for the likelihood's default, which may depend on the patterns.
    _tolerance: float = field(repr=False)
    _known: Data | None = field(default=None, repr=False)
    # The level that was searched, and the error of the value.
    _search: tuple[int | tuple[int, ...], float] | None = field(default=None, repr=False)

    @cached_property
    def _data(self) -> Data:
        """A fit that an earlier release pickled has one window and nothing more."""
        return self._known or Data(self.realizations, [self.window] * len(self.realizations))

    @property
    def windows(self) -> list[Window]:
        """The window of each pattern, in the order of `realizations`."""
        return self._data.windows

    @cached_property
    @cpu_default
    @torch.no_grad()
    def models(self) -> list[Model | None]:
        """The model of each pattern. With `intensity="each"` they differ, and an empty pattern has None."""
        if (intensities := self._data.intensities) is None:
            return [self.model] * len(self.realizations)
        model = self._optimum.model
        assert model is not None
        return [
            own_model(at_intensity(model, own), self._data, self.likelihood) if own else None for own in intensities
        ]

    @property
    @cpu_default
    def expected_size(self) -> float:
        """The number of points that the model expects in a pattern, on average over their windows."""
        model: Any = self.model
        models: list[Any] = self.models
        means = {own: 0 if own is None else own.parameter_values()["intensity"] for own in set(models)}
        exposures = self._data.exposures(model.trend)
        return sum(means[own] * size for own, size in zip(models, exposures, strict=True)) / len(models)

    @property
    def is_estimate(self) -> bool:
        """Whether the log-likelihood is an estimate by nearest neighbors, which states its `error`."""
        return self.likelihood == "neighbors"

    @cached_property
    def log_likelihood(self) -> float:
        """The total log-likelihood of all patterns.

        After a contrast fit it is computed on first use, and is NaN if it is out of reach.
        """
        return self._optimum.value if self.method == "mle" else self._own_total[0]

    @property
    def error(self) -> float:
        """An estimate of how far `log_likelihood` may be off; infinite if that is not known."""
        return self._own_total[1] if self._search is None else self._search[1]

    @cpu_default
    def score(self, realizations: Patterns | None = None, window: Windows | None = None) -> Estimate:
        """The total log-likelihood of other patterns under the fitted model, to judge it on held-out data.

        After a fit with `intensity="each"`, each held-out pattern gets its own intensity too.

        Args:
            realizations: A list of patterns (n, d). None scores the patterns that were fitted.
            window: Their window, or a list with one for each pattern. None is the window of the fit.

        Returns:
            An `Estimate` of shape (): the total, give or take the fit's tolerance for each pattern, or the error that
            the likelihood by nearest neighbors states. The ends are infinite if the tolerance is out of reach.

        Raises:
            InputError: A point is outside its window, `window` comes without `realizations`, or the fit had several
                windows and `window` is missing.

        Examples:
            >>> data = td.data.caveolae()
            >>> fit = td.spatial.GaussianDPP.fit(data.realizations, data.window)
            >>> bounds = fit.score()
            >>> bool(bounds.lower <= fit.log_likelihood <= bounds.upper)
            True
        """
        if realizations is None:
            if window is not None:
                raise InputError("the fitted patterns have their own windows; give realizations with window=")
            is_known = self.method == "mle" and self._search is not None and self.error < math.inf
            data, (total, error) = self._data, (self.log_likelihood, self.error) if is_known else self._own_total
        else:
            if window is None and not self._data.shares_window:
                raise InputError("the fitted patterns had different windows, so give the window of these")
            model: Any = self.model
            data = Data(*observations(realizations, window, model.checked_window), self._data.each)
            total, error = self._total(data)
        if self.is_estimate and not math.isnan(total):
            return Estimate.around(total, error)
        error = max(error, self._tolerance * len(data.patterns))
        ends = [-math.inf, math.inf] if math.isnan(total) else [total - error, total + error]
        return Estimate(*torch.tensor(ends, dtype=torch.float64))

    @cached_property
    def _own_total(self) -> tuple[float, float]:
        return self._total(self._data)

    @cpu_default
    @torch.no_grad()
    def _total(self, data: Data) -> tuple[float, float]:
        """The log-likelihood and its error."""
        model = self._optimum.model
        assert model is not None
        kind = self.likelihood if all(own.is_box for own in data.windows) else "window"
        tolerance = self._tolerance if self._tolerance and kind == self.likelihood else None
        try:
            if data.each and data.count:
                likelihood = Pooled(data.patterns, data.windows, kind, data.intensities)
                values, _, error = likelihood.within(model, tolerance or likelihood.tolerance)
            elif data.each:
                return 0.0, 0.0
            else:
                values, error = evaluate(model, data.patterns, data.windows, kind, tolerance=tolerance)
        except (GapError, MemoryLimitError):
            return math.nan, math.inf
        return float(values.sum()), error * len(values)

    @property
    def aic(self) -> float:
        """Akaike's information criterion, for comparing fits to the same data. Lower is better.

        It counts every parameter in `estimated`, including an intensity that is just the count over the volume. With
        `intensity="each"` it counts one intensity for each pattern.
        """
        return 2 * (len(self.estimated) + self._data.each * (len(self.realizations) - 1)) - 2 * self.log_likelihood

    @property
    @cpu_default
    def poisson_log_likelihood(self) -> float:
        """The log-likelihood of the best Poisson process with the same covariates, or the same `intensity="each"`."""
        return self._data.poisson_log_likelihood()

    @property
    def gain(self) -> float:
        """`log_likelihood` minus `poisson_log_likelihood`: how much better the model does for having repulsion."""
        return self.log_likelihood - self.poisson_log_likelihood

    @property
    def standard_errors(self) -> ParameterValues | None:  # type: ignore[override]
        """By name, the standard error of each parameter over which the likelihood was maximized, in its own units.

        They come from the observed information, on first use. If some or all are missing, `standard_errors_message`
        says why.
        """
        return self._errors.values

    @property
    def standard_errors_message(self) -> str | None:  # type: ignore[override]
        """Why some or all of the `standard_errors` are missing. None if none is."""
        return self._errors.reason

    @cached_property
    @cpu_default
    def _errors(self) -> StandardErrors:
        if self.method != "mle" or not self.converged:
            return StandardErrors(None, "the fit did not end at the likelihood's maximum")
        return observed_errors(self._maximizer(), self._space, self._optimum)

    def _maximizer(self, progress: Progress | None = None) -> Maximizer:
        likelihood = Pooled(self.realizations, self.windows, self.likelihood, self._data.intensities)
        level = self._search[0] if self._search and likelihood.is_smooth else 0
        return Maximizer(likelihood, self._tolerance, progress, level)

    @cpu_default
    @torch.no_grad()
    def interval(self, name: str = "alpha", level: float = 0.95) -> Interval:
        """A confidence interval for one parameter, by profile likelihood.

        The interval holds the values at which the log-likelihood is within half a χ²₁ quantile of its maximum, when the
        other free parameters are fitted again. Unlike a standard error, it also works where α is at its limit.

        Args:
            name: A parameter over which the likelihood was maximized, such as "alpha", "nu" or "trend.x".
            level: The confidence level, between 0 and 1.

        Returns:
            An `Interval`, which unpacks as `lower, upper`. Its `lower_at_boundary` and `upper_at_boundary` say whether
            an end is the end of the parameter's range, and so was not set by the data.

        Raises:
            InputError: The fit was by contrast, the likelihood was not maximized over this parameter, or `level` is
                not between 0 and 1.

        Examples:
            >>> data = td.data.caveolae()
            >>> fit = td.spatial.GaussianDPP.fit(data.realizations, data.window)
            >>> lower, upper = fit.interval("alpha")
            >>> lower < fit.model.alpha.item() < upper
            True
        """
        level = as_level(level)
        if self.method != "mle":
            raise InputError("a profile-likelihood interval needs a fit with method='mle'")
        if name not in self._space.free:
            hint = "; fit with intensity='mle' for that one" if name == "intensity" else ""
            free = ", ".join(self._space.free) or "nothing"
            raise InputError(f"there is no interval for {name!r}: the likelihood was maximized over {free}{hint}")
        with Progress("Profiling", None, "evaluations") as progress:
            return profile_interval(self._maximizer(progress), self._space, self._optimum, name, level)

    def intervals(self, level: float = 0.95) -> dict[str, Interval]:
        """The `interval` of each parameter over which the likelihood was maximized.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            An `Interval` for each parameter's name.

        Raises:
            InputError: The fit was by contrast, or `level` is not between 0 and 1.

        Examples:
            >>> data = td.data.caveolae()
            >>> fit = td.spatial.GaussianDPP.fit(data.realizations, data.window)
            >>> list(fit.intervals(level=0.9))
            ['alpha']
        """
        return {name: self.interval(name, level) for name in self.estimated if name in self._space.free}

    def __repr__(self) -> str:
        score = (
            f"contrast={self.contrast:.6g}"
            if self.method != "mle"
            else f"log_likelihood={self.log_likelihood:.3f}, aic={self.aic:.3f}"
        )
        notes = f", notes={self.notes!r}" if self.notes else ""
        return f"SpatialFit({self.model}, {score}, message={self.message!r}{notes})"
