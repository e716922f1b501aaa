"""The finite samplers beside DPPy's default one, on many items."""

import math
from collections.abc import Iterator

import numpy as np
import torch

import torchdpp as td

from .measuring import compared, footprint, in_turns, resident, seconds
from .records import Figure, Record
from .running import in_new_process

ITEMS, FEATURES, SIZE = 5000, 128, 64


def gaussian_kernel(items: int, expected_size: int) -> torch.Tensor:
    """On uniform points in the unit square, at a lengthscale of a third of a draw's spacing."""
    points = torch.rand(items, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    distances = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
    kernel = torch.exp(-distances.square() * expected_size * 9 / 2)
    values, scale = torch.linalg.eigvalsh(kernel), 0.0
    for _ in range(50):
        excess = (scale * values / (1 + scale * values)).sum() - expected_size
        scale -= excess / (values / (1 + scale * values) ** 2).sum()
    return scale * kernel


def draw_operations(method: str, items: int, size: int) -> float:
    """The leading term of one draw's compiled loop."""
    return {"spectral": 2 * items * size**2, "rejection": 4 * size**3, "thinning": items * size**2}[method]


def dense(size: int) -> Iterator[Record]:
    from dppy.finite_dpps import FiniteDPP

    matrix, state = gaussian_kernel(ITEMS, size), np.random.RandomState(0)
    peer = FiniteDPP("likelihood", L=matrix.numpy())
    peer_first = "DPPy", seconds(lambda: peer.sample_exact(random_state=state))
    dpp = td.LEnsemble(matrix, validate_args=False)
    method, name = dpp._sampler(0).best_method(1), f"L of 5,000 items, draws of {size}"
    if size == 20:
        shifted = matrix + torch.eye(ITEMS)
        bare = lambda: td.LEnsemble(matrix, validate_args=False).sample_indices()  # noqa: E731
        checked = lambda: td.LEnsemble(matrix).sample_indices()  # noqa: E731
        *times, cholesky = in_turns(bare, checked, lambda: torch.linalg.cholesky(shifted), rounds=5, warm=False)
        for words, work, took, target in zip((", unchecked", ""), (bare, checked), times, (10, 5), strict=True):
            yield compared(f"{name}: first{words}", method, took, footprint(work), peer_first, target, rate="Cholesky")
        yield Figure("The first unchecked draw, in bare Cholesky factorizations", times[0] / cholesky, 1.5)
    took, theirs = in_turns(dpp.sample_indices, lambda: peer.sample_exact(random_state=state))
    unseen = draw_operations(method, ITEMS, size)
    yield compared(f"{name}: later", method, took, footprint(dpp.sample_indices), ("DPPy", theirs), 10, unseen=unseen)


def features(items: int) -> torch.Tensor:
    # At unit scale, DPPy's symmetric polynomials overflow.
    return torch.empty(items, FEATURES, dtype=torch.float64).normal_(0, 1 / math.sqrt(items))


def low_rank() -> Iterator[Record]:
    from dppy.finite_dpps import FiniteDPP

    rows, state, peers = features(100_000), np.random.RandomState(0), []

    def first() -> None:
        td.LEnsemble.from_features(rows).with_size(SIZE).sample_indices()

    def peer_first() -> None:
        peers[:] = [FiniteDPP("likelihood", L_gram_factor=rows.numpy().T)]
        peers[0].sample_exact_k_dpp(SIZE, random_state=state)

    name, unseen = "100,000 × 128 features, draws of 64", draw_operations("rejection", len(rows), SIZE)
    took, theirs = in_turns(first, peer_first, rounds=3, warm=False)
    yield compared(f"{name}: first", "rejection", took, footprint(first), ("DPPy", theirs), 1)
    (theirs,) = in_turns(lambda: peers[0].sample_exact_k_dpp(SIZE, random_state=state), rounds=5, warm=False)
    small, large = (td.LEnsemble.from_features(each).with_size(SIZE) for each in (rows, features(1_000_000)))
    took, at_large = in_turns(small.sample_indices, large.sample_indices)
    used = footprint(small.sample_indices)
    yield compared(f"{name}: later", "rejection", took, used, ("DPPy", theirs), 1000, unseen=unseen)
    yield Figure("A later draw from 1,000,000 rows, over one from 100,000", at_large / took, 2)


def peak_at_a_million() -> float:
    td.LEnsemble.from_features(features(1_000_000)).with_size(SIZE).sample_indices(200)
    return resident()


def run() -> Iterator[Record]:
    # Loads the compiled loops, which a process does once.
    for method in ("thinning", "rejection"):
        td.FixedSizeDPP(torch.eye(3, dtype=torch.float64), 1).sample(method=method)
        td.LEnsemble(torch.eye(3, dtype=torch.float64)).sample(method=method)
    yield from dense(20)
    yield from dense(200)
    yield from low_rank()
    share = in_new_process(peak_at_a_million) / (1e6 * FEATURES * 8)
    yield Figure("The whole process's peak at 1,000,000 rows, over the features' size", share, 4)
