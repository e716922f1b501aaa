"""The compiled loops for real features on the CPU: lazy greedy selection, and the fill of lists past their rank.

A residual only falls as picks are added, so an old one bounds the present one, and only items whose bound is the
highest are brought up to date (Minoux's lazy greedy; for DPPs, Hemmi et al., 2022). Three things differ here:

- Residuals come from an orthonormal basis of the picks' features, not from a Cholesky factor. An item's state is
  then a few numbers, and a nearly dependent pick costs the others no digits.
- Under a window a residual can rise. But one taken against the latest few picks is a bound until the oldest of
  those leaves the window. So the basis is built newest first, and each bound has a date on which it expires.
- A bound need not be tight. For float32 features it comes from float32 products, less all that their rounding could
  have added. An item that reaches the top so is computed again in float64, which alone decides picks and gains.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from torchdpp.numerics.compiled import compiled
from torchdpp.numerics.progress import Progress
from torchdpp.selection.lists import LEAST_APART

# Between these lengths, no square or product of a row's entries leaves the range of float64.
SHORTEST, LONGEST = 1e-120, 1e120
# Nor, within this factor of 1, does an overlap lose anything to the range of float32.
_ROUGH_RANGE = 1e20
# With fewer columns or picks, float32 saves less than the second computation costs.
_ROUGH_DIM, _ROUGH_PICKS = 128, 4
# A sweep looks this many steps ahead, in which it expects to need the bounds within this many mean falls of the best.
_STEPS_AHEAD, _REACH = 8, 1.5
# A residual that subtraction has brought below this share of its value is computed afresh.
_CANCELLED = 1e-4
# With more products than this at worst, a loop may take long enough for someone to press Ctrl-C.
_LONG_WORK = 2**31


def watched(loop: Callable[..., Any], picks: int, features: np.ndarray, *arguments: Any) -> Any:
    """Call one of the loops below, for so many picks in all. A long one shows its progress, and stops on Ctrl-C.

    Their state is too large to set up again for each slice. So a long one runs on a thread of its own, and shares the
    array ``watch`` with this one: the loop counts its picks in the first entry, and gives up once the second is set.
    """
    watch = np.zeros(2, np.int64)
    if picks * features.shape[1] * features.shape[2] < _LONG_WORK:
        return loop(features, *arguments, watch)
    with Progress("Selecting", picks, "items") as progress, ThreadPoolExecutor(1) as pool:
        try:
            result, shown = pool.submit(loop, features, *arguments, watch), 0
            while not wait([result], timeout=0.1).done:
                done = int(watch[0])
                progress.advance(done - shown)
                shown = done
            return result.result()
        finally:
            watch[1] = 1


@compiled
def unit_scales(rows: np.ndarray) -> np.ndarray:
    """What gives each of the rows (n, D) unit length; 0 for one that is zero, of extreme length, or not finite."""
    scales = np.empty(len(rows))
    for row in range(len(rows)):
        total = 0.0
        for axis in range(rows.shape[1]):
            value = np.float64(rows[row, axis])
            total += value * value
        length = math.sqrt(total)
        scales[row] = 1 / length if SHORTEST < length < LONGEST else 0.0
    return scales


@compiled
def lazy_greedy(
    features: np.ndarray,
    scales: np.ndarray,
    members: np.ndarray,
    weights: np.ndarray,
    noise: np.ndarray,
    order: np.ndarray,
    keys: np.ndarray,
    window: int,
    tie: float,
    watch: np.ndarray,
) -> bool:
    """Write picks and their keys for as long as gains are finite, and return whether that was always so.

    The rest of a list gets ``NO_ITEM`` and −inf.

    Args:
        features: (M, N, D).
        scales: What gives each row unit length, (M, N); 0 for a row that counts as zero.
        members: As in ``Lists``, like ``noise``.
        weights: As in ``Lists``, but −inf where an item is not free. Overwritten.
        order: Each list's history, followed by room for its picks, (B, H + k).
        keys: Room for (B, k).
        window: How many of the latest entries of ``order`` count.
        tie: How close two keys must be to tie.
        watch: See ``watched``.
    """
    items, dim = features.shape[1], features.shape[2]
    end = order.shape[1]
    first = end - keys.shape[1]
    leaves = 1
    while leaves < items:
        leaves *= 2

    def aligned(rows: int, dtype: Any) -> np.ndarray:
        """Rows of zeros that start on cache lines, since a load across two costs double."""
        width = (dim + 15) // 16 * 16
        spare = np.zeros(rows * width + 16, dtype)
        skip = -np.int64(spare.ctypes.data) % 64 // spare.itemsize
        return spare[skip : skip + rows * width].reshape(rows, width)

    # A tournament over the items in their order. Unlike a heap, it finds the first item above a threshold.
    tree = np.full(2 * leaves, -np.inf)
    # Overlaps are taken four at a time, so the basis has spare rows.
    basis, vector = aligned(min(dim, window) + 4, np.float64), aligned(1, np.float64)[0]
    # For each basis vector and for each item's bound: the oldest position in `order` that it rests on.
    source, oldest = np.empty(len(basis), np.int64), np.empty(items, np.int64)
    # Each item's residual against the first `done` basis vectors, and its value when last computed afresh.
    residual, afresh, done = np.empty(items), np.empty(items), np.empty(items, np.int64)
    # The items whose residual is only a bound so far, the basis that they use, and its worst error in an overlap.
    single = features.itemsize == 4 and _ROUGH_DIM <= dim < 2**20 and window > _ROUGH_PICKS
    rough, rough_basis = np.empty(items, np.bool_), aligned(len(basis) * single, np.float32)
    error = (dim + 2) * 2.0**-24 * 1.1

    def replay() -> None:
        for node in range(leaves - 1, 0, -1):
            tree[node] = max(tree[2 * node], tree[2 * node + 1])

    def overlaps(member: int, item: int, axes: np.ndarray, count: int, more: int, zero: Any, error: float) -> float:
        """The least that four axes from ``count``, or ``more`` if fewer, explain of the item. Sums are as ``zero``."""
        a = b = c = d = zero
        for axis in range(dim):
            value = features[member, item, axis]
            a += value * axes[count, axis]
            b += value * axes[count + 1, axis]
            c += value * axes[count + 2, axis]
            d += value * axes[count + 3, axis]
        scale = scales[member, item]
        p, q = abs(a) * scale, abs(b) * scale * (more > 1)
        r, s = abs(c) * scale * (more > 2), abs(d) * scale * (more > 3)
        return max(p * p + q * q + r * r + s * s - 2 * error * (p + q + r + s), 0.0)

    def explained(member: int, item: int, count: int, rank: int) -> float:
        """What the next four basis vectors from ``count`` explain of the item; a lower bound if it is rough."""
        if rough[item]:
            return overlaps(member, item, rough_basis, count, rank - count, np.float32(0), error)
        return overlaps(member, item, basis, count, rank - count, 0.0, 0.0)

    def unexplained(member: int, item: int, count: int) -> float:
        """Leave in ``vector`` the item's unit row less its part in the first basis vectors; return its square."""
        scale, square = scales[member, item], 1.0
        if scale == 0:
            return 0.0
        for axis in range(dim):
            vector[axis] = features[member, item, axis] * scale
        for _ in range(2):
            for index in range(0, count, 4):
                a = b = c = d = 0.0
                for axis in range(dim):
                    a += vector[axis] * basis[index, axis]
                    b += vector[axis] * basis[index + 1, axis]
                    c += vector[axis] * basis[index + 2, axis]
                    d += vector[axis] * basis[index + 3, axis]
                b, c, d = b * (index + 1 < count), c * (index + 2 < count), d * (index + 3 < count)
                for axis in range(dim):
                    part = a * basis[index, axis] + b * basis[index + 1, axis]
                    vector[axis] -= part + c * basis[index + 2, axis] + d * basis[index + 3, axis]
            square = 0.0
            for axis in range(dim):
                square += vector[axis] * vector[axis]
            # A second pass is needed only after cancellation.
            if square > 0.25:
                break
        return square

    def sweep(row: int, rank: int, best: float, reach: float, sliding: bool) -> float:
        """Lower the bounds within ``reach`` of the best key, and return that. Hard cases are left as they are."""
        for item in range(items):
            if tree[leaves + item] > best - reach and done[item] < rank:
                left, count, weight = residual[item], done[item], weights[row, item]
                # A bound need only be out of reach. Under a window, one that rests on fewer picks also lasts longer.
                beaten = math.exp(2 * (best - reach - weight))
                while count < rank and (left >= beaten or count <= done[item] + 4 * sliding):
                    left -= explained(members[row], item, count, rank)
                    count = min(count + 4, rank)
                if left > max(_CANCELLED * afresh[item], noise[row, item]):
                    residual[item], done[item], oldest[item] = left, count, source[count - 1]
                    key = tree[leaves + item] = weight + 0.5 * math.log(left)
                    if count == rank:
                        best = max(best, key)
        return best

    complete = True
    for row in range(len(order)):
        # `held` is the item whose unexplained part is still in `vector`.
        member, rank, absorbed, held = members[row], 0, 0, -1
        # Since the last sweep: how many bounds were lowered one at a time, and by how much in all.
        jumps, fallen = 0, 0.0
        for step in range(first, end):
            start = max(step - window, 0)
            if start > 0 or step == first:
                for item in range(items):
                    residual[item], afresh[item], done[item] = 1.0, 1.0, 0
                    rough[item] = single and 1 / _ROUGH_RANGE < scales[member, item] < _ROUGH_RANGE
                    if step == first or oldest[item] < start:
                        tree[leaves + item], oldest[item] = weights[row, item], end
                replay()
                rank, absorbed, held = 0, start, -1

            for position in range(step - 1, absorbed - 1, -1):
                item = order[row, position]
                if item >= 0 and rank < dim:
                    square = residual[item] if item == held else unexplained(member, item, rank)
                    if square > noise[row, item]:
                        factor = 1 / math.sqrt(square)
                        for axis in range(dim):
                            basis[rank, axis] = vector[axis] * factor
                        for axis in range(dim * single):
                            rough_basis[rank, axis] = basis[rank, axis]
                        source[rank] = min(position, source[rank - 1]) if rank else position
                        rank += 1
            absorbed, held = step, -1

            # First find the highest key that is up to date, then the first item that ties with it.
            pick, best, settled = -1, -np.inf, False
            swept = False
            while pick < 0 and rank < dim and tree[1] > -np.inf:
                # Where laziness spares few items, one sweep through memory is faster than jumping to each in turn.
                if jumps > 8 + items // 32 and best > -np.inf and not (swept or settled):
                    # Take along the items that the next steps will need, if the basis lasts that long.
                    ahead = min(max(min(end - 1, window) - step, 0), _STEPS_AHEAD) / _STEPS_AHEAD
                    best = sweep(row, rank, best, _REACH * ahead * fallen / jumps, start > 0)
                    replay()
                    swept, jumps, fallen = True, 0, 0.0
                threshold, node = best - tie if settled else tree[1], 1
                while node < leaves:
                    node = 2 * node + (tree[2 * node] < threshold)
                item = node - leaves
                count, key = done[item], -np.inf
                if count < rank or (rank and rough[item]):
                    left, weight = residual[item], weights[row, item]
                    beaten, on_top = math.exp(2 * (best - 2 * tie - weight)), count == rank
                    while True:
                        if not on_top:
                            left -= explained(member, item, count, rank)
                        count = min(count + 4, rank)
                        # A bound will no longer do, or subtraction has cost too many digits.
                        if on_top or left < _CANCELLED * afresh[item]:
                            left = afresh[item] = unexplained(member, item, count)
                            rough[item], held = False, item if count == rank else -1
                        # Going one block past the first spares more returns to this item than it costs.
                        if count == rank or left <= noise[row, item] or (left < beaten and count > done[item] + 4):
                            break
                    residual[item], done[item], oldest[item] = left, count, source[count - 1]
                    if left > noise[row, item]:
                        key = weight + 0.5 * math.log(left)
                        if not on_top:
                            jumps, fallen = jumps + 1, fallen + tree[node] - key
                    if count == rank and not settled:
                        best = max(best, key)
                elif settled:
                    pick, keys[row, step - first] = item, tree[node]
                    weights[row, item] = -np.inf
                else:
                    best, settled = tree[1], True
                    continue
                tree[node] = key
                while node > 1:
                    key = max(key, tree[node ^ 1])
                    node >>= 1
                    tree[node] = key
            if pick < 0:
                complete = False
                for rest in range(step, end):
                    order[row, rest], keys[row, rest - first] = -1, -np.inf
                break
            order[row, step] = pick
            watch[0] += 1
            if watch[1]:
                return False
    return complete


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
    watch: np.ndarray,
) -> None:
    """Write picks where ``lazy_greedy`` has left ``NO_ITEM`` in ``order``, for as long as there are free items.

    The arguments are as it leaves them, or as in ``Lists``. ``first`` is the length of the history. There is no window.
    The picks are those of ``stepwise``, whose tensor operations take many times as long on a short list.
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
                watch[0] += 1
                if watch[1]:
                    return
            pick = order[row, step]
            if pick < 0:
                break
            left[pick], keys[pick] = False, -np.inf
