"""The summary functions of a point pattern: K, L, g, F, G and J."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError
from torchdpp.numerics.devices import cpu_entry
from torchdpp.spatial.inputs import (
    NearestCorrection,
    PairCorrection,
    Renormalization,
    Windows,
    is_window_list,
    patterns_in,
    points_in,
)
from torchdpp.spatial.summaries.estimators import Summary
from torchdpp.spatial.summaries.intensity import IntensityLike
from torchdpp.windows import Window, as_window


@cpu_entry
def k_function(
    points: ArrayLike | Sequence[ArrayLike],
    window: Windows,
    r: ArrayLike,
    correction: PairCorrection = "isotropic",
    *,
    intensity: IntensityLike | None = None,
    renormalize: Renormalization = 1,
) -> Tensor:
    """Estimate Ripley's K: the mean number of other points within r of a point, divided by the intensity.

    For a Poisson process, K(r) is the volume of a ball of radius r, which is π r² in the plane. Repulsion lowers it.

    Args:
        points: A pattern (n, d), or a list of patterns, which are pooled.
        window: Where the points were observed, or a list with a window for each pattern.
        r: Distances in the coordinates' units, of any shape and order. A distance of exactly r counts as within r.
        correction: How to make up for neighbors outside the window. In a box, "isotropic" holds below half the
            diagonal, "translation" below the shortest side, and "border" while some point is at least r from the edge.
            spatstat's names "translate" and "rs" work too.
        intensity: The intensity, if it varies. This gives the inhomogeneous K, which takes the trend out. Give its
            values at the points (n,), a function from points (n, d) to those, a model, a fit, or a measure, which is
            scaled to each pattern's count. A list gives one of these for each pattern. By default it is constant.
        renormalize: The inhomogeneous K is multiplied by this power, 0, 1 or 2, of the window's volume divided by
            Σ 1 / intensity. That ratio is near 1, and cancels some of the noise. spatstat calls the power `normpower`.
            "pairs" also removes a bias of order 1 / n, and gives the plain K for any constant intensity.

    Returns:
        Float64 values in the shape of `r`. They are NaN where the correction fails, or if no pattern has two points.

    Raises:
        InputError: A point is outside its window, a distance is negative, an option is invalid, or the intensity at a
            point is not positive.

    Examples:
        >>> td.spatial.k_function([[4, 5], [6, 5]], [(0, 10), (0, 10)], [1, 2]).tolist()
        [0.0, 100.0]
    """
    return _estimate("K", points, window, r, correction=correction, intensity=intensity, renormalize=renormalize)


@cpu_entry
def l_function(
    points: ArrayLike | Sequence[ArrayLike],
    window: Windows,
    r: ArrayLike,
    correction: PairCorrection = "isotropic",
    *,
    intensity: IntensityLike | None = None,
    renormalize: Renormalization = 1,
) -> Tensor:
    """Estimate Besag's L: the radius of the ball whose volume is K(r), which is √(K(r) / π) in the plane.

    For a Poisson process, L(r) = r. Repulsion makes L(r) − r negative, and clustering makes it positive.

    Args:
        points: A pattern (n, d), or a list of patterns, which are pooled.
        window: Where the points were observed, or a list with a window for each pattern.
        r: Distances in the coordinates' units, of any shape and order. A distance of exactly r counts as within r.
        correction: How to make up for neighbors outside the window: "isotropic", "translation" or "border". See
            `k_function`.
        intensity: The intensity, if it varies: its values at the points (n,), a function of points, a model, a fit or
            a measure; or a list with one of these for each pattern. By default it is constant. See `k_function`.
        renormalize: How to rescale the estimate if `intensity` is given: 0, 1, 2 or "pairs". See `k_function`.

    Returns:
        Float64 values in the shape of `r`. They are NaN where the correction fails, or if no pattern has two points.

    Raises:
        InputError: A point is outside its window, a distance is negative, an option is invalid, or the intensity at a
            point is not positive.

    Examples:
        >>> data = td.data.caveolae()
        >>> td.spatial.l_function(data.realizations, data.window, [10, 20]).round().tolist()  # below r
        [4.0, 16.0]
    """
    return _estimate("L", points, window, r, correction=correction, intensity=intensity, renormalize=renormalize)


@cpu_entry
def pair_correlation(
    points: ArrayLike | Sequence[ArrayLike],
    window: Windows,
    r: ArrayLike,
    correction: PairCorrection = "isotropic",
    *,
    bandwidth: float | None = None,
    intensity: IntensityLike | None = None,
    renormalize: Renormalization = 1,
) -> Tensor:
    """Estimate g: how common pairs of points at a distance r are, relative to a Poisson process.

    A value below 1 shows repulsion at that distance, and a value above 1 shows clustering.

    Args:
        points: A pattern (n, d), or a list of patterns, which are pooled.
        window: Where the points were observed, or a list with a window for each pattern.
        r: Distances in the coordinates' units, of any shape and order.
        correction: How to make up for neighbors outside the window: "isotropic", "translation" or "border". See
            `k_function`.
        bandwidth: The half-width of the Epanechnikov kernel that smooths the distances. By default it is
            0.15 / intensity^(1/d). The estimate is biased where r is below the bandwidth.
        intensity: The intensity, if it varies: its values at the points (n,), a function of points, a model, a fit or
            a measure; or a list with one of these for each pattern. By default it is constant. See `k_function`.
        renormalize: How to rescale the estimate if `intensity` is given: 0, 1, 2 or "pairs". See `k_function`.

    Returns:
        Float64 values in the shape of `r`. They are NaN where the correction fails at r + bandwidth, at r = 0 unless
        d = 1, or if no pattern has two points.

    Raises:
        InputError: A point is outside its window, a distance is negative, an option is invalid, or the intensity at a
            point is not positive.

    Examples:
        >>> data = td.data.caveolae()
        >>> td.spatial.pair_correlation(data.realizations, data.window, [15, 80]).round(decimals=1).tolist()
        [0.7, 0.9]
    """
    options = {"bandwidth": bandwidth, "intensity": intensity, "renormalize": renormalize}
    return _estimate("g", points, window, r, correction=correction, **options)


@cpu_entry
def g_function(
    points: ArrayLike | Sequence[ArrayLike], window: Windows, r: ArrayLike, correction: NearestCorrection = "border"
) -> Tensor:
    """Estimate G: the share of points whose nearest neighbor is within r.

    Repulsion makes G lower than for a Poisson process. For the lowercase g, see `pair_correlation`.

    Args:
        points: A pattern (n, d), or a list of patterns, which are pooled.
        window: Where the points were observed, or a list with a window for each pattern.
        r: Distances in the coordinates' units, of any shape and order. A distance of exactly r counts as within r.
        correction: How to allow for the window's edge. "border" uses only the points that are at least r from the edge.
            "kaplan-meier" uses each point up to its own distance from the edge. "hanisch" weights the points that are
            nearer to a neighbor than to the edge. The last two waste fewer points, and never fall as r grows.
            spatstat's names "rs", "km", "han" and "cs" work too, and "chiu-stoyan" is the same as "hanisch".

    Returns:
        Float64 values in the shape of `r`. They are NaN where no point is left to estimate from.

    Raises:
        InputError: A point is outside its window, a distance is negative, or an option is invalid.

    Examples:
        >>> td.spatial.g_function([3, 4, 6, 9], [(0, 12)], [1, 2], "kaplan-meier").tolist()
        [0.5, 0.75]
    """
    return _estimate("G", points, window, r, correction=correction)


@cpu_entry
def f_function(
    points: ArrayLike | Sequence[ArrayLike],
    window: Windows,
    r: ArrayLike,
    correction: NearestCorrection = "border",
    *,
    locations: int | None = None,
) -> Tensor:
    """Estimate the empty-space function F: the share of the window that is within r of a point.

    Repulsion leaves fewer gaps, which makes F higher than for a Poisson process. F is measured on a grid of places.

    Args:
        points: A pattern (n, d), or a list of patterns, which are pooled.
        window: Where the points were observed, or a list with a window for each pattern.
        r: Distances in the coordinates' units, of any shape and order. A distance of exactly r counts as within r.
        correction: How to allow for the window's edge: "border", "kaplan-meier" or "hanisch". See `g_function`.
        locations: About how many cells the grid of places has in each window. By default it has 16 for each point, but
            at least 2¹⁴ and at most 2²⁰.

    Returns:
        Float64 values in the shape of `r`. They are NaN where no place is left to estimate from.

    Raises:
        InputError: A point is outside its window, a distance is negative, or an option is invalid.

    Examples:
        >>> td.spatial.f_function([3, 6, 9], [(0, 12)], [1]).round(decimals=2).tolist()  # 6 of the inner 10 units
        [0.6]
    """
    return _estimate("F", points, window, r, correction=correction, locations=locations)


@cpu_entry
def j_function(
    points: ArrayLike | Sequence[ArrayLike],
    window: Windows,
    r: ArrayLike,
    correction: NearestCorrection = "border",
    *,
    locations: int | None = None,
) -> Tensor:
    """Estimate J = (1 − G) / (1 − F), from `g_function` and `f_function`.

    J is 1 for a Poisson process, above 1 under repulsion, and below 1 under clustering.

    Args:
        points: A pattern (n, d), or a list of patterns, which are pooled.
        window: Where the points were observed, or a list with a window for each pattern.
        r: Distances in the coordinates' units, of any shape and order. A distance of exactly r counts as within r.
        correction: How to allow for the window's edge: "border", "kaplan-meier" or "hanisch". See `g_function`.
        locations: About how many cells the grid of places has in each window. By default it has 16 for each point, but
            at least 2¹⁴ and at most 2²⁰.

    Returns:
        Float64 values in the shape of `r`. They are NaN where F is 1, or where F or G has no estimate.

    Raises:
        InputError: A point is outside its window, a distance is negative, or an option is invalid.

    Examples:
        >>> td.spatial.j_function([3, 6, 9], [(0, 12)], [1]).round(decimals=2).tolist()
        [2.5]
    """
    return _estimate("J", points, window, r, correction=correction, locations=locations)


def _estimate(statistic: str, points: Any, window: Any, r: Any, **options: Any) -> Tensor:
    windows: list[Window]
    if is_window_list(window):
        if len(points) != len(window):
            raise InputError(f"there are {len(window)} windows for {len(points)} patterns; give one for each")
        windows = [as_window(each) for each in window]
        if len({each.dim for each in windows}) > 1:
            raise InputError("patterns can be pooled only if their windows have the same number of dimensions")
        pairs = enumerate(zip(points, windows, strict=True))
        patterns = [points_in(each, f"the points of pattern {index}", own) for index, (each, own) in pairs]
    else:
        patterns = patterns_in(points, window := as_window(window))
        windows = [window] * len(patterns)
    return Summary(statistic, windows, r, patterns, **options)(patterns)
