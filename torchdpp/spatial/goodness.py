"""The global envelope test by extreme rank length (Myllymäki, Mrkvička, Grabarnik, Seijo and Hahn, 2017).

The data's curve and the simulations' are put in one order, by a rule that treats all alike. If the model is true, the
data are then as likely to take any place in it, whatever the rule does with ties and missing values.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, Final

import numpy as np
import torch
from torch import Tensor

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError
from torchdpp.numerics.devices import device_entry
from torchdpp.numerics.inputs import one_of, whole_number
from torchdpp.numerics.memory import require_memory
from torchdpp.numerics.progress import Progress
from torchdpp.point_process.model import Simulator
from torchdpp.spatial.envelopes import DEFAULT_DISTANCES, Envelope, among, default_distances, require_model
from torchdpp.spatial.inputs import (
    PairCorrection,
    Statistic,
    Windows,
    as_lengths,
    as_level,
    is_window_list,
    observations,
    patterns_in,
    without_none,
)
from torchdpp.spatial.summaries.estimators import OPTIONS
from torchdpp.spatial.summaries.ranges import STOYAN, mean_spacing
from torchdpp.windows import Window

STATISTICS: Final = ("L", "g", "G", "F")
# Places for F, for each point. The same grid serves the data and the simulations, so a coarse one keeps the level.
_LOCATIONS_PER_POINT, _FEWEST_LOCATIONS = 8, 1024


@dataclass(frozen=True, kw_only=True, eq=False)
class GlobalEnvelope:
    """One summary function in a `GoodnessOfFit`, with the band that the model allows it.

    The band is global: if the data's curve leaves it anywhere, the test rejects the model. A curve is NaN where it has
    no value.

    Attributes:
        statistic: The summary's letter, such as "L".
        r: The distances (m,).
        observed: The summary of the data (m,).
        theoretical: The model's curve (m,). For K and L of a family it is exact, and otherwise it is the mean of the
            simulations.
        lower: The band's lower edge (m,).
        upper: The band's upper edge (m,).
        simulated: The summary of each simulation (simulations, m).

    Examples:
        >>> model, window = td.spatial.GaussianDPP(50, 0.07), [(0, 1), (0, 1)]
        >>> lattice = torch.cartesian_prod(*[torch.linspace(0.07, 0.93, 7)] * 2)
        >>> band = td.spatial.goodness_of_fit(model, [lattice], window, 19, statistics="L").envelopes["L"]
        >>> band.r.shape, bool(band.outside.any())
        (torch.Size([65]), True)
    """

    statistic: str
    r: Tensor = field(repr=False)
    observed: Tensor = field(repr=False)
    theoretical: Tensor = field(repr=False)
    lower: Tensor = field(repr=False)
    upper: Tensor = field(repr=False)
    simulated: Tensor = field(repr=False)

    @property
    def outside(self) -> Tensor:
        """Booleans (m,): whether the data are strictly outside the band at each distance."""
        return (self.observed < self.lower) | (self.observed > self.upper)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GoodnessOfFit:
    """What `goodness_of_fit` returns. A small `p_value` says that the data are unlike the model's own patterns.

    Attributes:
        p_value: The share of all curves, the data's included, that are at least as extreme as the data's.
        envelopes: The curves and the band of each summary, by the summary's letter.
        level: The level of the bands, such as 0.95.
        simulations: How many times the data were simulated.
        patterns: How many patterns are pooled, in the data and in each simulation.

    Examples:
        >>> model, window = td.spatial.GaussianDPP(50, 0.07), [(0, 1), (0, 1)]
        >>> test = td.spatial.goodness_of_fit(model, model.simulate(1, window), window, simulations=19)
        >>> test.statistics, test.smallest_p_value
        (('L', 'g', 'G', 'F'), 0.05)
    """

    p_value: float
    envelopes: dict[str, GlobalEnvelope]
    level: float
    simulations: int
    patterns: int

    @property
    def statistics(self) -> tuple[str, ...]:
        """The letters of the summaries that were tested together."""
        return tuple(self.envelopes)

    @property
    def smallest_p_value(self) -> float:
        """The lowest p-value that this many simulations can give: 1 / (simulations + 1)."""
        return 1 / (self.simulations + 1)

    @property
    def message(self) -> str:
        """The verdict in words, with the limits of the test."""
        rejects = round(self.p_value + self.level, 12) <= 1
        is_blind = round(self.smallest_p_value + self.level, 12) > 1
        verdict = "rejects" if rejects else "has too few simulations to reject" if is_blind else "does not reject"
        return (
            f"p = {self.p_value:.3g}: the global envelope test of {', '.join(self.statistics)}"
            + f", on {self.patterns:,} patterns pooled," * (self.patterns > 1)
            + f" {verdict} the model at the {100 * (1 - self.level):.3g}% level. With {self.simulations:,} "
            f"simulations, p cannot be below {self.smallest_p_value:.3g}. The test is conservative for a model that "
            "was fitted to the same data: p is then too large."
        )

    def __repr__(self) -> str:
        return f"GoodnessOfFit({self.message!r})"


@device_entry
@torch.no_grad()
def goodness_of_fit(
    model: Simulator | Sequence[Simulator | None],
    patterns: ArrayLike | Sequence[ArrayLike],
    window: Windows | None = None,
    simulations: int = 199,
    generator: torch.Generator | None = None,
    *,
    statistics: Statistic | Sequence[Statistic] = STATISTICS,
    r: ArrayLike | None = None,
    level: float = 0.95,
    correction: PairCorrection | None = None,
    tolerance: float | None = None,
) -> GoodnessOfFit:
    """Test whether the model could have made these patterns.

    This is the global envelope test by extreme rank length. It compares summary functions of the data with those of
    simulations, at all distances at once. If the model is true, p ≤ 0.05 has a probability of at most 5%, and likewise
    at any other level. The test is conservative for a model that was fitted to the same patterns: p is then too large.

    Args:
        model: A model of `td.spatial`, or a continuous `td.VariationalDPP`. Or a list with a model for each pattern,
            such as the `models` of a fit.
        patterns: A pattern (n, d). A list of patterns is pooled, and each simulation then pools as many.
        window: Where they were observed, or a list with a window for each. By default, the model's own window. With a
            list, a `VariationalDPP` is restricted to each window, as in `td.fit(..., windows=...)`.
        simulations: How many times to simulate the data. The p-value is at least 1 / (simulations + 1), so it takes 19
            to reach 0.05.
        generator: The source of randomness. By default, PyTorch's global one.
        statistics: Which of "K", "L", "g", "F", "G" and "J" to test together. For a `TrendDPP`, the first three are the
            inhomogeneous ones, which take the trend out.
        r: Distances (m,) for all the summaries. By default each has about 65, up to at most 2.5 mean spacings of the
            points.
        level: The level of the bands, between 0 and 1. It does not change the p-value.
        correction: The edge correction of K, L and g. By default "isotropic".
        tolerance: The total variation allowed between the law of a simulated pattern and the model. By default 1e-6.

    Returns:
        A `GoodnessOfFit`, with the p-value, and with the curves and the band of each summary.

    Raises:
        InputError: A point is outside its window, the data have too few points to give any summary, or the model
            cannot be simulated in the window.

    Examples:
        >>> model, window = td.spatial.GaussianDPP(50, 0.07), [(0, 1), (0, 1)]
        >>> lattice = torch.cartesian_prod(*[torch.linspace(0.07, 0.93, 7)] * 2)
        >>> td.spatial.goodness_of_fit(model, [lattice], window, simulations=39).p_value
        0.025
    """
    simulations, level = whole_number(simulations, "simulations"), as_level(level)
    models, patterns, windows = _checked(model, patterns, window)
    names = list(dict.fromkeys([statistics] if isinstance(statistics, str) else statistics))
    if not [one_of(name, "statistics", tuple(OPTIONS)) for name in names]:
        raise InputError("statistics must name at least one summary, such as 'L'")
    distances = None if r is None else as_lengths(r, "r").detach().flatten()
    size = len(names) * (DEFAULT_DISTANCES if distances is None else len(distances))
    require_memory(8 * simulations * size, f"{simulations:,} curves of {size:,} distances")

    def curves(draws: Sequence[Tensor]) -> list[Envelope]:
        return [summarized(name, models, patterns, windows, draws, distances, correction) for name in names]

    # Bad options and hopeless data are refused before the costly part.
    if all(found.observed[found.r > 0].isnan().all() for found in curves([])) or not any(map(len, patterns)):
        raise InputError("the patterns have too few points to be tested, or the distances are too long for the window")
    options = without_none(tolerance=tolerance)
    return ranked(curves(_simulated(models, windows, simulations, generator, options)), models, level)


def summarized(
    statistic: str,
    models: Sequence[Simulator],
    patterns: Sequence[Tensor],
    windows: Sequence[Window],
    draws: Sequence[Tensor],
    r: Tensor | None = None,
    correction: str | None = None,
) -> Envelope:
    """A summary of the patterns, and of each simulation of them in ``draws``, as the test takes it.

    The distances, the bandwidth and the grid follow from all of them alike. If the data alone set them, the data would
    not be exchangeable with the simulations.
    """
    everything = [*patterns, *draws]
    everywhere = list(windows) * (len(everything) // len(patterns))
    options: dict[str, Any] = {}
    if "intensity" in OPTIONS[statistic]:
        options = {"correction": correction, "intensity": list(models) if has_trend(models) else None}
        options |= {"bandwidth": STOYAN * mean_spacing(everything, everywhere)} if statistic == "g" else {}
    elif "locations" in OPTIONS[statistic]:
        options = {"locations": max(_LOCATIONS_PER_POINT * max(map(len, everything)), _FEWEST_LOCATIONS)}
    if r is None:
        r = default_distances(statistic, everything, everywhere, correction)
        # Dividing by the sphere's surface blows g up at the shortest distances.
        r = r[len(r) // 16 :] if statistic == "g" else r
    return among(patterns, draws, windows, statistic, r, **options)


def has_trend(models: Sequence[Simulator]) -> bool:
    """Whether the models are families with a trend, so that K, L and g are the inhomogeneous ones."""
    return all(model.has_inhomogeneous_summaries for model in models)


def ranked(curves: Sequence[Envelope], models: Sequence[Simulator], level: float) -> GoodnessOfFit:
    """The test of these summaries together. There is a model for each pattern."""
    values = [torch.cat([found.observed[None], found.simulated]) for found in curves]
    places = extreme_places(torch.cat(values, dim=1).cpu().numpy())
    kept = torch.from_numpy(places > round((1 - level) * len(places), 9))
    envelopes = {}
    for found, own in zip(curves, values, strict=True):
        typical = own[kept.to(own.device)]
        # NaN sorts last. Where most curves have no value there was no ranking, and there is no band.
        lower, upper = (sign * (sign * typical).sort(dim=0).values[0] for sign in (1, -1))
        is_ranked = 2 * own.isnan().sum(dim=0) <= len(own)
        # The estimate of g is smoothed, and so must the model's be.
        exact = None if found.statistic == "g" else closed_form(models, found.statistic, found.r)
        envelopes[found.statistic] = GlobalEnvelope(
            statistic=found.statistic,
            r=found.r,
            observed=found.observed,
            theoretical=found.mean if exact is None else exact,
            lower=lower.where(is_ranked, math.nan),
            upper=upper.where(is_ranked, math.nan),
            simulated=found.simulated,
        )
    p_value, simulations = int(places[0]) / len(places), len(places) - 1
    return GoodnessOfFit(
        p_value=p_value, envelopes=envelopes, level=level, simulations=simulations, patterns=len(models)
    )


def extreme_places(curves: np.ndarray) -> np.ndarray:
    """For each of the curves (s, m), how many are at least as extreme, itself included.

    At each distance a curve has a rank from the nearer end. Of two curves, the more extreme has the lower least rank;
    if that is the same, it has that rank at more distances; and so on. Tied values share their mean rank. A missing
    value is as ordinary as can be, and a distance at which most are missing does not count.
    """
    from scipy.stats import rankdata

    missing = np.isnan(curves)
    ranks = rankdata(np.where(missing, np.inf, curves), axis=0)
    ranks = np.minimum(ranks, (~missing).sum(axis=0) + 1 - ranks)
    ranks[missing | (2 * missing.sum(axis=0) > len(curves))] = len(curves)
    _, which, copies = np.unique(np.sort(ranks, axis=1), axis=0, return_inverse=True, return_counts=True)
    places: np.ndarray = copies.cumsum()[which.ravel()]
    return places


def closed_form(models: Sequence[Simulator], statistic: str, r: Tensor) -> Tensor | None:
    """The models' own summary, if they have a formula for it and agree on it."""
    first, *others = (model.exact_summary(statistic, r) for model in {id(own): own for own in models}.values())
    if first is None or any(other is None or not torch.allclose(other, first, 1e-6, 0) for other in others):
        return None
    return first


def _checked(model: Any, patterns: Any, window: Any) -> tuple[list[Any], list[Tensor], list[Window]]:
    """A model, a pattern and a window for each replicate. A fit's empty patterns that have no model are left out."""
    is_list = isinstance(model, list | tuple)
    known = [own for own in model if own is not None] if is_list else [model]
    for own in known or [None]:
        require_model(own)
    if is_window_list(window):
        patterns, windows = observations(patterns, window)
    else:
        common = known[0].checked_window(window)
        # On a line, a fit takes each flat list for a pattern.
        are_flat = (
            common.dim == 1 and isinstance(patterns, list) and any(np.shape(row) not in ((), (1,)) for row in patterns)
        )
        patterns = observations(patterns, common)[0] if are_flat else patterns_in(patterns, common)
        windows = [common] * len(patterns)
    models = list(model) if is_list else known * len(patterns)
    if len(models) != len(patterns):
        raise InputError(f"there are {len(models)} models for {len(patterns)} patterns; give one, or one for each")
    rows = [row for row, own in enumerate(models) if own is not None or len(patterns[row])]
    laws: dict[tuple[int, int], Any] = {}
    for row in rows:
        if (key := (id(own := models[row]), id(windows[row]))) not in laws:
            require_model(own)
            own.checked_window(windows[row])
            laws[key] = own.observed_in(windows[row]) if is_window_list(window) else own
        models[row] = laws[key]
    return [models[row] for row in rows], [patterns[row] for row in rows], [windows[row] for row in rows]


def _simulated(
    models: Sequence[Simulator],
    windows: Sequence[Window],
    count: int,
    generator: torch.Generator | None,
    options: Mapping[str, float],
) -> list[Tensor]:
    """``count`` simulations of all the patterns, one after another. Those of one law are drawn in one call."""
    rows: dict[tuple[int, int], list[int]] = {}
    for row, pair in enumerate(zip(models, windows, strict=True)):
        rows.setdefault((id(pair[0]), id(pair[1])), []).append(row)
    columns: dict[int, list[Tensor]] = {}
    # One law has the sampler's own bar.
    with Progress("Simulating", len(rows), "windows") if len(rows) > 1 else nullcontext() as progress:
        for own in rows.values():
            draws = models[own[0]].simulate(count * len(own), windows[own[0]], generator, **options)
            columns |= {row: draws[place :: len(own)] for place, row in enumerate(own)}
            if progress is not None:
                progress.advance()
    return [columns[row][index] for index in range(count) for row in range(len(models))]
