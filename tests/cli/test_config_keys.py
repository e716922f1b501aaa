"""The released config groups, keys and defaults stay. Run this file to add new ones to the list."""

import json
from importlib import resources
from pathlib import Path

from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

PINNED = Path(__file__).with_name("config_keys.txt")


def leaves(section, prefix=""):
    for key, value in section.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}={json.dumps(value)}"


def surface():
    """A line for each group of a command, with its default option, and for each key of a command or an option."""
    root = Path(str(resources.files("torchdpp.conf")))
    with initialize_config_module("torchdpp.conf", version_base="1.3"):
        for path in root.rglob("*.yaml"):
            name = path.relative_to(root).with_suffix("").as_posix()
            config = OmegaConf.to_container(compose(name, return_hydra_config=True))
            choices = config.pop("hydra")["runtime"]["choices"]
            yield from (f"{name}: group {line}" for line in leaves(choices) if not line.startswith("hydra/"))
            yield from (f"{name}: {line}" for line in leaves(config))


def test_no_released_group_key_or_default_has_changed():
    assert not set(PINNED.read_text(encoding="utf-8").splitlines()) - set(surface())


if __name__ == "__main__":
    lines = {*PINNED.read_text(encoding="utf-8").splitlines(), *surface()}
    PINNED.write_text("".join(f"{line}\n" for line in sorted(lines)), encoding="utf-8")
