"""Draws from 10 to 500 items beside DPPy's default sampler, where overhead decides."""

import math
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from typing import Any, NamedTuple

import numpy as np
import torch
from dppy.finite_dpps import FiniteDPP

import torchdpp as td

from .measuring import Footprint, compared, in_turns
from .records import Comparison, Record, Spread
from .samplers import gaussian_kernel

# Items, and the size of a draw.
SIZES = {10: 3, 30: 5, 60: 8, 100: 10, 200: 14, 500: 20}


class Kind(NamedTuple):
    """How each library makes the DPP, and its fixed size if it has one."""

    ours: Callable[[], Any]
    peer: Callable[[], FiniteDPP]
    size: int | None = None


def kinds(items: int, size: int) -> dict[str, Kind]:
    L = gaussian_kernel(items, size)
    K = td.LEnsemble(L).marginal_kernel()
    F = torch.randn(items, 2 * size, dtype=torch.float64) / items**0.5
    basis = torch.linalg.qr(F[:, :size]).Q
    P = basis @ basis.T
    dense, marginal, factor, projection = L.numpy(), K.numpy(), F.numpy().T, P.numpy()
    return {
        "L": Kind(lambda: td.LEnsemble(L), lambda: FiniteDPP("likelihood", L=dense)),
        "L, fixed size": Kind(lambda: td.FixedSizeDPP(L, size), lambda: FiniteDPP("likelihood", L=dense), size),
        "K": Kind(lambda: td.MarginalDPP(K), lambda: FiniteDPP("correlation", K=marginal)),
        "Projection": Kind(lambda: td.MarginalDPP(P), lambda: FiniteDPP("correlation", projection=True, K=projection)),
        "Features": Kind(lambda: td.LEnsemble.from_features(F), lambda: FiniteDPP("likelihood", L_gram_factor=factor)),
        "Features, fixed size": Kind(
            lambda: td.LEnsemble.from_features(F).with_size(size),
            lambda: FiniteDPP("likelihood", L_gram_factor=factor),
            size,
        ),
    }


def first_and_later(name: str, kind: Kind, size: int) -> Iterator[Comparison]:
    state = np.random.RandomState(0)

    def peer_draw(dpp: FiniteDPP) -> object:
        return dpp.sample_exact_k_dpp(size, random_state=state) if kind.size else dpp.sample_exact(random_state=state)

    with redirect_stdout(None):
        dpp, made = kind.ours(), kind.peer()
    for ours, theirs in (
        (lambda: kind.ours().sample_indices(), lambda: peer_draw(kind.peer())),
        (dpp.sample_indices, lambda: peer_draw(made)),
    ):
        took, peer = in_turns(ours, theirs, rounds=21)
        yield compared(name, "auto", took, Footprint(math.nan, 0), ("DPPy", peer), 1)


def run() -> Iterator[Record]:
    for items, size in SIZES.items():
        firsts, laters = zip(
            *(first_and_later(name, kind, size) for name, kind in kinds(items, size).items()), strict=True
        )
        yield Spread(f"{items} items: first", firsts)
        yield Spread(f"{items} items: later", laters)
