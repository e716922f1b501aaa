"""Counting the floating-point operations of PyTorch's dense algebra, by the leading terms of Golub and Van Loan."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode


def eigh(n: int) -> float:
    """With eigenvectors: reduction, divide and conquer, and the way back."""
    return 14 / 3 * n**3


def _product(left: Tensor, right: Tensor, *_: Any) -> float:
    return 2 * left.numel() * (right.shape[-1] if right.ndim > 1 else 1)


def _cubic(factor: float) -> Callable[..., float]:
    return lambda matrix, *_: factor * matrix.numel() * matrix.shape[-1]


def _householder(matrix: Tensor, *_: Any) -> float:
    short, long = sorted(matrix.shape[-2:])
    return 2 * matrix.numel() * short * (1 - short / (3 * max(long, 1)))


_COUNTS: dict[str, Callable[..., float]] = {
    **dict.fromkeys(["mm", "bmm", "mv", "dot"], _product),
    **dict.fromkeys(["addmm", "addmm_", "baddbmm", "baddbmm_", "addmv"], lambda _, *factors: _product(*factors)),
    "linalg_cholesky_ex": _cubic(1 / 3),
    **dict.fromkeys(["cholesky_inverse", "_linalg_slogdet", "_linalg_solve_ex", "linalg_lu_factor_ex"], _cubic(2 / 3)),
    "linalg_solve_triangular": lambda triangle, right: right.numel() * triangle.shape[-1],
    "cholesky_solve": lambda right, triangle, *_: 2 * right.numel() * triangle.shape[-1],
    "_linalg_eigh": lambda matrix, half="L", vectors=True: _cubic(eigh(1) if vectors else 4 / 3)(matrix),
    "geqrf": _householder,
    "linalg_qr": lambda matrix, mode="reduced": _householder(matrix) * (1 if mode == "r" else 2),
    "_linalg_svd": lambda matrix, *_: 2 * _householder(matrix),
    "ormqr": lambda _, reflectors, other, *__: 4 * other.numel() * reflectors.shape[-1],
}


class Counter(TorchDispatchMode):
    """Adds up what runs inside it, backward passes included. Elementwise work, NumPy and Numba are not seen."""

    total = 0.0

    def __torch_dispatch__(self, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        if count := _COUNTS.get(function.overloadpacket.__name__):
            self.total += count(*args) * (4 if args[0].is_complex() else 1)
        return function(*args, **(kwargs or {}))
