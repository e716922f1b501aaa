"""Draws from 10 to 500 items beside DPPy's default sampler, where overhead decides."""

from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from typing import Any, NamedTuple

import numpy as np
import torch
from dppy.finite_dpps import FiniteDPP

import torchdpp as td
from torchdpp.finite.dense import FEW_ITEMS

from . import operations
from .measuring import compared, footprint, in_turns
from .records import Record
from .samplers import draw_operations, gaussian_kernel

# Items, and the size of a draw.
SIZES = {10: 3, 30: 5, 60: 8, 100: 10, 200: 14, 500: 20}


class Kind(NamedTuple):
    """How each library makes the DPP, its fixed size if any, and the operations of our set-up outside PyTorch."""

    ours: Callable[[], Any]
    peer: Callable[[], FiniteDPP]
    size: int | None = None
    unseen: float = 0


def kinds(items: int, size: int) -> dict[str, Kind]:
    L = gaussian_kernel(items, size)
    K = td.LEnsemble(L).marginal_kernel()
    F = torch.randn(items, 2 * size, dtype=torch.float64) / items**0.5
    basis = torch.linalg.qr(F[:, :size]).Q
    P = basis @ basis.T
    dense, marginal, factor, projection = L.numpy(), K.numpy(), F.numpy().T, P.numpy()
    dual = 4 * F.numel() * F.shape[1] + operations.eigh(F.shape[1]) if F.numel() <= 4096 else 0
    # Larger kernels are thinned, unless the size is fixed.
    eigh = operations.eigh(items)
    unless_thinned = eigh if items <= FEW_ITEMS else 0
    return {
        "L": Kind(lambda: td.LEnsemble(L), lambda: FiniteDPP("likelihood", L=dense), unseen=unless_thinned),
        "L, fixed size": Kind(lambda: td.FixedSizeDPP(L, size), lambda: FiniteDPP("likelihood", L=dense), size, eigh),
        "K": Kind(lambda: td.MarginalDPP(K), lambda: FiniteDPP("correlation", K=marginal), unseen=unless_thinned),
        "Projection": Kind(
            lambda: td.MarginalDPP(P),
            lambda: FiniteDPP("correlation", projection=True, K=projection),
            unseen=items * size * (2 * items + 3 * size),
        ),
        "Features": Kind(
            lambda: td.LEnsemble.from_features(F), lambda: FiniteDPP("likelihood", L_gram_factor=factor), unseen=dual
        ),
        "Features, fixed size": Kind(
            lambda: td.LEnsemble.from_features(F).with_size(size),
            lambda: FiniteDPP("likelihood", L_gram_factor=factor),
            size,
            dual,
        ),
    }


def first_and_later(name: str, kind: Kind, items: int, size: int) -> Iterator[Record]:
    state = np.random.RandomState(0)

    def peer_draw(dpp: FiniteDPP) -> object:
        return dpp.sample_exact_k_dpp(size, random_state=state) if kind.size else dpp.sample_exact(random_state=state)

    with redirect_stdout(None):
        dpp, made = kind.ours(), kind.peer()
    method = dpp._sampler(0).best_method(1)
    drawing = draw_operations(method, items, size)
    for when, ours, theirs, unseen in (
        ("first", lambda: kind.ours().sample_indices(), lambda: peer_draw(kind.peer()), kind.unseen + drawing),
        ("later", dpp.sample_indices, lambda: peer_draw(made), drawing),
    ):
        took, peer = in_turns(ours, theirs, rounds=21)
        yield compared(f"N = {items}, {name}: {when}", method, took, footprint(ours), ("DPPy", peer), 1, unseen=unseen)


def run() -> Iterator[Record]:
    for items, size in SIZES.items():
        for name, kind in kinds(items, size).items():
            yield from first_and_later(name, kind, items, size)
