"""Fitting stationary models by maximum likelihood or minimum contrast (Lavancier, Møller and Rubak, section 6)."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchdpp.errors import ConvergenceWarning, InputError
from torchdpp.numerics.inputs import one_of, positive_number, repeated_rows
from torchdpp.spatial import family_names
from torchdpp.spatial.base import StationaryDPP
from torchdpp.spatial.contrast import Contrast
from torchdpp.spatial.fitting_options import require_family, search_space
from torchdpp.spatial.fitting_search import maximize
from torchdpp.spatial.fitting_verdict import is_clustered, poisson_log_likelihood, remarks_on, shows_repulsion, thinness
from torchdpp.spatial.likelihood import TOLERANCE, Likelihood, checked_patterns
from torchdpp.spatial.parameters import ROUNDING
from torchdpp.spatial.profile import Maximizer
from torchdpp.spatial.result import SpatialFit
from torchdpp.windows import BoxWindow

FAMILIES = tuple(family_names.FAMILIES.values())


@torch.inference_mode(False)
@torch.no_grad()
def fit(
    family: type[StationaryDPP],
    realizations: Any,
    window: Any,
    method: str = "mle",
    statistic: str | None = None,
    *,
    bounds: Mapping[str, Any] | None = None,
    tolerance: float = TOLERANCE,
    r_range: Any = None,
    q: float | None = None,
    p: float | None = None,
    correction: str | None = None,
    bandwidth: float | None = None,
    **held: Any,
) -> SpatialFit:
    """Fit a family to independent patterns in one window. A fit that does not converge says so, and warns.

    Args:
        family: Such as ``MaternDPP``.
        realizations: A list of patterns (n, d).
        window: The box in which they were observed.
        method: "mle" maximizes the periodic likelihood. "contrast" matches a summary function.
        statistic: For a contrast, "K" (the default) or "g".
        bounds: The ranges of shape parameters, such as ``{"nu": (0.5, 10)}``. By default ν lies in [0.1, 50].
        tolerance: On each pattern's log-likelihood.
        r_range: A contrast's distances. By default up to a quarter of the shortest side, or further along a thin
            window; from 0 for K, and from 1% of that side for g.
        q: The power to which a contrast raises both functions, by default ½.
        p: The power of their difference, by default 2.
        correction: The edge correction of a contrast's estimate, by default "isotropic".
        bandwidth: The half-width over which a contrast's estimate of g is smoothed, by default 0.15 / intensity^(1/d).
        held: Parameters to hold fixed; None leaves one free, and ``alpha="max"`` keeps α on its limit. The intensity is
            by default the number of points over the volume; ``intensity="mle"`` maximizes the likelihood over it too.
    """
    box, method = BoxWindow(window), one_of(method, "method", ("mle", "contrast"))
    given = {
        "statistic": statistic,
        "r_range": r_range,
        "q": q,
        "p": p,
        "correction": correction,
        "bandwidth": bandwidth,
    }
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    one_of(options.get("statistic", "K"), "statistic", ("K", "g"))
    if method == "mle" and options:
        raise InputError(f"{max(options)} is an option of method='contrast', not of 'mle'")
    tolerance, patterns = positive_number(tolerance, "tolerance"), checked_patterns(realizations, box)
    held = {name: value for name, value in held.items() if value is not None}
    space = search_space(family, patterns, box, method, held, bounds)

    shortfall = contrast = repulsion = None
    if method == "mle":
        optimum, shortfall = Maximizer(_likelihood(patterns, box), tolerance)(space)
        if space.free:
            shortfall = thinness(patterns, box) or shortfall
    else:
        target = Contrast(patterns, box, **options)
        optimum = maximize(target.score, space)
        contrast = target.value(optimum.value)
    if optimum.model is None:
        raise InputError(
            f"no {family.__name__} that was tried gives these points a likelihood above zero, to rounding: "
            "some are nearly repeated, or the parameters that are held do not suit them"
        )
    if not optimum.converged or "intensity" in optimum.ends:
        shortfall = shortfall or "the search did not settle; hold a parameter fixed, or narrow its bounds"
    if method == "mle" and not shortfall:
        repulsion = shows_repulsion(space, optimum.value - poisson_log_likelihood(patterns, box), held)
    clustered = not repulsion and is_clustered(patterns, box)
    repulsion = False if clustered else repulsion
    model = _trainable(optimum.model)
    model.window = box
    at_boundary = model.alpha.item() >= model.alpha_max.item() * (1 - 100 * ROUNDING)
    message = "; ".join([shortfall or "converged", *remarks_on(optimum, at_boundary, repulsion, clustered)])
    if method == "contrast" and thinness(patterns, box):
        message += "; the window is too thin for the periodic likelihood, so ignore that, the AIC and the gain"
    if shortfall:
        warnings.warn(message, ConvergenceWarning, stacklevel=5)
    return SpatialFit(
        model=model,
        method=method,
        converged=shortfall is None,
        message=message,
        at_boundary=at_boundary,
        estimated=tuple(name for name in model.parameter_values() if name not in held or name in space.free),
        repulsion=repulsion,
        contrast=contrast,
        realizations=patterns,
        window=box,
        _space=space,
        _optimum=optimum,
        _tolerance=tolerance,
    )


def rank_families(
    realizations: Any, window: Any, families: Iterable[Any] | None = None, *, by: str = "likelihood", **options: Any
) -> list[SpatialFit]:
    """The maximum-likelihood fits of several families, the best first.

    Args:
        realizations: A list of patterns (n, d).
        window: The box in which they were observed.
        families: Classes, or pairs of a class and its options such as ``(MaternDPP, {"nu": 1})``. By default all seven.
        by: "likelihood", or "aic", which charges for each free parameter.
        options: For every fit, such as ``intensity="mle"``.
    """
    by, box = one_of(by, "by", ("likelihood", "aic")), BoxWindow(window)
    if not isinstance(families, Iterable | None) or isinstance(families, str):
        raise InputError(f"families must be a list, such as [GaussianDPP, (MaternDPP, {{'nu': 1}})], not {families!r}")
    entries = [
        item if isinstance(item, tuple | list) else (item, {}) for item in (FAMILIES if families is None else families)
    ]
    for entry in entries:
        if len(entry) != 2 or not isinstance(entry[1], Mapping):
            raise InputError(f"each family must be a class, or a class and a dict of its options, not {entry!r}")
        require_family(entry[0])
        if {**options, **entry[1]}.get("method", "mle") != "mle":
            raise InputError("families are ranked by their maximum likelihood, so method must be 'mle'")
    patterns = checked_patterns(realizations, box)
    # Before Python 3.12 a comprehension has a frame of its own, and a fit's warning would name this line.
    fits = []
    for family, own in entries:
        fits.append(fit(family, patterns, box, **{**options, **own}))
    return sorted(fits, key=lambda result: result.aic if by == "aic" else -result.log_likelihood)


def _likelihood(patterns: list[Tensor], box: BoxWindow) -> Likelihood:
    likelihood = Likelihood(patterns, box)
    for index, points in enumerate(patterns):
        if not likelihood.repeats[index]:
            continue
        lower, upper = points.new_tensor(box.bounds).T
        twice = repeated_rows(points)
        cause = "are the same point, which no DPP gives; remove one"
        if not len(twice):
            twice = repeated_rows(torch.where(points == upper, lower, points))
            cause = "face each other on the window's edges, which the periodic likelihood joins; widen the window"
        rows = "rows {} and {}".format(*twice[0].tolist()) if len(twice) else "two rows"
        raise InputError(f"{rows} of realization {index} {cause}, or use method='contrast'")
    return likelihood


def _trainable(model: StationaryDPP) -> StationaryDPP:
    """An equal model with parameters of its own."""
    return type(model)(dim=model.dim, **model.parameter_values())
