"""The finite samplers beside DPPy 0.3.3, in float64. Needs the ``benchmark`` extra."""

import contextlib
import io
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import torchdpp as td

DENSE_ITEMS, FEATURES, SIZE, DRAWS = 5000, 128, 64, 200
missed: list[str] = []


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    # DPPy prints as it works.
    with contextlib.redirect_stdout(io.StringIO()):
        start = time.perf_counter()
        for _ in range(repeats):
            work()
        return (time.perf_counter() - start) / repeats


def median_seconds(work: Callable[[], Any], repeats: int = 1, rounds: int = 5) -> float:
    return statistics.median(seconds(work, repeats) for _ in range(rounds))


def report(case: str, ours: float, peer: float, target: float) -> None:
    """A positive target is the least speed-up over the peer; a negative one, the most slow-down."""
    ratio = peer / ours if target > 0 else ours / peer
    met = ratio >= target if target > 0 else ratio <= -target
    wanted = f"at least {target:g} times faster" if target > 0 else f"at most {-target:g} times"
    print(f"{case:58} {ours:10.4g} {peer:10.4g} {ratio:9.2f}  {wanted}{'' if met else ': MISSED'}", flush=True)
    missed.extend([] if met else [case])


def gaussian_kernel(expected_size: int) -> np.ndarray:
    """On uniform points in the unit square, at a lengthscale of a third of a draw's spacing."""
    points = torch.rand(DENSE_ITEMS, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    distances = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
    kernel = torch.exp(-distances.square() * expected_size * 9 / 2)
    values, scale = torch.linalg.eigvalsh(kernel), 0.0
    for _ in range(50):
        scale += (expected_size - (scale * values / (1 + scale * values)).sum()) / (
            values / (1 + scale * values) ** 2
        ).sum()
    return (scale * kernel).numpy()


def dense(expected_size: int) -> None:
    from dppy.finite_dpps import FiniteDPP

    matrix, state = gaussian_kernel(expected_size), np.random.RandomState(0)
    tensor, peers = torch.from_numpy(matrix), []

    def peer_from_scratch() -> None:
        peers.append(FiniteDPP("likelihood", L=matrix))
        peers[-1].sample_exact(random_state=state)

    peer_first = seconds(peer_from_scratch)
    if expected_size == 20:
        shifted = tensor + torch.eye(DENSE_ITEMS)
        works = [
            lambda: td.LEnsemble(tensor, validate_args=False).sample_indices(1),
            lambda: td.LEnsemble(tensor).sample_indices(1),
            lambda: torch.linalg.cholesky(shifted),
        ]
        rounds = [list(map(seconds, works)) for _ in range(5)]
        bare, checked, cholesky = map(statistics.median, zip(*rounds, strict=True))
        report("dense, 20 points: first draw", bare, peer_first, 10)
        report("  beside one Cholesky factorization", bare, cholesky, -1.5)
        report("  with validation", checked, peer_first, 5)
    dpp = td.LEnsemble(tensor, validate_args=False)
    dpp.sample_indices(1)
    ours = median_seconds(lambda: dpp.sample_indices(1), 40)
    peer = median_seconds(lambda: peers[0].sample_exact(random_state=state), 4)
    report(f"dense, {expected_size} points: later draws", ours, peer, 10)


def features(items: int) -> torch.Tensor:
    # At unit scale, DPPy's symmetric polynomials overflow.
    return torch.empty(items, FEATURES, dtype=torch.float64).normal_(0, items**-0.5)


def low_rank() -> None:
    from dppy.finite_dpps import FiniteDPP

    small, state = features(100_000), np.random.RandomState(0)
    peer = FiniteDPP("likelihood", L_gram_factor=small.numpy().T)
    seconds(lambda: peer.sample_exact_k_dpp(SIZE, random_state=state))
    peer_draw = median_seconds(lambda: peer.sample_exact_k_dpp(SIZE, random_state=state))
    dpps = [td.LEnsemble.from_features(each).with_size(SIZE) for each in (small, features(1_000_000))]
    for dpp in dpps:
        dpp.sample_indices(1)
    rounds = [[seconds(lambda dpp=dpp: dpp.sample_indices(1), DRAWS) for dpp in dpps] for _ in range(5)]
    at_small, at_large = map(statistics.median, zip(*rounds, strict=True))
    report("features 100,000 x 128, k = 64: a draw", at_small, peer_draw, 1000)
    report("  at N = 1,000,000, beside N = 100,000", at_large, at_small, -2)


def peak_gigabytes() -> None:
    """In a process of its own, with Python, the libraries and the features themselves."""
    td.LEnsemble.from_features(features(1_000_000)).with_size(SIZE).sample_indices(DRAWS)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9)


def main() -> None:
    torch.manual_seed(0)
    # Loads the compiled loops, which a process does once.
    for method in ("thinning", "rejection"):
        td.LEnsemble(torch.eye(3, dtype=torch.float64)).sample(method=method)
    print(f"{'seconds, or GB':58} {'ours':>10} {'peer':>10} {'ratio':>9}")
    # First, since a child's peak starts from its parent's size.
    peak = float(subprocess.run([sys.executable, __file__, "peak"], check=True, capture_output=True).stdout)
    report("peak memory at N = 1,000,000, beside the features", peak, 1e6 * FEATURES * 8 / 1e9, -4)
    dense(20)
    dense(200)
    low_rank()
    raise SystemExit(bool(missed))


if __name__ == "__main__":
    peak_gigabytes() if sys.argv[1:] == ["peak"] else main()
