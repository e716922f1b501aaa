"""Calling the libraries that parse binary formats."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchdpp.errors import InputError


def import_extra(module: str, extra: str, source: str) -> Any:
    """A module that one of the package's extras installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{source}: reading this format needs the {extra} extra ({module.partition('.')[0]}); "
            f'run pip install ".[{extra}]" in the clone of torchdpp'
        ) from None


@contextmanager
def parsing(source: str, what: str) -> Iterator[None]:
    """Silence a parser's warnings, and report its failure. On a damaged file that can be any exception."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:100] or type(error).__name__
        detail = "".join(filter(str.isprintable, detail))
        raise InputError(f"{source}: the file is damaged, or is not {what} ({detail})") from error
