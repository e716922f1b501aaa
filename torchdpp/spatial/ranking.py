"""Fitting several families to the same patterns, and ordering the fits."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

from typing_extensions import TypeAliasType

from torchdpp.aliases import Patterns
from torchdpp.errors import InputError
from torchdpp.numerics.devices import device_entry
from torchdpp.numerics.inputs import one_of
from torchdpp.spatial.families import FAMILIES
from torchdpp.spatial.fitting.fit import fit
from torchdpp.spatial.fitting.result import SpatialFit
from torchdpp.spatial.fitting.search import checked_bounds
from torchdpp.spatial.inputs import FitLikelihood, Trend, Windows, observations
from torchdpp.spatial.model import StationaryDPP, require_family

Candidate = TypeAliasType("Candidate", type[StationaryDPP] | tuple[type[StationaryDPP], Mapping[str, Any]])
"""A family to fit: its class, or a pair of its class and keywords for its `fit`, such as `(MaternDPP, {"nu": 1})`."""


class Ranking(list[SpatialFit[StationaryDPP]]):
    """Fits, the best first. ``failures`` has each family that was left out, with the reason."""

    failures: list[tuple[type[StationaryDPP], str]]


@device_entry
def rank_families(
    realizations: Patterns,
    window: Windows,
    families: Iterable[Candidate] | None = None,
    *,
    by: Literal["likelihood", "aic"] = "likelihood",
    likelihood: FitLikelihood = "auto",
    trend: Trend | None = None,
    intensity: float | Literal["mle", "each"] | None = None,
    alpha: float | Literal["max"] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    tolerance: float | None = None,
    skip_failures: bool = False,
    **options: float | None,
) -> Ranking:
    """Fit several families to the same patterns by maximum likelihood, and sort the fits.

    Args:
        realizations: A list of patterns, each (n, d).
        window: Where they were observed, or a list with a window for each.
        families: Classes, or pairs of a class and keywords for its `fit`, such as `(MaternDPP, {"nu": 1})`. By default,
            all seven built-in families. Outside a box that is slow, so name the ones that you need.
        by: "likelihood" sorts by the log-likelihood. "aic" also charges for each free parameter.
        likelihood: Which likelihood every fit maximizes. See `StationaryDPP.fit`.
        trend: Covariates of the intensity for every fit, such as `["x", "y"]`. By default the intensity is constant.
        intensity: A number to hold it at, "mle" or "each". By default, the number of points divided by the volume.
        alpha: A number to hold α at, or "max" for each family's limit. By default α is fitted.
        bounds: The ranges of shape parameters. A range applies to the families in which its parameter is free.
        tolerance: The error allowed in each pattern's log-likelihood. By default, that of the likelihood.
        skip_failures: Whether to leave out a family that cannot be fitted to these data. It is still an error if all
            families fail, or if one fails that you gave bounds or keywords of its own, other than an intensity.
        **options: Shape parameters or a trend's coefficients to hold in every fit, as in `nu=1`. Every family must
            have them.

    Returns:
        A list of `SpatialFit`, with the best first. The list's attribute `failures` has a pair of the class and the
        reason for each family that was left out.

    Raises:
        InputError: The data or an option is invalid, or a family cannot be fitted.

    Examples:
        >>> data, families = td.data.caveolae(), [(td.spatial.MaternDPP, {"nu": 1}), td.spatial.GaussianDPP]
        >>> [type(fit.model).__name__ for fit in td.spatial.rank_families(data.realizations, data.window, families)]
        ['GaussianDPP', 'MaternDPP']
    """
    one_of(by, "by", ("likelihood", "aic"))
    shared: dict[str, Any] = {"likelihood": likelihood, "trend": trend, "tolerance": tolerance}
    shared |= {"intensity": intensity, "alpha": alpha, **options}
    entries = _entries(FAMILIES.values() if families is None else families, bounds, shared)
    (patterns, windows), ranking = observations(realizations, window), Ranking()
    if not patterns:
        raise InputError("there are no realizations to fit")
    ranking.failures = []
    for family, own in entries:
        try:
            ranking.append(fit(family, patterns, windows, **{**shared, **own}))
        except InputError as error:
            # What the user chose for this family must be put right.
            if not skip_failures or own.keys() - {"intensity"}:
                raise
            ranking.failures.append((family, str(error)))
    if ranking.failures and not ranking:
        raise InputError(ranking.failures[0][1])
    ranking.sort(key=lambda result: result.aic if by == "aic" else -result.log_likelihood)
    return ranking


def _entries(families: Any, bounds: Any, options: Mapping[str, Any]) -> list[tuple[type[StationaryDPP], Any]]:
    """Each family with its own options, among them the bounds that apply to it."""
    if not isinstance(families, Iterable) or isinstance(families, str):
        raise InputError(f"families must be a list, such as [GaussianDPP, (MaternDPP, {{'nu': 1}})], not {families!r}")
    entries, bounds = [], checked_bounds(bounds)
    unused = set(bounds)
    for item in families:
        entry = item if isinstance(item, tuple | list) else (item, {})
        if len(entry) != 2 or not isinstance(entry[1], Mapping):
            raise InputError(f"each family must be a class, or a class and a dict of its options, not {entry!r}")
        family, given = entry[0], {**options, **entry[1]}
        require_family(family)
        if given.get("method", "mle") != "mle":
            raise InputError("families are ranked by their maximum likelihood, so method must be 'mle'")
        if given["likelihood"] != options["likelihood"]:
            raise InputError("families are ranked by one likelihood; give likelihood= to all of them")
        ranges = {name: bounds[name] for name in family.shape_names if name in bounds and given.get(name) is None}
        unused -= ranges.keys()
        entries.append((family, {"bounds": ranges, **entry[1]} if ranges else entry[1]))
    if unused:
        raise InputError(f"bounds has {min(unused)}, which is a free shape parameter of none of these families")
    return entries
