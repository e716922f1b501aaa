"""The likelihood in the window itself, with or without a trend (Lavancier, Møller and Rubak, section 4).

Let C be the stationary kernel, φ its spectral density, and p(x) the intensity over its peak, zero outside the window.
The density of points xᵢ is det(I − pC) · ∏ p(xᵢ) · det M(xᵢ, xⱼ), with M = C + CpC + CpCpC + ⋯.

Where φ is above a threshold, the waves of a torus around the window give both factors exactly. What they leave out is
added as it would be in the whole of space, at the local p. Its second-order term is then corrected for the window's
edge and the trend's slope, in the normalizer and on M's diagonal. So the error does not grow with the window's volume
but with its edge, and weak repulsion needs no waves at all. Each level lowers the threshold.
"""

import copy
import math
from collections.abc import Hashable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchdpp.errors import GapError, InputError, MemoryLimitError
from torchdpp.numerics.inputs import repeated_rows
from torchdpp.numerics.linalg import EPS, log_det_from_factor
from torchdpp.numerics.memory import require_memory
from torchdpp.spatial.likelihood import waves
from torchdpp.spatial.likelihood.base import (
    Evaluation,
    Likelihood,
    Model,
    cholesky_or_none,
    largest_change,
    out_of_reach,
    rounding_of,
)
from torchdpp.spatial.likelihood.pairs import Block, Pairs, pairs_within
from torchdpp.spatial.likelihood.plan import Plan, plan_for
from torchdpp.spatial.likelihood.profiles import kernel_at
from torchdpp.windows import Window

LEVELS = 8
# The default tolerance is for a pattern of up to so many points, and grows in proportion beyond.
_POINTS = 100
# By dimension, at the first level: the nodes along each axis from which the moments of p are found.
_NODES = (128, 24, 10)
# What is left out counts as no higher than this, where the whole of space has no finite M.
_HIGHEST = 0.95
# The terms that are left out, over the highest φ left out times the second-order correction: at the points, and in
# the normalizer. They are about twice the largest ratios to be seen against dense quadrature.
_DOUBT = (8.0, 4.0)
# How many evaluations are remembered.
_KEPT = 32
TOO_DEAR = "it needs more waves than can be afforded, as when very many points repel strongly; allow a larger tolerance"


class Terms(NamedTuple):
    """A density, in the unit in which the window has volume one.

    Attributes:
        normalizer, sign: −log |det(I − pC)|, and the determinant's sign.
        edge: The part of the normalizer that corrects for the edge and the slope.
        shares: p at the points.
        changes, unseen: What is still to be added to M's diagonal: that correction, and the highest frequencies.
        matrices: M, block by block.
    """

    normalizer: Tensor
    sign: float
    edge: Tensor
    shares: Tensor
    changes: Tensor
    unseen: Tensor
    matrices: Iterator[tuple[Block, Tensor]]

    def log_factors(self, rows: Tensor, matrix: Tensor) -> Tensor:
        """For each point, what multiplies det M. To scale a row and column keeps close pairs as nearly singular."""
        return self.shares[rows].log() + (self.changes + self.unseen)[rows] / matrix.diagonal().abs()


class WindowLikelihood(Likelihood):
    """In any window, and finite at α_max. Lengths are in a ``unit`` in which the window has volume one."""

    name, tolerance, is_smooth = "window", 0.01, True

    def __init__(self, patterns: Sequence[Tensor], window: Window) -> None:
        if not (window.is_box or window.contains(window.rule([8] * window.dim)[0]).all()):
            raise InputError(
                f"the rule() of a {type(window).__name__} has points that it does not contain; "
                "both must describe the same region"
            )
        self.window, self.volume, self._points = window, window.volume, torch.cat(list(patterns))
        self.unit = self.volume ** (1 / window.dim)
        self._sides = [side / self.unit for side in window.sides]
        self._offsets = (self._points - self._points.new_tensor(window.center)) / self.unit
        self._sizes = [len(points) for points in patterns]
        self.tolerance *= max(1, max(self._sizes) / _POINTS)
        self._repeats = [len(repeated_rows(points)) > 0 for points in patterns]
        self._anchor: Model | None = None
        self._plans: dict[int, Plan] = {}
        self._rules: dict[int, tuple[Tensor, Tensor]] = {}
        self._pairs: dict[float, Pairs] = {}
        self._known: dict[Hashable, tuple[Tensor, float, float]] = {}

    def near(self, model: Model) -> Self:
        held = copy.copy(self)
        held._anchor, held._plans = model, {}
        return held

    def at(self, model: Model, level: int) -> Tensor:
        return self._recalled(model, self.plan(model, level), level, with_rounding=False)[0]

    def cautiously_at(self, model: Model, level: int) -> Tensor:
        """Where the waves cannot be afforded, as for a spectrum that is a thin ring, a value may be far too high."""
        values, doubt, _ = self._recalled(model, self.plan(model, level), level, with_rounding=False)
        return values - 2 * max(doubt - 100 * self.tolerance, 0)

    def within(self, model: Model, tolerance: float, level: int = 0) -> Evaluation:
        if (found := self.closest(model, tolerance, level)).error > tolerance:
            raise out_of_reach(model, tolerance, TOO_DEAR, found.error)
        return found

    def closest(self, model: Model, tolerance: float, level: int = 0) -> Evaluation:
        """The error is the larger of two estimates: the change from the level before, and the terms left out."""
        best, previous, before, singular, cause = None, None, 1.0, 0, TOO_DEAR
        for finer in range(level, LEVELS):
            plan = self.plan(model, finer)
            try:
                values, doubt, rounding = self._recalled(model, plan, finer, with_rounding=previous is not None)
            except MemoryLimitError:
                if best is None:
                    raise
                break
            if previous is not None:
                # The error falls at least in proportion to what the waves leave out.
                ratio = min(plan.left_out / before, 0.9) if plan.radius and plan.left_out and before else 0.5
                error = max(doubt, rounding, largest_change(values, previous) * max(ratio / (1 - ratio), 0.5))
                if error < (math.inf if best is None else best.error):
                    best = Evaluation(values, finer - 1, error)
                if (singular := singular + 1 if rounding > tolerance else 0) > 1:
                    cause = "rounding allows no better, as when points are far closer or more than the model expects"
                    raise out_of_reach(model, tolerance, cause, math.inf if best is None else best.error)
                if error <= tolerance or plan.is_last:
                    break
            previous, before = values.detach(), plan.left_out
        if best is None:
            raise out_of_reach(model, tolerance, cause, math.inf)
        return best

    def conditional_intensities(self, model: Model, level: int, size: int, tolerance: float) -> tuple[Tensor, Plan]:
        """At each of the one pattern's points after the first ``size``, given those; and the plan that was followed."""
        plan = self.plan(model, level)._replace(reach=math.inf)
        terms = self.terms(model, plan, level)
        (_, rows, _), matrix = next(terms.matrices)
        given = matrix[:size, :size]
        inverse, failed = torch.linalg.inv_ex(given.detach())
        # As `rounding_of`, for a matrix that the waves' error may leave indefinite.
        if failed or not 4 * EPS * (inverse.diagonal() * given.diagonal()).abs().sum() <= tolerance:
            raise InputError(
                f"the pattern has density zero under {model}, as far as float64 can tell: points are too close, so "
                f"rounding could exceed the tolerance of {tolerance:g}"
            )
        solved = torch.linalg.solve(given, matrix[:size, size:])
        variances = matrix.diagonal()[size:] - (matrix[:size, size:] * solved).sum(dim=0)
        return variances.clamp(min=0) * terms.log_factors(rows, matrix)[size:].exp() / self.volume, plan

    def plan(self, model: Model, level: int) -> Plan:
        if level in self._plans:
            plan = self._plans[level]
            return plan._replace(radial=plan.radial.moved_to(model.stationary))
        chosen = model if self._anchor is None else self._anchor
        plan = plan_for(chosen.stationary, level, self._sides, self.unit, 2 ** len(self._mirrors(chosen)))
        if self._anchor is None:
            return plan
        self._plans[level] = plan
        return self.plan(model, level)

    def _mirrors(self, model: Model) -> list[int]:
        """The axes along which p is known to be its own mirror image."""
        if not self.window.is_box:
            return []
        return list(range(self.window.dim)) if model.trend is None else model.trend.flat_axes()

    def _recalled(self, model: Model, plan: Plan, level: int, with_rounding: bool) -> tuple[Tensor, float, float]:
        """The stages of a search each begin where the last ended. All its models have one family and one trend."""
        if torch.is_grad_enabled():
            return self._evaluate(model, plan, level, with_rounding)
        trend = () if model.trend is None else model.trend.coefficients.values()
        key = (plan, level, *model.stationary.parameter_values().values(), *(own.item() for own in trend))
        if with_rounding or key not in self._known:
            self._known[key] = self._evaluate(model, plan, level, with_rounding)
        if len(self._known) > _KEPT:
            del self._known[next(iter(self._known))]
        return self._known[key]

    def _evaluate(self, model: Model, plan: Plan, level: int, with_rounding: bool) -> tuple[Tensor, float, float]:
        """The values, how large the terms left out may be, and how far rounding may have moved a value."""
        terms = self.terms(model, plan, level)
        values = [-terms.normalizer - size * math.log(self.volume) for size in self._sizes]
        signs, squares, rounding = ([start] * len(values) for start in (terms.sign, 0.0, 0.0))
        for (index, rows, _), matrix in terms.matrices:
            if self._repeats[index]:
                continue
            if (factor := cholesky_or_none(matrix)) is not None:
                log_det = log_det_from_factor(factor, matrix)
                rounding[index] += rounding_of(factor.detach()) if with_rounding else 0.0
            else:
                sign, log_det = torch.linalg.slogdet(matrix)
                # Only the waves' own error can make M indefinite; else it is singular to rounding.
                signs[index] *= float(sign.detach()) * bool(plan.radius)
            values[index] = values[index] + log_det + terms.log_factors(rows, matrix).sum()
            squares[index] += float((terms.changes[rows] / matrix.diagonal()).detach().square().sum())
        for index, (sign, repeats) in enumerate(zip(signs, self._repeats, strict=True)):
            if repeats:
                values[index] = 0 * terms.normalizer - math.inf
            elif sign <= 0:
                values[index], rounding[index] = values[index] + math.nan, math.inf
        doubt = plan.left_out * (_DOUBT[0] * math.sqrt(max(squares)) + _DOUBT[1] * abs(float(terms.edge.detach())))
        # Two levels can agree by chance on the error of a fade, which has been seen to stay below its faintest wave.
        return torch.stack(values), doubt + plan.faintest, max(rounding)

    def terms(self, model: Model, plan: Plan, level: int) -> Terms:
        stationary, radial, dim = model.stationary, plan.radial, self.window.dim
        require_memory(24 * math.prod(2 * half + 1 for half in plan.halves), "the window's Fourier transform")
        scale, peak = stationary.alpha, stationary.intensity * self.volume
        alpha, periods = scale / self.unit, peak.new_tensor(plan.periods)
        lines = [torch.arange(-half, half + 1).to(peak) / own for half, own in zip(plan.halves, periods, strict=True)]
        transform, shares, grid, moments = self._weight(model, lines, level)

        # What the waves leave out, as in the whole of space: polynomials in p, from their values on the grid.
        nodes, volumes = radial.frequencies(peak)
        volumes, density = volumes / alpha**dim, stationary.spectral_density(nodes / scale)
        spectra = torch.stack([density, _above(density, plan.threshold)])
        thinned = grid[:, None] * spectra[:, None].clamp(max=_HIGHEST)
        powers = grid[:, None] ** torch.arange(2, len(grid) + 2).to(grid)
        kernel_terms, log_terms = (
            torch.linalg.solve(powers, whole - taken)
            for whole, taken in (thinned**2 / (1 - thinned), -(-thinned).log1p() - thinned)
        )
        tables = radial.in_space(torch.cat([spectra, kernel_terms])) / alpha**dim
        # The square's mass beyond the nodes is of too short a range to reach another point.
        beyond = peak * stationary.repulsiveness() - density.square() @ volumes
        normalizer = peak * moments[0] + moments[1:] @ (log_terms @ volumes) + moments[1] * beyond / 2
        if not normalizer.isfinite():
            raise GapError(f"the spectral density of {model} spreads beyond float64's range")

        # The second-order term is ∫ E(x − y) p(y) dy with E = C² less the waves' part, where that took p(x) ∫ E.
        lengths = reduce(lambda left, right: left[..., None] + right, [x[len(x) // 2 :] ** 2 for x in lines]).sqrt()
        top = min(float(line[-1]) for line in lines)
        squares = radial.in_spectrum(tables[0] ** 2 - tables[1] ** 2, lengths.flatten().clamp(max=top) * alpha)
        squares = (squares - squares[-1]).view(lengths.shape) * alpha**dim
        total = squares.flatten()[0]
        for axis, half in enumerate(plan.halves):
            squares = squares.index_select(axis, torch.arange(-half, half + 1, device=peak.device).abs())
        smoothed = squares / periods.prod() * transform
        edge = ((smoothed * transform.conj()).real.sum() - total * moments[1]) / 2
        changes = _fourier_series(smoothed, lines, self._offsets) - total * shares

        pairs = self._pairs_within(plan.reach)
        between = 1.0 if model.trend is None else (shares[pairs.ends[0]] + shares[pairs.ends[1]]) / 2
        entries = _polynomial(radial.at(tables[2:], pairs.distances / alpha), between)
        entries = entries + peak * kernel_at(stationary, radial, pairs.distances / alpha)
        diagonal = peak + _polynomial(tables[2:, :1], shares)
        solved = self._resolvent(model, plan, transform) if plan.radius else None

        def matrices() -> Iterator[tuple[Block, Tensor]]:
            parts = entries.split([block.pairs.shape[1] for block in pairs.blocks])
            for block, part in zip(pairs.blocks, parts, strict=True):
                half = (diagonal[block.rows] / 2).diag().index_put(tuple(block.pairs), part)
                matrix = half + half.T
                if solved is not None and len(block.rows):
                    own = slice(int(block.rows[0]), int(block.rows[-1]) + 1)
                    matrix = matrix.addmm(solved.left[:, own].T, solved.right[:, own])
                yield block, matrix

        sign, log_det = (1.0, 0.0) if solved is None else (solved.sign, solved.log_det)
        return Terms(normalizer + edge - log_det, sign, edge, shares, changes, shares * beyond, matrices())

    def _weight(self, model: Model, lines: list[Tensor], level: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Of p: its transform; its values at the points; a grid of k values in its range; and ∫ p to ∫ pᵏ⁺¹."""
        angular, trend, like = [math.tau / self.unit * line for line in lines], model.trend, lines[0]
        if trend is None:
            transform = self.window.fourier_transform(angular)[0] / self.volume
            return transform, like.new_ones(len(self._points)), like.new_ones(1), like.new_ones(2)
        if level not in self._rules:
            with torch.inference_mode(False):
                counts = [int(_NODES[len(lines) - 1] * 3 ** (min(level, 3) / len(lines)))] * len(lines)
                places, weights = self.window.rule(counts)
                self._rules[level] = torch.cat([self._points, places.to(like)]), weights.to(like)
        places, weights = self._rules[level]
        shares, others = trend.share_of_peak(places).split([len(self._points), len(weights)])
        transform, count = trend.share_transform(self.window, angular) / self.volume, 3 + min(level, 3)
        grid = (1 + (math.pi * (torch.arange(count).to(like) + 0.5) / count).cos()) / 2
        moments = others.expand(count + 1, -1).cumprod(dim=0) @ weights
        return transform, shares, grid, moments * transform.flatten()[transform.numel() // 2].real / moments[0]

    def _pairs_within(self, reach: float) -> Pairs:
        if reach not in self._pairs:
            for other in [other for other in self._pairs if other < math.inf]:
                del self._pairs[other]
            with torch.inference_mode(False):
                self._pairs[reach] = pairs_within(self._offsets, self._sizes, reach)
        return self._pairs[reach]

    def _resolvent(self, model: Model, plan: Plan, transform: Tensor) -> waves.Resolvent | None:
        stationary, mirrors, periods = model.stationary, self._mirrors(model), self._offsets.new_tensor(plan.periods)
        steps, alpha = waves.ball(periods, plan.radius, mirrors), stationary.alpha / self.unit
        if plan.taper:
            cycles = 2 ** math.ceil(math.log2(1.1 * plan.radius * math.dist(plan.periods, plan.flats)))
            radial = plan.radial._replace(top=min(plan.radial.top, plan.radius * alpha.item()), cycles=cycles)
            density = stationary.spectral_density(radial.frequencies(periods)[0] / stationary.alpha)
            table = radial.in_space(_above(density, plan.threshold)) / alpha ** len(periods)
            coefficients = waves.tapered_coefficients(
                lambda r: radial.at(table, r / alpha), steps, plan.flats, periods, plan.taper
            )
            # The fade leaves a ripple of faint waves, up to half of all. They go smoothly, so that values do not jump.
            coefficients = coefficients.sign() * _above(coefficients.abs(), plan.faintest / periods.prod().item())
        else:
            density = stationary.spectral_density((steps / periods).norm(dim=1) / self.unit)
            coefficients = _above(density, plan.threshold) / periods.prod()
        if not (used := coefficients.abs() > 1e-12).any():
            return None
        return waves.resolvent(steps[used], coefficients[used], transform, self._offsets / periods, mirrors)


def _above(density: Tensor, threshold: float) -> Tensor:
    """The part of φ that the waves take: none up to the threshold, and all from twice that."""
    share = (density / threshold - 1).clamp(0, 1)
    return density * share**2 * (3 - 2 * share)


def _polynomial(coefficients: Tensor, shares: Tensor | float) -> Tensor:
    """Σ cⱼ pʲ⁺¹."""
    return reduce(lambda total, own: (total + own) * shares, coefficients.unbind()[::-1], coefficients.new_zeros(()))


def _fourier_series(coefficients: Tensor, lines: Sequence[Tensor], offsets: Tensor) -> Tensor:
    """A real function at points (n, d), from its coefficients on the product of the lines' frequencies."""
    angles = [math.tau * torch.outer(x, line) for x, line in zip(offsets.T, lines, strict=True)]
    first, *rest = (torch.complex(own.cos(), own.sin()) for own in angles)
    total = first @ coefficients.reshape(len(lines[0]), -1)
    for own in rest:
        total = (total.unflatten(1, (own.shape[1], -1)) * own[:, :, None]).sum(dim=1)
    return total[:, 0].real
