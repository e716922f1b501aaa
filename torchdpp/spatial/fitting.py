"""Fitting stationary models by maximum likelihood or minimum contrast (Lavancier, Møller and Rubak, section 6)."""

import math
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchdpp.errors import ConvergenceWarning, InputError
from torchdpp.numerics.inputs import as_real, one_of, positive_number, repeated_rows
from torchdpp.spatial import family_names
from torchdpp.spatial.base import StationaryDPP
from torchdpp.spatial.contrast import Contrast, mean_spacing
from torchdpp.spatial.fitting_search import Optimum, Space, between, has_floor, maximize, shape_range
from torchdpp.spatial.likelihood import TOLERANCE, Likelihood, checked_patterns
from torchdpp.spatial.parameters import ROUNDING
from torchdpp.spatial.profile import Maximizer
from torchdpp.spatial.radial import ball_volume
from torchdpp.spatial.result import SpatialFit, poisson_log_likelihood
from torchdpp.spatial.summaries import k_function
from torchdpp.windows import BoxWindow

FAMILIES = tuple(family_names.FAMILIES.values())
# A scan of α that has lost this much log-likelihood is past the maximum.
_DROP = 4.0
# Standard deviations by which the count of close pairs must exceed a Poisson process's to be called clustered.
_CLUSTERED = 3.0
# In mean spacings. Across a shorter side the points' periodic images pull the estimate of α down, by 20% at 1.1.
_SHORTEST_SIDE = 1.5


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
    space = _space(family, patterns, box, method, held, bounds)

    shortfall = contrast = repulsion = None
    if method == "mle":
        optimum, shortfall = Maximizer(_likelihood(patterns, box), tolerance)(space)
        if space.free:
            shortfall = _thinness(patterns, box) or shortfall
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
        repulsion = _shows_repulsion(space, optimum.value - poisson_log_likelihood(patterns, box), held)
    clustered = not repulsion and _is_clustered(patterns, box)
    repulsion = False if clustered else repulsion
    model = _trainable(optimum.model)
    model.window = box
    at_boundary = model.alpha.item() >= model.alpha_max.item() * (1 - 100 * ROUNDING)
    message = "; ".join([shortfall or "converged", *_remarks(optimum, at_boundary, repulsion, clustered)])
    if method == "contrast" and _thinness(patterns, box):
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
        _require_family(entry[0])
        if {**options, **entry[1]}.get("method", "mle") != "mle":
            raise InputError("families are ranked by their maximum likelihood, so method must be 'mle'")
    patterns = checked_patterns(realizations, box)
    fits = [fit(family, patterns, box, **{**options, **own}) for family, own in entries]
    return sorted(fits, key=lambda result: result.aic if by == "aic" else -result.log_likelihood)


def _require_family(family: Any) -> None:
    if not (isinstance(family, type) and issubclass(family, StationaryDPP)) or family is StationaryDPP:
        raise InputError(f"a family is a subclass of StationaryDPP, such as GaussianDPP, not {family!r}")


def _space(
    family: type[StationaryDPP], patterns: list[Tensor], box: BoxWindow, method: str, given: dict[str, Any], bounds: Any
) -> Space:
    """What is to be searched, or an error if it holds no model or the data cannot choose one."""
    _require_family(family)
    given, names = dict(given), ("intensity", "alpha", *family.shape_names)
    if (dim := given.pop("dim", box.dim)) != box.dim:
        raise InputError(f"the window {box} is {box.dim}-dimensional, but dim={dim!r}")
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"{family.__name__} has no parameter or option {unknown[0]}; it has {', '.join(names)}")
    if not patterns:
        raise InputError("there are no realizations to fit")
    observed = sum(map(len, patterns)) / len(patterns) / box.volume
    if isinstance(given.setdefault("intensity", observed), str) and (given.pop("intensity"), method) != ("mle", "mle"):
        raise InputError("intensity must be a number, or 'mle' with method='mle'; by default it is n / volume")
    if max(map(len, patterns)) < 2 and (given.keys() != set(names) or not given["intensity"]):
        raise InputError("fitting needs a pattern of at least two points")
    pinned = ("alpha",) if isinstance(given.get("alpha"), str) else ()
    if pinned and (alpha := given.pop("alpha")) != "max":
        raise InputError(f"alpha must be a positive number or 'max', not {alpha!r}")
    held = {name: _number(value, name) for name, value in given.items()}

    ranges, intensity = _ranges(family, bounds, held), held.get("intensity", observed)
    template = _template(family, intensity, box.dim, held, ranges)
    space = Space(template, held, ranges, observed, _DROP if method == "mle" else math.inf, pinned)
    if "alpha" in held and not space.free:
        template.with_parameters(alpha=held["alpha"])
    elif "alpha" in held and "intensity" in held:
        wider = Space(template, {k: v for k, v in held.items() if k != "alpha"}, space.ranges, observed, 0.0)
        widest = maximize(lambda model: math.log(model.alpha.item()), wider).model
        if widest is not None and held["alpha"] > widest.alpha.item() * (1 + ROUNDING):
            raise InputError(
                f"no {family.__name__} within the bounds exists at intensity = {intensity:g}, "
                f"alpha = {held['alpha']:.10g}: alpha must be at most {widest.alpha.item():.10g}"
            )
    return space


def _template(
    family: type[StationaryDPP], intensity: float, dim: int, held: Mapping[str, float], ranges: Mapping[str, Any]
) -> StationaryDPP:
    """Any model of the family; if there is none, the constructor's error gives the limit."""

    def at(share: float) -> StationaryDPP:
        shape: dict[str, float] = {}
        for name in family.shape_names:
            shape[name] = held[name] if name in held else between(*shape_range(family, ranges, name, shape), share)
        return family(intensity=intensity, alpha="max", dim=dim, **shape)

    for share in (0.5, 0.0):
        with suppress(InputError):
            return at(share)
    return at(1.0)


def _number(value: Any, name: str) -> float:
    if name in ("intensity", "alpha"):
        return positive_number(value, name)
    tensor = as_real(value, name)
    if tensor.numel() != 1:
        raise InputError(f"{name} must be one number, not {tensor.numel()}")
    return tensor.item()


def _ranges(family: type[StationaryDPP], bounds: Any, held: Mapping[str, float]) -> dict[str, tuple[float, float]]:
    if not isinstance(bounds, Mapping | None):
        raise InputError(f"bounds must map names to ranges, such as {{'nu': (0.5, 10)}}, not {bounds!r}")
    ranges, free = {}, [name for name in family.shape_names if name not in held]
    for name, pair in (bounds or {}).items():
        if name not in free:
            raise InputError(f"bounds are for free shape parameters ({', '.join(free) or 'none here'}), not {name!r}")
        ends = as_real(pair, f"the bounds of {name}")
        if ends.shape != (2,) or not 0 <= ends[0] < ends[1] or not (ends[0] or has_floor(family, name)):
            raise InputError(f"the bounds of {name} must be positive, the lower one first, not {pair!r}")
        ranges[name] = (float(ends[0]), float(ends[1]))
    return ranges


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


def _thinness(patterns: list[Tensor], box: BoxWindow) -> str | None:
    """Why the window's torus cannot stand in for space, if so.

    The fitted range cannot tell: the likelihood shrinks it until the images are out of reach.
    """
    spacing = mean_spacing(patterns, box)
    if min(box.sides) >= _SHORTEST_SIDE * spacing:
        return None
    advice = "; use the contrast method" * (max(box.sides) > 4 * spacing)
    return (
        f"the window's shortest side is {min(box.sides) / spacing:.2g} times the points' mean spacing, and below "
        f"{_SHORTEST_SIDE} the periodic likelihood makes alpha too small{advice}"
    )


def _trainable(model: StationaryDPP) -> StationaryDPP:
    """An equal model with parameters of its own."""
    return type(model)(dim=model.dim, **model.parameter_values())


def _shows_repulsion(space: Space, gain: float, held: Mapping[str, Any]) -> bool | None:
    """A likelihood-ratio test against the Poisson process, at 5%."""
    from scipy.special import chdtri

    if gain > float(chdtri(max(sum(name != "intensity" for name in space.free), 1), 0.05)) / 2:
        return True
    # A model that was held back may fail to gain on data that do repel.
    return None if "alpha" in held or not isinstance(held.get("intensity", "mle"), str) else False


def _is_clustered(patterns: list[Tensor], box: BoxWindow) -> bool:
    """Whether a point has too many neighbors within the distance at which a Poisson process gives it one."""
    pairs = sum(len(points) * (len(points) - 1) / 2 for points in patterns)
    if not pairs:
        return False
    share = len(patterns) / sum(map(len, patterns))
    r = min((share * box.volume / ball_volume(box.dim)) ** (1 / box.dim), min(box.sides) / 4)
    ball = ball_volume(box.dim) * r**box.dim
    expected = pairs * ball / box.volume
    found = expected * float(k_function(patterns, box, r, "translation")) / ball
    # The square root of a Poisson count has the deviation ½.
    return 2 * (math.sqrt(found) - math.sqrt(expected)) > _CLUSTERED


def _remarks(optimum: Optimum, at_boundary: bool, repulsion: bool | None, clustered: bool) -> list[str]:
    remarks = ["alpha is at its limit alpha_max, so a more repulsive family may fit better"] * at_boundary
    remarks += [
        f"{name} is at the {end} end of the range searched"
        for name, end in optimum.ends.items()
        if (name, end) != ("alpha", "upper")
    ]
    if clustered:
        return [
            *remarks[at_boundary:],
            "the points are clustered, which no DPP describes, so the parameters mean nothing",
        ]
    if repulsion is False:
        return [*remarks[at_boundary:], "the data show no repulsion: a Poisson process fits as well, to within chance"]
    return remarks
