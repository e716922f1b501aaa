"""Exceptions. Every error that input causes is a ``ValueError`` whose message is one line."""

from importlib import import_module
from typing import Any

# What each extra installs. A test holds these to pyproject.toml.
_EXTRAS = {
    "xlsx": "openpyxl>=3.1,<4",
    "parquet": "pyarrow>=15",
    "rda": "rdata>=1.0,<2",
    "geo": "shapely>=2.1,<3 pyogrio>=0.10 pyproj>=3.6,<4",
    "cma": "cma>=4,<5",
    "posterior": "arviz>=0.20,<1",
}


class InputError(ValueError):
    """An argument, a file or a config cannot be used. It is a `ValueError`, and its message names the cause."""


class MemoryLimitError(InputError):
    """The work would need more memory than `td.memory_limit` allows. It is an `InputError`."""


class GapError(InputError):
    """Bounds or draws cannot be made as accurate as asked. It is an `InputError` that says what can be reached."""


class ConvergenceWarning(UserWarning):
    """A fit stopped before it reached an optimum, or before its bounds were as tight as asked."""


def extra_module(module: str, extra: str, purpose: str) -> Any:
    """A module that an extra installs. The advice names its packages, which works however torchdpp was installed."""
    try:
        return import_module(module)
    except ImportError as error:
        packages = " ".join(f'"{package}"' for package in _EXTRAS[extra].split())
        raise InputError(f"{purpose} needs the {extra} extra; run pip install {packages}") from error
