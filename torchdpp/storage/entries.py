"""What reading a model takes besides its entry in the file."""

from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from torchdpp.errors import InputError


class Given(NamedTuple):
    """The code that a file cannot hold: `td.load`'s arguments, or a model that is built `like` the saved one."""

    kernel: Any = None
    log_quality: Any = None
    covariates: Any = None
    family: Any = None
    like: Any = None

    def needed_by(self, entry: dict[str, Any]) -> "Given":
        """Only the kernel and the quality network, and only if the entry cannot describe them."""
        return Given(
            self.kernel if _lacks(entry, "kernel") else None, self.log_quality if _lacks(entry, "quality") else None
        )

    def require_needed(self, entry: dict[str, Any], file: Path) -> None:
        if self.like is None and any(own is not used for own, used in zip(self, self.needed_by(entry), strict=True)):
            raise InputError(f"{file} describes all of its model; leave out kernel=, log_quality= and covariates=")


def _lacks(description: dict[str, Any], role: str) -> bool:
    """Whether a model, or one of its components, has a kernel or a quality network that a file cannot describe."""
    if "kernel" not in description:
        return any(_lacks(part, role) for part in description["settings"].get("components", []))
    return bool((description | description["measure"]).get(role, {}).get("type") == "custom")


def state_under(state: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}
