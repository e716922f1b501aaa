"""The ``process`` group of a config, and the keys that do not go with it."""

from importlib import resources
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from torchdpp.cli.settings import without
from torchdpp.errors import InputError
from torchdpp.numerics.inputs import one_of
from torchdpp.spatial.base import StationaryDPP
from torchdpp.spatial.family_names import FAMILIES


def process_of(settings: dict[str, Any]) -> dict[str, Any] | None:
    """The ``process`` section, if one was chosen. Configs from before it existed lack the key."""
    process = settings.get("process")
    if not isinstance(process, dict | None):
        raise InputError(f"process must be a section with a family, as process=gaussian gives, not {process!r}")
    return process


def family_of(section: Any, key: str) -> tuple[type[StationaryDPP], dict[str, Any]]:
    """The class that a section, or a bare name, stands for, and the parameters that it gives a value."""
    section = section if isinstance(section, dict) else {"family": section}
    family = FAMILIES[one_of(section.get("family"), f"the family in {key}", tuple(FAMILIES))]
    values, names = without(section, "family"), ("intensity", "alpha", *family.shape_names)
    if unknown := [name for name in values if name not in names]:
        raise InputError(f"{key}: the {section['family']} family has no {unknown[0]}; it has {', '.join(names)}")
    return family, {name: value for name, value in values.items() if value is not None}


def refuse_given(settings: dict[str, Any], command: str, keys: tuple[str, ...], reason: str) -> None:
    """Refuse any of these keys or sections that was overridden, or that a config file has changed."""
    for override in HydraConfig.get().overrides.task:
        if (name := override.partition("=")[0].lstrip("+")).partition(".")[0] in keys:
            raise InputError(f"{name} {reason}")
    defaults = _defaults(command)
    for key in keys:
        value, default = settings.get(key, defaults[key]), defaults[key]
        if isinstance(value, dict) and isinstance(default, dict):
            if changed := [name for name, item in value.items() if item != default.get(name)]:
                raise InputError(f"{key}.{changed[0]} {reason}")
        elif value != default:
            raise InputError(f"{key} {reason}")


def _defaults(command: str) -> dict[str, Any]:
    def read(name: str) -> Any:
        text = (resources.files("torchdpp.conf") / f"{name}.yaml").read_text(encoding="utf-8")
        return OmegaConf.to_container(OmegaConf.create(text))

    config: dict[str, Any] = read(command)
    chosen = [pair for entry in config["defaults"] if isinstance(entry, dict) for pair in entry.items()]
    return config | {group: read(f"{group}/{choice}") for group, choice in chosen if choice is not None}
