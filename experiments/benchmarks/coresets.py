"""td.coreset beside scikit-learn's k-means and submodlib's log-determinant selection, and from a memory map."""

import importlib.util
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.cluster import KMeans
from sklearn.metrics.pairwise import rbf_kernel

import torchdpp as td

from .measuring import Work, compared, footprint, in_turns, one_thread, peak, seconds
from .records import Figure, Record

# The items, their columns, and the picks.
IN_MEMORY, BESIDE_SUBMODLIB, MAPPED = (60_000, 50, 6000), (5000, 50, 500), (1_000_000, 384, 10_000)
# Stopping it early only makes the peer faster.
KMEANS_STEPS = 10


def clustered(items: int, columns: int, seed: int = 0) -> np.ndarray:
    """20 clusters of unequal spread, in columns whose variance falls off as that of principal components does."""
    centers, rng = np.random.default_rng(0).standard_normal((20, columns), np.float32), np.random.default_rng([1, seed])
    kinds = rng.integers(20, size=items)
    rows = rng.standard_normal((items, columns), np.float32) * (0.5 + kinds[:, None] / 40).astype(np.float32)
    return (rows + centers[kinds]) / np.sqrt(np.arange(1, columns + 1, dtype=np.float32))


def ours(features: Any, k: int, method: Any = "pivoted") -> Work:
    return lambda: td.coreset(features, k, method=method, generator=torch.Generator().manual_seed(0))


def submodlib_seconds(features: np.ndarray, k: int) -> float | None:
    """With the Gaussian kernel of our greedy method. It needs the whole matrix, which scikit-learn makes."""
    if importlib.util.find_spec("submodlib") is None:
        return None
    from submodlib import LogDeterminantFunction

    gamma = 0.5 / float(td.default_lengthscale(features)) ** 2

    def work() -> None:
        function = LogDeterminantFunction(len(features), "dense", 1e-4, sijs=rbf_kernel(features, gamma=gamma))
        function.maximize(k, optimizer="LazyGreedy", show_progress=False)

    return seconds(work)


def run() -> Iterator[Record]:
    one_thread()
    items, columns, k = IN_MEMORY
    features = clustered(items, columns)
    ours(features[:100], 10)()
    peer = (
        f"k-means, {KMEANS_STEPS} steps",
        seconds(lambda: KMeans(k, max_iter=KMEANS_STEPS, random_state=0).fit(features)),
    )
    for method, target in (("pivoted", 5), ("strata", None), ("greedy", None)):
        work = ours(features, k, method)
        yield compared(f"{k:,} of {items:,} × {columns}", method, seconds(work), footprint(work), peer, target)

    items, columns, k = BESIDE_SUBMODLIB
    features = clustered(items, columns)
    work = ours(features, k, "greedy")
    (took,), peer = in_turns(work, rounds=3), ("submodlib", submodlib_seconds(features, k))
    yield compared(f"{k:,} of {items:,} × {columns}", "greedy", took, footprint(work), peer, 1)

    items, columns, k = MAPPED
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "features.npy"
        written = np.lib.format.open_memmap(path, "w+", np.float32, (items, columns))
        for start in range(0, items, 50_000):
            written[start : start + 50_000] = clustered(min(50_000, items - start), columns, start)
        del written
        work = ours(np.load(path, mmap_mode="r"), k)
        added = peak(work)
        case, used = f"{k:,} of {items:,} × {columns}, from a memory map", footprint(work)._replace(peak=added)
        # The projection on 32 principal axes is NumPy's.
        yield compared(case, "pivoted", seconds(work), used, unseen=2 * items * columns * 32)
        del work
    yield Figure("GB that the call on the memory map adds to the process, the mapped pages included", added / 1e9, 1)
