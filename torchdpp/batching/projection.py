"""The default design: a projection DPP of rank k in which every item has probability exactly k / N.

Lay the items on a line, each k long, and cut it into k strata of length N. One item comes from each stratum. An item
that lies across a cut, with a part a before it and b after, may come from either side but not from both: if the
earlier stratum passed it over, the later one takes it with probability b / (N − a). This is Deville's systematic
sampling, and it is the DPP of ``Projection.vectors``. All lengths are integers, so no probability is rounded.
"""

import math

import numpy as np

from torchdpp.batching.methods import Draws
from torchdpp.sampling.randomness import stream


class Projection:
    """The design for the items in this order."""

    def __init__(self, order: np.ndarray, size: int, method: str) -> None:
        self.order, self.size, self.items = order, size, len(order)
        self.inclusion = np.full(self.items, size / self.items)
        self._starts = self.items * np.arange(size)
        self._before = self._starts % size
        self._after = -self._starts % size
        self._deal: tuple[tuple[int, ...], np.ndarray] | None = None
        self._draws = (
            None if method == "auto" or size == self.items else Draws(self.vectors(), np.ones(size), size, method)
        )

    def vectors(self) -> np.ndarray:
        """Orthonormal columns U (N, k), with K = U Uᵀ. A plane rotation at each cut shares out the item across it."""
        items, size = self.items, self.size
        vectors, carried = np.zeros((items, size)), np.zeros(size)
        for stratum, (start, before, after) in enumerate(zip(self._starts, self._before, self._after, strict=True)):
            sine, cosine = math.sqrt(after / (items - before)), math.sqrt(1 - after / (items - before))
            left_over = carried * math.sqrt(before / items)
            shared, carried = cosine * left_over, -sine * left_over
            shared[stratum], carried[stratum] = sine, cosine
            carried /= math.sqrt(1 - after / items)
            if after:
                vectors[self.order[start // size]] = shared
            vectors[self.order[(start + after) // size : (start + items) // size]] = carried * math.sqrt(size / items)
        return vectors

    def draw(self, key: tuple[int, int], index: int, rng: np.random.Generator) -> np.ndarray:
        """Batch ``index`` of the epoch with this key. ``rng`` is the batch's own stream."""
        if self._draws is not None:
            return self._draws(rng)
        items, size, before, after = self.items, self.size, self._before, self._after
        offsets = self._offsets(key, index)
        # Both outcomes at each cut keep the offset where they can, so that the epoch still covers the stratum.
        spare, coins = rng.random((2, size))
        if_taken = np.where(offsets < after, after + (spare * (items - after)).astype(np.int64), offsets)
        if_passed = np.where(coins * (items - before) * (items - after) < before * after, 0, offsets)
        picks, pick = [], -1
        for first, taken, passed in ((self._starts + np.stack([0 * after, if_taken, if_passed])) // size).T.tolist():
            pick = taken if pick == first else passed
            picks.append(pick)
        return self.order[picks]

    def _offsets(self, key: tuple[int, int], index: int) -> np.ndarray:
        """A point in each stratum: independent and uniform for one batch, but evenly spread over an epoch's batches.

        Each stratum has as many slots as an epoch has batches, and goes round them from a random start by a random
        stride. So items are dealt as by a shuffle, with no table of N entries to make.
        """
        slots = -(-self.items // self.size)
        lap, turn = divmod(index, slots)
        deal = self._deal
        if deal is None or deal[0] != (*key, lap):
            rng = stream(*key, lap, 0)
            strides = rng.integers(slots, size=self.size)
            while (unfit := np.gcd(strides, slots) > 1).any():
                strides[unfit] = rng.integers(slots, size=unfit.sum())
            starts, shifts = rng.integers(slots, size=self.size), rng.integers(self.items, size=self.size)
            deal = self._deal = (*key, lap), np.stack([strides, starts, shifts])
        strides, starts, shifts = deal[1]
        return ((starts + turn * strides) % slots * self.items + shifts) // slots
