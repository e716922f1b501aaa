"""The limit against which large problems are refused before they allocate."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torchdpp.errors import MemoryLimitError
from torchdpp.numerics.inputs import positive_number

_LIMIT_GB: ContextVar[float] = ContextVar("memory_limit", default=4.0)


@contextmanager
def memory_limit(gigabytes: float) -> Iterator[None]:
    """Allow one computation this much working memory inside the block. The default is 4 GB.

    Example:
        >>> with td.memory_limit(16):
        ...     result = td.fit(model, realizations)
    """
    token = _LIMIT_GB.set(positive_number(gigabytes, "the memory limit"))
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
