"""td.select against pyversity's DPP strategy, on one thread, from the same float32 arrays and with the same picks.

Both calls include their input checks, and ours the turning of scores into qualities. pyversity takes no batch, so it
is called once for each list. The first call's cost is measured in new processes, with an empty and a full cache.

The target is for calls after a warm-up. "Alternating" is the same ratio when the libraries take turns call by call, so
that each finds the processor's caches full of the other's work.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import numpy as np
import pyversity
import torch
from threadpoolctl import threadpool_limits

import torchdpp as td

TARGET = 5
DIM = 384
# The batch shape, the items in a list, and the picks.
SIZES = [((), 1000, 50), ((), 10_000, 50), ((256,), 100, 10)]
# The kind of data, pyversity's `diversity`, and whether the target applies. At 1 the scores count for nothing, and
# laziness has least to go on; the best gains then tie in pyversity's float32, so the picks part ways.
SETTINGS = [("random", 0.5, True), ("topics", 0.5, True), ("random", 1.0, False)]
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


def median_seconds(calls: list[Callable[[], np.ndarray]], warm: bool) -> list[float]:
    """The calls take turns, so that neither finds the machine quieter. A warm turn is a warm-up and five calls."""
    seconds: list[list[float]] = [[] for _ in calls]
    while len(seconds[0]) < 15 or sum(map(sum, seconds)) < 1:
        for call, times in zip(calls, seconds, strict=True):
            if warm:
                call()
            for _ in range(5 if warm else 1):
                start = time.process_time()
                call()
                times.append(time.process_time() - start)
    return list(map(statistics.median, seconds))


def compare(features: np.ndarray, scores: np.ndarray, k: int, diversity: float) -> tuple[float, float, float, float]:
    """Our seconds, pyversity's, the alternating ratio, and the share of picks that agree."""

    def ours() -> np.ndarray:
        standard = (scores - scores.mean(axis=-1, keepdims=True)) / scores.std(axis=-1, keepdims=True)
        return td.select(features, k, (1 - diversity) * standard).indices.numpy().reshape(-1, k)

    def theirs() -> np.ndarray:
        lists = zip(features.reshape(-1, *features.shape[-2:]), np.atleast_2d(scores), strict=True)
        return np.stack([pyversity.diversify(*pair, k, strategy="dpp", diversity=diversity).indices for pair in lists])

    agreement = float((ours() == theirs()).mean())
    mine, peer = median_seconds([ours, theirs], warm=True)
    mine_cold, peer_cold = median_seconds([ours, theirs], warm=False)
    return mine, peer, peer_cold / mine_cold, agreement


def first_calls() -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        command, environment = [sys.executable, "-c", FIRST_CALL], {**os.environ, "NUMBA_CACHE_DIR": cache}
        return [float(subprocess.check_output(command, env=environment)) for _ in range(2)]


def main() -> int:
    torch.set_num_threads(1)
    threadpool_limits(1)
    missed = 0
    print(
        f"{'data':8}{'diversity':>10}{'size':>20}{'ours, ms':>10}{'pyversity':>11}{'ratio':>7}"
        f"{'alternating':>13}{'same picks':>12}"
    )
    for kind, diversity, held in SETTINGS:
        for batch, items, k in SIZES:
            ours, theirs, alternating, agreement = compare(*candidates(kind, batch, items), k, diversity)
            miss = held and (theirs / ours < TARGET or agreement < 1)
            missed += miss
            size = f"{''.join(f'{count} x ' for count in batch)}{items:,} -> {k}"
            verdict = "MISSED" if miss else f"at least {TARGET}" if held else "no target"
            print(
                f"{kind:8}{diversity:10}{size:>20}{1e3 * ours:10.2f}{1e3 * theirs:11.2f}{theirs / ours:7.1f}"
                f"{alternating:13.1f}{agreement:12.1%}  {verdict}"
            )
    print("First call: {:.1f} s compiling, and {:.1f} s from the cache".format(*first_calls()))
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
