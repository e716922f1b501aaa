"""Measures as plain descriptions. Their numbers are in the model's ``state_dict``."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchdpp.errors import InputError
from torchdpp.measures import Measure
from torchdpp.storage.networks import build_network, describe_network


def describe_measure(measure: Measure) -> dict[str, Any]:
    quality, trend = map(measure._stored_apart().get, ("log_quality", "covariates"))
    description = measure.description() | ({} if quality is None else {"quality": _describe_quality(quality)})
    return description | ({"trend_network": _describe_quality(trend)} if isinstance(trend, nn.Module) else {})


def build_measure(
    description: dict[str, Any], state: dict[str, torch.Tensor], network: Any, covariates: Any, file: Path
) -> Measure:
    """The measure, with its own ``state`` yet to be loaded. The user's quality network and covariates are copies."""
    description = dict(description)
    if (quality := _build_quality(description, state, network, file)) is not None:
        description["quality"] = quality
    if "trend_network" in description:
        covariates = _network(description.pop("trend_network"), covariates, file, "trend's", "covariates")
    elif isinstance(covariates, nn.Module) or (covariates and "covariates" not in description):
        raise InputError(f"{file} does not hold a trend like the one given; leave out covariates=")
    return Measure.from_description(description | ({"given": covariates} if covariates is not None else {}), state)


def _describe_quality(log_quality: Any) -> dict[str, Any]:
    if isinstance(log_quality, nn.Module):
        return describe_network(log_quality) or {"type": "custom", "name": type(log_quality).__name__}
    return {"type": "learned" if isinstance(log_quality, nn.Parameter) else "fixed"}


def _build_quality(measure: dict[str, Any], state: dict[str, torch.Tensor], given: Any, file: Path) -> Any:
    description = measure.get("quality", {"type": None})
    if given is None and description["type"] in ("learned", "fixed"):
        values = state["log_quality"].double()
        return nn.Parameter(values) if description["type"] == "learned" else values
    return _network(description, given, file, "quality", "log_quality")


def _network(description: dict[str, Any], given: Any, file: Path, role: str, keyword: str) -> Any:
    if description["type"] == "custom":
        if not isinstance(given, nn.Module):
            raise InputError(
                f"{file} holds a {role} network that it cannot describe ({description['name']!r}); "
                f"build one like it and call td.load(path, {keyword}=...)"
            )
    elif given is None:
        return None if description["type"] is None else build_network(description)
    elif not (isinstance(given, nn.Module) and describe_network(given) == description):
        raise InputError(f"{file} does not hold a {role} network like the one given; leave out {keyword}=")
    return given.to("cpu")
