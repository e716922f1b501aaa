"""The compiled fill, for lists of real features on the CPU that have outrun their rank and have no window.

Its picks are those of ``stepwise``, whose tensor operations take many times as long on a short list.
"""

import math

import numpy as np

from torchdpp.numerics.compiled import compiled
from torchdpp.selection.lists import LEAST_APART


@compiled
def fill(
    features: np.ndarray,
    scales: np.ndarray,
    members: np.ndarray,
    weights: np.ndarray,
    noise: np.ndarray,
    quality: np.ndarray,
    free: np.ndarray,
    order: np.ndarray,
    first: int,
    tie: float,
) -> None:
    """Write picks where ``lazy_greedy`` has left ``NO_ITEM`` in ``order``, for as long as there are free items.

    The arguments are as it leaves them, or as in ``Lists``. ``first`` is the length of the history.
    """
    items, dim = features.shape[1], features.shape[2]
    # For each item: its least 1 − cos² with the first `compared` entries of `order`, and its key by that.
    apart, compared, keys = np.empty(items), np.empty(items, np.int64), np.empty(items)
    left = np.empty(items, np.bool_)

    def first_best(values: np.ndarray) -> int:
        best = -np.inf
        for item in range(items):
            if left[item]:
                best = max(best, values[item])
        for item in range(items if best > -np.inf else 0):
            if left[item] and values[item] >= best - tie:
                return item
        return -1

    for row in range(len(order)):
        rows, scale = features[members[row]], scales[members[row]]
        for item in range(items):
            apart[item], compared[item], keys[item], left[item] = 1.0, 0, weights[row, item], free[row, item]
        for step in range(first, order.shape[1]):
            if order[row, step] < 0:
                best = -np.inf
                for item in range(items):
                    # Keys only fall, so an item that is beaten needs no more comparisons for now.
                    while compared[item] < step and keys[item] > -np.inf and keys[item] >= best - tie:
                        other = order[row, compared[item]]
                        compared[item] += 1
                        if other < 0:
                            continue
                        product = 0.0
                        for axis in range(dim):
                            product += np.float64(rows[item, axis]) * np.float64(rows[other, axis])
                        share = 1 - (product * scale[item] * scale[other]) ** 2
                        if share < apart[item]:
                            distinct = share > max(noise[row, item], LEAST_APART)
                            apart[item] = share
                            keys[item] = weights[row, item] + 0.5 * math.log(share) if distinct else -np.inf
                    best = max(best, keys[item])
                for values in (keys, weights[row], quality[row], np.zeros(items)):
                    if order[row, step] < 0:
                        order[row, step] = first_best(values)
            pick = order[row, step]
            if pick < 0:
                break
            left[pick], keys[pick] = False, -np.inf
