"""Fitting stationary models by maximum likelihood or minimum contrast (Lavancier, Møller and Rubak, section 6)."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch

from torchdpp.errors import ConvergenceWarning, InputError, MemoryLimitError
from torchdpp.numerics.inputs import one_of, positive_number
from torchdpp.numerics.progress import Progress
from torchdpp.numerics.quiet import warn_caller
from torchdpp.point_process.poisson import RepulsionTest
from torchdpp.point_process.suitability import suitability
from torchdpp.spatial.fitting.contrast import Contrast
from torchdpp.spatial.fitting.data import Data, default_likelihood, thinness
from torchdpp.spatial.fitting.profile import Maximizer
from torchdpp.spatial.fitting.result import SpatialFit, own_model
from torchdpp.spatial.fitting.search import Optimum, Space, maximize, search_space
from torchdpp.spatial.inputs import observations
from torchdpp.spatial.likelihood.density import BoxLikelihood
from torchdpp.spatial.likelihood.neighbors import NeighborLikelihood
from torchdpp.spatial.likelihood.pooled import Pooled, at_intensity
from torchdpp.spatial.spectral import ROUNDING, SpectralModel, as_scalar

CONTRAST_OPTIONS = ("statistic", "r_range", "q", "p", "correction", "bandwidth")


@torch.inference_mode(False)
@torch.no_grad()
def fit(
    family: type[SpectralModel],
    realizations: Any,
    window: Any,
    method: str = "mle",
    *,
    likelihood: str = "auto",
    trend: Any = None,
    bounds: Mapping[str, Any] | None = None,
    tolerance: float | None = None,
    **given: Any,
) -> SpatialFit[Any]:
    """See ``StationaryDPP.fit``."""
    method = one_of(method, "method", ("mle", "contrast"))
    held = {name: value for name, value in given.items() if value is not None}
    options = {name: held.pop(name) for name in CONTRAST_OPTIONS if name in held}
    if method == "mle" and options:
        raise InputError(f"{max(options)} is an option of method='contrast', not of 'mle'")
    tolerance = None if tolerance is None else positive_number(tolerance, "tolerance")
    held |= {name: as_scalar(value, name).item() for name, value in held.items() if name.startswith("trend.")}
    each = isinstance(held.get("intensity"), str) and held["intensity"] == "each"
    data = Data.of(*observations(realizations, window), each, trend, held)
    kind = default_likelihood(likelihood, data.patterns, data.windows, data.trend is not None)
    space = search_space(family, data, method, held, bounds)
    may_estimate = likelihood == "auto" and kind == "periodic"
    if may_estimate and any(NeighborLikelihood.suits([own], box, space.template) for own, box in data.pairs):
        kind = "neighbors"

    problem = contrast = maximizer = None
    if method == "mle":
        data.require_distinct(kind)
        space = replace(space, upward=kind == "window" and data.is_clustered)
        maximizer, optimum, problem = _most_likely(data, space, kind, tolerance, may_estimate)
        kind, tolerance = maximizer.likelihood.name, maximizer.tolerance
        if space.free and kind == "periodic":
            problem = thinness(data.patterns, data.windows) or problem
    else:
        target = Contrast(data.patterns, data.windows, intensity=data.trend, **options)
        optimum = maximize(lambda model: target.score(model.stationary), space)
        contrast = target.value(optimum.value)
    if optimum.model is None:
        raise InputError(
            f"no {family.__name__} that was tried gives these points a likelihood above zero, to rounding: "
            "some are nearly repeated, or the parameters that are held do not suit them"
        )
    if not optimum.converged or optimum.ends.keys() - {"alpha", *family.shape_names}:
        problem = problem or "the search did not settle; hold a parameter fixed, or narrow its bounds"

    repulsion, excess = None, 0.0
    if maximizer is not None and not problem:
        gain = optimum.value - data.poisson_log_likelihood()
        error = maximizer.error if maximizer.likelihood.is_estimate else 0.0
        held_back = "alpha" in held or not isinstance(held.get("intensity", "mle"), str)
        test = RepulsionTest(sum(name in ("alpha", *family.shape_names) for name in space.free), held_back)
        repulsion, excess = test.verdict(gain - error, gain + error), gain - test.threshold
    densest = optimum.model if data.intensities is None else at_intensity(optimum.model, max(data.intensities))
    model = own_model(densest, data, kind)
    fitted = replace(data, trend=model.trend)
    notes, repulsion = suitability(data.patterns, data.windows, fitted.log_trend, repulsion, excess, not each)
    repulsion = False if data.is_clustered and not repulsion else repulsion
    at_boundary = _is_at_limit(model)
    remarks = _remarks(optimum, at_boundary, repulsion, data.is_clustered, bool(notes))
    if method == "contrast" and kind == "periodic" and thinness(data.patterns, data.windows):
        remarks.append("the window is too thin for the periodic likelihood, so ignore that, the AIC and the gain")
    if maximizer is not None and maximizer.likelihood.is_estimate and not problem:
        remarks.append(f"the log-likelihood is an estimate by nearest neighbors, to within {maximizer.error:.2g}")
    message = "; ".join([problem or "converged", *remarks])
    if problem:
        warn_caller(message, ConvergenceWarning)
    return SpatialFit(
        model=model,
        method=method,
        likelihood=kind,
        converged=problem is None,
        message=message,
        notes=notes,
        at_boundary=at_boundary,
        estimated=tuple(
            name
            for name in model.parameter_values()
            if name not in held or name in space.free or (each and name == "intensity")
        ),
        repulsion=repulsion,
        contrast=contrast,
        realizations=data.patterns,
        window=data.window,
        _space=space,
        _optimum=optimum,
        _tolerance=tolerance or (BoxLikelihood.tolerance if kind == "periodic" else 0.0),
        _known=data,
        _search=None if maximizer is None else (maximizer.level, maximizer.error),
    )


def _most_likely(
    data: Data, space: Space, kind: str, tolerance: float | None, may_change: bool
) -> tuple[Maximizer, Optimum, str | None]:
    """The maximizer, the optimum and any problem. If it ``may_change``, an estimate is a first try or a last resort."""

    def search(kind: str) -> tuple[Maximizer, Optimum, str | None]:
        likelihood = Pooled(data.patterns, data.windows, kind, data.intensities)
        with Progress("Fitting", None, "evaluations") as progress:
            maximizer = Maximizer(likelihood, tolerance or likelihood.tolerance, progress)
            return maximizer, *maximizer(space)

    may_change = may_change and kind == "neighbors"
    if may_change and tolerance is not None:
        with suppress(MemoryLimitError):
            return search("periodic")
    maximizer, optimum, problem = search(kind)
    is_rough = maximizer.likelihood.is_estimate and maximizer.error > 2 * maximizer.tolerance * len(data.patterns)
    if may_change and (problem or is_rough):
        with suppress(MemoryLimitError):
            return search("periodic")
    if is_rough and not problem and not (optimum.model is not None and _is_at_limit(optimum.model)):
        problem = f"the likelihood is estimated only to within {maximizer.error:.2g}, more than these data allow"
    return maximizer, optimum, problem


def _is_at_limit(model: Any) -> bool:
    return bool(model.stationary.alpha.item() >= model.stationary.alpha_max.item() * (1 - 100 * ROUNDING))


def _remarks(optimum: Optimum, at_boundary: bool, repulsion: bool | None, clustered: bool, noted: bool) -> list[str]:
    """The limits that were reached, and whether the data seem not to repel, in words."""
    remarks = [
        f"{name} is at the {end} end of the range searched"
        for name, end in optimum.ends.items()
        if (name, end) != ("alpha", "upper")
    ]
    if clustered and repulsion:
        remarks.append("the points repel only at short distances, and are clustered beyond, which no DPP describes")
    elif clustered:
        remarks.append("the points are clustered, which no DPP describes, so the parameters mean nothing")
        if noted:
            remarks.append("an intensity that varies can look the same, so see the notes")
    elif repulsion is False:
        remarks.append("the data show no repulsion: a Poisson process fits as well, to within chance")
    elif at_boundary:
        remarks.insert(0, "alpha is at its limit alpha_max, so a more repulsive family may fit better")
    return remarks
