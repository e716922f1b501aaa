"""td.select beside pyversity's DPP strategy, from the same float32 arrays and with the same picks.

Both calls include their input checks, and the turning of scores into qualities. pyversity takes no batch, so it is
called once for each list. Under a kernel, the peer is the usual loop in NumPy.
"""

import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyversity
import torch
from gpytorch.kernels import RBFKernel

import torchdpp as td

from .coresets import clustered
from .measuring import compared, footprint, in_turns, one_thread
from .records import Figure, Record

Picks = Callable[[], np.ndarray]
DIM = 384
# The batch shape, the items in a list, the picks, and how many times faster we must be if there are scores.
SHORT = [((), 10, 3, 1), ((), 100, 10, 1), ((), 500, 10, 1)]
LONG = [((), 1000, 50, 5), ((), 10_000, 50, 5), ((256,), 100, 10, 5)]
# The kind of data, and pyversity's `diversity`. At 1 the scores count for nothing, and laziness has least to go on;
# the best gains then tie in pyversity's float32, so the picks part ways.
SETTINGS = {
    "Random scores": ("random", 0.5, SHORT + LONG),
    "20 topics": ("topics", 0.5, LONG),
    "Equal qualities": ("random", 1.0, SHORT + LONG),
}
# The items, their columns, and the picks.
UNDER_A_KERNEL = 60_000, 50, 600
FIRST_CALL = f"""
import time, torch, torchdpp
select, features = torchdpp.select, torch.randn(1000, {DIM})
start = time.process_time()
select(features, 50)
print(time.process_time() - start)
"""


def candidates(kind: str, batch: tuple[int, ...], items: int) -> tuple[np.ndarray, np.ndarray]:
    """Independent features and uniform scores; or 20 topics, scored by their cosine with a query, as in search."""
    rng = np.random.default_rng(0)
    features, scores = rng.standard_normal((*batch, items, DIM)), rng.random((*batch, items))
    if kind == "topics":
        topics = rng.standard_normal((20, DIM))
        features += topics[rng.integers(20, size=scores.shape)]
        scores = features @ (rng.random(20) @ topics) / np.linalg.norm(features, axis=-1)
    return features.astype(np.float32), scores.astype(np.float32)


def calls(features: np.ndarray, scores: np.ndarray, k: int, diversity: float) -> tuple[Picks, Picks]:
    def ours() -> np.ndarray:
        # The two scales of diversity agree at 0.5 and at 1.
        return td.select(features, k, scores=scores, diversity=diversity).indices.numpy().reshape(-1, k)

    def theirs() -> np.ndarray:
        lists = zip(features.reshape(-1, *features.shape[-2:]), np.atleast_2d(scores), strict=True)
        return np.stack([pyversity.diversify(*pair, k, strategy="dpp", diversity=diversity).indices for pair in lists])

    return ours, theirs


def first_calls() -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        command, environment = [sys.executable, "-c", FIRST_CALL], {**os.environ, "NUMBA_CACHE_DIR": cache}
        return [float(subprocess.check_output(command, env=environment)) for _ in range(2)]


def numpy_loop(features: np.ndarray, k: int, lengthscale: float) -> list[int]:
    """Greedy pivoted Cholesky under a Gaussian kernel, in float32 and with no checks."""
    points = features / np.float32(lengthscale)
    halves, residuals = np.square(points).sum(axis=1) / 2, np.ones(len(points), np.float32)
    factor, picks = np.empty((k, len(points)), np.float32), []
    for step in range(k):
        picks.append(pick := int(residuals.argmax()))
        column = np.exp(points @ points[pick] - halves - halves[pick]) - factor[:step, pick] @ factor[:step]
        factor[step] = column / np.sqrt(residuals[pick])
        residuals -= np.square(factor[step])
    return picks


def under_a_kernel() -> Iterator[Record]:
    """On a sphere all items gain nearly the same, which leaves laziness least to skip."""
    items, columns, k = UNDER_A_KERNEL
    normal = np.random.default_rng(0).standard_normal((items, columns), np.float32)
    sphere = normal / np.linalg.norm(normal, axis=1, keepdims=True)
    for name, features, target in (("clusters", clustered(items, columns), 1), ("a sphere", sphere, None)):
        kernel = RBFKernel().double()
        kernel.lengthscale = lengthscale = td.default_lengthscale(features)
        ours, theirs = (
            partial(td.select, features, k, kernel=kernel),
            partial(numpy_loop, features, k, float(lengthscale)),
        )
        used, (took, peer) = footprint(ours), in_turns(ours, theirs, rounds=3, warm=False)
        case = f"Gaussian kernel, {name}: {items:,} → {k}"
        yield compared(case, "lazy by blocks", took, used, ("float32 NumPy", peer), target)


def beside_pyversity(threads: str, only_long: bool) -> Iterator[Record]:
    differing, alternating = 0, []
    for name, (kind, diversity, sizes) in SETTINGS.items():
        for batch, items, k, target in LONG if only_long else sizes:
            ours, theirs = calls(*candidates(kind, batch, items), k, diversity)
            took, peer = in_turns(ours, theirs, rounds=11)
            if diversity < 1:
                differing += int((ours() != theirs()).sum())
            if diversity < 1 and target > 1:
                cold, peer_cold = in_turns(ours, theirs, rounds=25, warm=False)
                alternating.append(peer_cold / cold)
            # Any method needs each item's length, and the picks' products with each other.
            least = math.prod(batch) * DIM * (2 * items + k**2)
            yield compared(
                f"{name}: {''.join(f'{count} × ' for count in batch)}{items:,} → {k}",
                "lazy greedy",
                took,
                footprint(ours)._replace(operations=least),
                ("pyversity", peer),
                target if diversity < 1 else 1,
                dtype=torch.float32,
            )
    yield Figure(f"Picks that differ from pyversity's, on lists with scores, {threads}", differing, 0)
    name = f"Times faster, at the least, where the target is 5 but the two alternate call by call, {threads}"
    yield Figure(name, min(alternating))


def run() -> Iterator[Record]:
    # The default comes first, since one thread cannot be undone.
    if (threads := torch.get_num_threads()) > 1:
        yield from beside_pyversity(f"{threads} threads", only_long=True)
        yield from under_a_kernel()
    one_thread()
    yield from beside_pyversity("1 thread", only_long=False)
    yield from under_a_kernel()
    features, scores = candidates("random", (), 100)
    ours, theirs = calls(np.tile(features[:5], (20, 1)), scores, 10, 0.5)
    took, peer = in_turns(ours, theirs)
    used = footprint(ours)._replace(operations=DIM * (2 * 100 + 10**2))
    yield compared("5 distinct rows: 100 → 10", "and the fill", took, used, ("pyversity", peer), dtype=torch.float32)
    compiling, cached = first_calls()
    yield Figure("Seconds of the first call after installing, which compiles", compiling)
    yield Figure("Seconds of the first call in a later process", cached)
