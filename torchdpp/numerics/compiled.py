"""Tight CPU loops, compiled by Numba on first use."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile at the first call and cache the result on disk. The function may not call another compiled one."""

    @cache
    def build() -> Any:
        import numba

        # Reordered sums vectorize. The flags that assume finite values are left out.
        options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            # There is no folder that the cache could be written to.
            return numba.njit(**options)(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return build()(*arguments)

    return call
