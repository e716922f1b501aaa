"""The limit against which large problems are refused before they allocate, and giving memory back."""

import ctypes
import math
import numbers
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

from torch import Tensor

from torchdpp.errors import InputError, MemoryLimitError

_LIMIT_GB: ContextVar[float] = ContextVar("memory_limit", default=4.0)


@contextmanager
def memory_limit(gigabytes: float) -> Iterator[None]:
    """Set how much working memory one computation may take, inside a `with` block. The default is 4 GB.

    Work that would need more is refused with a `MemoryLimitError` before it allocates, or takes a leaner method if
    there is one. The limit holds for the calling thread.

    Args:
        gigabytes: The limit, in units of 10⁹ bytes.

    Yields:
        Nothing. The earlier limit returns when the block ends.

    Raises:
        InputError: The limit is not a positive, finite number.

    Examples:
        >>> with td.memory_limit(0.001):
        ...     td.LEnsemble.from_features(torch.ones(1000, 2)).marginal_kernel()
        Traceback (most recent call last):
        torchdpp.errors.MemoryLimitError: the N × N kernel of 1,000 items would need about 0.024 GB, ...
    """
    if isinstance(gigabytes, Tensor) and gigabytes.numel() == 1:
        gigabytes = gigabytes.item()
    if isinstance(gigabytes, bool) or not (isinstance(gigabytes, numbers.Real) and 0 < float(gigabytes) < math.inf):
        raise InputError(f"the memory limit must be a positive number, not {gigabytes!r}")
    token = _LIMIT_GB.set(float(gigabytes))
    try:
        yield
    finally:
        _LIMIT_GB.reset(token)


def affordable_floats() -> float:
    """How many float64 numbers fit under the limit."""
    return _LIMIT_GB.get() * 1e9 / 8


def require_memory(floats: float, what: str) -> None:
    """Refuse work that would hold more float64 numbers than the limit allows."""
    if floats > affordable_floats():
        raise MemoryLimitError(
            f"{what} would need about {floats * 8 / 1e9:,.3g} GB, over the limit of {_LIMIT_GB.get():g} GB; "
            "raise it with memory_limit_gb=N on the command line or `with td.memory_limit(N)` in Python"
        )


def release_free_memory() -> None:
    """Hand the heap's holes back to the system, where the C library is glibc.

    It cannot reuse an aligned block that was freed between two small ones that live on, as autograd's nodes do.
    A long loop over chunks would then grow as if it had kept them all.
    """
    if (trim := _malloc_trim()) is not None:
        trim(ctypes.c_size_t(0))


@cache
def _malloc_trim() -> Callable[[ctypes.c_size_t], int] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
