"""Whether groups of replicated patterns repel alike: a likelihood-ratio test."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchdpp.aliases import Patterns
from torchdpp.errors import ConvergenceWarning, InputError
from torchdpp.numerics.devices import cpu_entry
from torchdpp.numerics.inputs import whole_number
from torchdpp.numerics.progress import Progress
from torchdpp.numerics.quiet import ignoring_warnings
from torchdpp.spatial.families import GaussianDPP
from torchdpp.spatial.fitting.result import SpatialFit
from torchdpp.spatial.inputs import FitLikelihood, Windows, observations
from torchdpp.spatial.model import StationaryDPP, require_family
from torchdpp.windows import Window

Name = TypeVar("Name", bound=Hashable)
_Groups = dict[Hashable, tuple[list[Tensor], list[Window]]]
# In log-likelihood, what a search may miss its maximum by.
_SEARCH_ERROR = 0.01


@dataclass(frozen=True, kw_only=True, eq=False)
class GroupComparison:
    """What `compare_groups` returns. A small `p_value` says that the groups do not repel alike.

    Printing it shows its `message`.

    Attributes:
        p_value: The probability of so large a statistic if all groups had the same α and shape.
        statistic: Twice the gain in log-likelihood from giving each group its own α and shape.
        degrees_of_freedom: How many more parameters the separate fits have than the pooled one.
        simulations: How many simulations the p-value comes from, or 0 if it comes from the χ² distribution.
        converged: Whether the pooled fit and every group's fit reached their maximum.
        message: The result in words, with any reason to doubt it.
        pooled: The fit of all patterns together.
        fits: Each group's own fit, by the group's name.

    Examples:
        >>> square = [(0, 1), (0, 1)]
        >>> patterns = td.spatial.GaussianDPP(40, 0.06).sample_points(2, square)
        >>> test = td.spatial.compare_groups({"left": patterns[:1], "right": patterns[1:]}, square)
        >>> list(test.fits), test.degrees_of_freedom
        (['left', 'right'], 1)
    """

    p_value: float
    statistic: float
    degrees_of_freedom: int
    simulations: int
    converged: bool
    message: str
    pooled: SpatialFit = field(repr=False)
    fits: dict[Hashable, SpatialFit] = field(repr=False)

    def __str__(self) -> str:
        return self.message


@cpu_entry
def compare_groups(
    groups: Mapping[Name, Patterns],
    window: Windows | Mapping[Name, Windows],
    family: type[StationaryDPP] = GaussianDPP,
    *,
    likelihood: FitLikelihood = "auto",
    bounds: Mapping[str, tuple[float, float]] | None = None,
    tolerance: float | None = None,
    simulations: int = 0,
    generator: torch.Generator | None = None,
    **shape: float | None,
) -> GroupComparison:
    """Test whether groups of patterns repel alike, by the ratio of their likelihoods.

    One fit gives all patterns the same α and shape, and further fits give each group its own. In every fit, each
    pattern has its own intensity. So groups that differ only in how many points they have count as alike.

    Args:
        groups: For each group's name, a list of independent patterns, each (n, d).
        window: One window for all patterns. Or a dict that gives, for each group's name, its window or a list with a
            window for each of its patterns.
        family: The family to fit.
        likelihood: Which likelihood every fit maximizes. See `StationaryDPP.fit`.
        bounds: The ranges to search for free shape parameters, such as `{"nu": (0.5, 10)}`. By default, those of `fit`.
        tolerance: The error allowed in each pattern's log-likelihood. By default, that of the likelihood.
        simulations: With 0, the p-value comes from the χ² distribution, which is accurate only with many points. With
            a number such as 199, it comes from that many simulations of the pooled fit, each of which is fitted again.
        generator: The source of randomness for the simulations. By default, PyTorch's global one.
        **shape: Values at which to hold the family's shape parameters (`nu`, `gamma` or `sigma`). The free ones are
            compared along with α.

    Returns:
        A `GroupComparison`, with the p-value and the fits.

    Raises:
        InputError: There are fewer than two groups, or a group has no pattern of two points or cannot be fitted.

    Examples:
        >>> square = [(0, 1), (0, 1)]
        >>> groups = {alpha: td.spatial.GaussianDPP(60, alpha).sample_points(4, square) for alpha in (0.01, 0.07)}
        >>> td.spatial.compare_groups(groups, square).p_value < 0.05
        True
    """
    from scipy.special import chdtrc

    require_family(family)
    if unknown := [name for name in shape if name not in family.shape_names]:
        shapes = ", ".join(family.shape_names) or "none"
        raise InputError(f"only shape parameters can be held, not {unknown[0]}; {family.__name__} has {shapes}")
    simulations, checked = whole_number(simulations, "simulations", minimum=0), _checked(groups, window)
    options: dict[str, Any] = {"likelihood": likelihood, "bounds": bounds, "tolerance": tolerance, **shape}
    pooled, fits = _fits(family, checked, options)
    statistic = _statistic(pooled, fits)
    freedom = (len(fits) - 1) * (1 + sum(shape.get(name) is None for name in family.shape_names))
    if simulations:
        options["likelihood"] = pooled.likelihood
        simulated = _simulated(family, checked, options, pooled, simulations, generator)
        p_value = (1 + sum(value >= statistic - 2 * _SEARCH_ERROR for value in simulated)) / (1 + simulations)
        source = f"from {simulations:,} simulations"
    else:
        p_value, source = (
            float(chdtrc(freedom, max(statistic, 0))),
            f"on {freedom} degree{'s' * (freedom > 1)} of freedom",
        )
    faults = _faults(pooled, fits, statistic)
    verdict = "the groups differ in repulsion" if p_value <= 0.05 else "the groups do not clearly differ in repulsion"
    summary = f"{verdict}: p = {p_value:.2g}, for a likelihood-ratio statistic of {max(statistic, 0):.2f} {source}"
    return GroupComparison(
        p_value=p_value,
        statistic=max(statistic, 0.0),
        degrees_of_freedom=freedom,
        simulations=simulations,
        converged=not faults,
        message="; ".join([summary, *faults, *_cautions(pooled, fits, simulations)]),
        pooled=pooled,
        fits=fits,
    )


def _checked(groups: Any, window: Any) -> _Groups:
    if not isinstance(groups, Mapping) or len(groups) < 2:
        raise InputError('groups must map at least two names to lists of patterns, as in {"control": [...], ...}')
    # A GeoJSON geometry is a mapping too.
    is_by_group = isinstance(window, Mapping) and (window.keys() >= groups.keys() or "type" not in window)
    checked = {}
    for name, patterns in groups.items():
        if is_by_group and name not in window:
            raise InputError(f"window has none for the group {name!r}")
        try:
            checked[name] = observations(patterns, window[name] if is_by_group else window)
        except InputError as error:
            raise InputError(f"group {name!r}: {error}") from error
        if not any(len(points) > 1 for points in checked[name][0]):
            raise InputError(f"no pattern in the group {name!r} has two points, so it has no repulsion to compare")
    return checked


def _fits(
    family: type[StationaryDPP], groups: _Groups, options: dict[str, Any]
) -> tuple[SpatialFit, dict[Hashable, SpatialFit]]:
    """Of all patterns, and of each group under the same likelihood."""
    patterns, windows = ([item for group in groups.values() for item in group[part]] for part in (0, 1))
    pooled, fits = family.fit(patterns, windows, intensity="each", **options), {}
    options = {**options, "likelihood": pooled.likelihood}
    for name, group in groups.items():
        try:
            fits[name] = family.fit(*group, intensity="each", **options)
        except InputError as error:
            raise InputError(f"group {name!r}: {error}") from error
    return pooled, fits


def _statistic(pooled: SpatialFit, fits: dict[Hashable, SpatialFit]) -> float:
    return 2 * (sum(fit.log_likelihood for fit in fits.values()) - pooled.log_likelihood)


def _simulated(
    family: type[StationaryDPP],
    groups: _Groups,
    options: dict[str, Any],
    pooled: SpatialFit,
    count: int,
    generator: torch.Generator | None,
) -> list[float]:
    """The statistic of each simulation. One that cannot be fitted counts against a difference."""
    draws = [
        [points[:0]] * count if model is None else model.simulate(count, window, generator)
        for model, window, points in zip(pooled.models, pooled.windows, pooled.realizations, strict=True)
    ]
    values = []
    with ignoring_warnings(ConvergenceWarning), Progress("Comparing groups", count, "simulations") as progress:
        for patterns in map(iter, zip(*draws, strict=True)):
            again = {name: ([next(patterns) for _ in windows], windows) for name, (_, windows) in groups.items()}
            try:
                values.append(_statistic(*_fits(family, again, options)))
            except InputError:
                values.append(torch.inf)
            progress.advance(1)
    return values


def _faults(pooled: SpatialFit, fits: dict[Hashable, SpatialFit], statistic: float) -> list[str]:
    named = {"all groups": pooled} | {repr(name): fit for name, fit in fits.items()}
    faults = [f"the fit of {name} did not converge: {fit.message}" for name, fit in named.items() if not fit.converged]
    if statistic < -2 * sum(fit.error + _SEARCH_ERROR for fit in named.values()):
        faults.append("a group's search missed its maximum, so the p-value is too high; hold a shape parameter fixed")
    return faults


def _cautions(pooled: SpatialFit, fits: dict[Hashable, SpatialFit], simulations: int) -> list[str]:
    cautions = []
    if all(fit.repulsion is False for fit in (pooled, *fits.values())):
        cautions.append("no group shows repulsion, so there is little to compare")
    if pooled.at_boundary and not simulations:
        cautions.append("alpha is at its limit for some pattern, where the χ² distribution is rough; set simulations")
    if 0 < simulations < 19:
        cautions.append(f"{simulations} simulations cannot give a p-value below {1 / (simulations + 1):.2g}")
    return cautions
