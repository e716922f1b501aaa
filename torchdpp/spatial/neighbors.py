"""Near neighbors by k-d tree, in pieces of bounded size."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

_CHUNK_PAIRS = 2**18
# The tree rounds in its own way. It searches this much further, and ties are settled on one formula here.
_SLACK = 1 + 1e-9


class Pairs(NamedTuple):
    """Ordered pairs of distinct points: the index of the first, the step to the second, and its length."""

    first: np.ndarray
    step: np.ndarray
    distance: np.ndarray


def close_pairs(points: np.ndarray, radius: float) -> Iterator[Pairs]:
    """Every ordered pair at most ``radius`` apart. A piece holds about 2¹⁸ pairs, or those of one point."""
    if len(points) < 2:
        return
    tree = KDTree(points)
    for rows in _pieces(tree, radius * _SLACK):
        found = KDTree(points[rows]).sparse_distance_matrix(tree, radius * _SLACK, output_type="ndarray")
        first, second = rows[found["i"]], found["j"]
        step = points[second] - points[first]
        distance = _lengths(step)
        kept = (first != second) & (distance <= radius)
        yield Pairs(first[kept], step[kept], distance[kept])


def nearest_neighbor(points: np.ndarray) -> np.ndarray:
    """The distance from each point to the nearest other one, or infinity if it is alone."""
    if len(points) < 2:
        return np.full(len(points), np.inf)
    # Among duplicates the second nearest may be the point itself, which is as near.
    _, index = KDTree(points).query(points, k=[2])
    return _lengths(points[index[:, 0]] - points)


def nearest_point(points: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The distance from each place to the nearest of the points, or infinity if there are none."""
    if not len(points):
        return np.full(len(places), np.inf)
    _, index = KDTree(points).query(places)
    return _lengths(points[index] - places)


def _pieces(tree: KDTree, radius: float) -> list[np.ndarray]:
    # In the tree's order, a run of points is compact in space.
    order = tree.indices
    if tree.n**2 <= _CHUNK_PAIRS:
        return [order]
    counts = tree.query_ball_point(tree.data[order], radius, return_length=True)
    return np.split(order, np.flatnonzero(np.diff(counts.cumsum() // _CHUNK_PAIRS)) + 1)


def _lengths(steps: np.ndarray) -> np.ndarray:
    return np.sqrt(sum(column * column for column in steps.T))
