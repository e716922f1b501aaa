"""Plain words for a key, a group or an option that Hydra cannot find."""

import re
from collections.abc import Collection, Iterable, Iterator
from difflib import get_close_matches
from importlib import resources
from typing import Any

from omegaconf import OmegaConf

# The commands share the folders of their groups, but each has no use for some options.
_OF_BASKETS = ("kernel/embedding", "kernel/low_rank", "kernel/nonsymmetric")
_NOT_FOR = {
    "fit": ("data/features", "kernel/cosine", "kernel/linear"),
    "posterior": ("data/features", "kernel/cosine", "kernel/linear", *_OF_BASKETS, "process/all"),
    "sample": ("data/points", "data/subsets", *_OF_BASKETS, "process/all"),
    "select": ("data/points", "data/subsets", *_OF_BASKETS),
}
_OPEN_GROUPS = {"trainer": "Lightning's Trainer", "kernel": "the kernel's class"}


def options_of(command: str) -> dict[str, list[str]]:
    """The command's groups, with the options that it can use."""
    groups = [group for entry in config_file(command)["defaults"] if isinstance(entry, dict) for group in entry]
    return {
        group: sorted(
            option
            for file in (resources.files("torchdpp.conf") / group).iterdir()
            if (option := file.name.removesuffix(".yaml")) != file.name and f"{group}/{option}" not in _NOT_FOR[command]
        )
        for group in groups
    }


def explained(message: str, command: str) -> str | None:
    """Hydra's message in other words, if it is about a name that does not exist, or a stray comma."""
    if match := re.match(r"Ambiguous value for argument '([^=]+)=(.*)'", message):
        key, values = match.groups()
        return f"{key} has several values; add --multirun for a run with each, or write a list as '{key}=[{values}]'"
    if match := re.match(r"Could not override '([^']+)'\.\s+(?:To append to your config|No match in the def)", message):
        return _unknown_key(match[1], command)
    match = re.search(r"Could not find '(\w+)/([^']*)'", message)
    if match and (options := options_of(command).get(match[1])):
        group, option = match.groups()
        guess = _guess(f"{group}={name}" for name in get_close_matches(option, options, 1))
        return f"there is no {group}={option}{guess or '.'} The options are {', '.join(options)}"
    return None


def _unknown_key(key: str, command: str) -> str:
    keys = _keys_of(command)
    if keys.get(key):
        return f"{key} needs {' or '.join(keys[key])}"
    if key in keys:
        # A config from before the key existed lacks it.
        return f"this config has no {key}; add it as +{key}=..."
    cause, rest = f"torchdpp {command} has no key {key}", f"torchdpp {command} --help lists its keys"
    # A name in the wrong section is a surer guess than a like spelling, and so is another command's key.
    guesses = [name for name in keys if name.rpartition(".")[2] == key.rpartition(".")[2]]
    if key == "k" and "size" in keys:
        # Its name in Python.
        guesses = ["size"]
    if not guesses and (others := [other for other in _NOT_FOR if key in _keys_of(other)]):
        if key == "model":
            rest = f"{command} starts from data, given as data.path=FILE"
        return f"{cause}, which belongs to {' and '.join(others)}; {rest}"
    if (group := key.partition(".")[0]) in _OPEN_GROUPS and group in keys:
        rest = f"+{key}=... would pass it to {_OPEN_GROUPS[group]}"
    return f"{cause}{_guess(guesses or _alike(key, keys)) or ';'} {rest}"


def _alike(key: str, keys: Collection[str]) -> list[str]:
    """The nearest key. Within a section only the last names count, or any two would look alike."""
    section, dot, name = key.rpartition(".")
    if siblings := [other.rpartition(".")[2] for other in keys if other.rpartition(".")[0] == section]:
        return [section + dot + match for match in get_close_matches(name, siblings, 1, 0.7)]
    return get_close_matches(key, keys, 1, 0.8)


def _guess(names: Iterable[str]) -> str:
    text = " or ".join(names)
    return text and f"; did you mean {text}?"


def _keys_of(command: str) -> dict[str, list[str]]:
    """Each key and group, with the options that bring it; none if the command always has it."""
    groups = options_of(command)
    keys: dict[str, list[str]] = {}
    for group, options in groups.items():
        for option in options:
            config = config_file(f"{group}/{option}")
            # An option that sets other groups' keys as well spells out its own group.
            for key in _paths(config if group in config else {group: config}):
                keys.setdefault(key, []).append(f"{group}={option}")
    own = {key: value for key, value in config_file(command).items() if key not in ("defaults", "hydra")}
    return keys | {key: [] for key in (*groups, *_paths(own))}


def _paths(section: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in section.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _paths(value, f"{prefix}{key}.")


def config_file(name: str) -> Any:
    """A shipped config, such as "fit" or "kernel/gaussian", as it is written."""
    text = (resources.files("torchdpp.conf") / f"{name}.yaml").read_text(encoding="utf-8")
    return OmegaConf.to_container(OmegaConf.create(text))
