"""A config as plain values."""

import inspect
from collections.abc import Callable
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchdpp.errors import InputError


class _Section(dict[str, Any]):
    """A dict in which a missing key is the user's error."""

    def __init__(self, values: Any, prefix: str) -> None:
        super().__init__(
            {key: _Section(item, f"{prefix}{key}.") if isinstance(item, dict) else item for key, item in values.items()}
        )
        self._prefix = prefix

    def __missing__(self, key: str) -> Any:
        raise InputError(f"the config has no {self._prefix}{key}")


def settings_of(config: DictConfig) -> dict[str, Any]:
    return _Section(OmegaConf.to_container(config, resolve=True), "")


def without(section: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in section.items() if key not in keys}


def reader_options(data: dict[str, Any], reader: Callable[..., Any], *others: str) -> dict[str, Any]:
    """The keys of the ``data`` group that go to the reader as keywords: all but ``others``."""
    options = without(data, *others)
    if unknown := options.keys() - inspect.signature(reader).parameters.keys():
        raise InputError(f"there is no key data.{min(unknown)}")
    return options
