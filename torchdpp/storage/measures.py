"""Measures as plain descriptions. Their numbers are in the model's ``state_dict``."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchdpp.errors import InputError
from torchdpp.measures.base import Measure
from torchdpp.measures.counting import CountingMeasure
from torchdpp.measures.gaussian import GaussianMeasure
from torchdpp.measures.uniform import UniformMeasure
from torchdpp.numerics.inputs import check_finite
from torchdpp.storage.networks import build_network, describe_network


def describe_measure(measure: Measure) -> dict[str, Any]:
    if type(measure) is UniformMeasure:
        return {"type": "uniform", "window": [list(pair) for pair in measure.window.bounds]}
    if type(measure) is GaussianMeasure:
        return {"type": "gaussian"}
    if type(measure) is CountingMeasure:
        description = {"type": "counting", "learned": isinstance(measure.features, nn.Parameter)}
        ids = {} if measure.ids is None else {"ids": measure.ids.as_json}
        quality = {} if measure.log_quality is None else {"quality": _describe_quality(measure.log_quality)}
        return description | ids | quality
    raise InputError(f"a {type(measure).__name__} cannot be saved; keep the model's state_dict() instead")


def check_loadable(measure: Measure) -> None:
    """Refuse values that training can reach, but that :func:`build_measure` would not take."""
    try:
        if isinstance(measure, GaussianMeasure):
            check_finite(measure.loc, "loc")
        if isinstance(measure, CountingMeasure):
            check_finite(measure.features, "features")
            if isinstance(measure.log_quality, torch.Tensor):
                measure.log_weights()
    except InputError as error:
        raise InputError(f"the model could not be loaded again: {error}") from error


def build_measure(description: dict[str, Any], state: dict[str, torch.Tensor], network: Any, file: Path) -> Measure:
    """The measure, with its parameters yet to be loaded. ``network`` is a copy of the user's quality network."""
    log_quality = _build_quality(description, state, network, file)
    match description["type"]:
        case "uniform":
            return UniformMeasure(description["window"])
        case "gaussian":
            return GaussianMeasure(state["measure.loc"], 1.0)
        case "counting":
            features = state["measure.features"].double()
            return CountingMeasure(
                nn.Parameter(features) if description["learned"] else features,
                log_quality=log_quality,
                ids=json.loads(description["ids"]) if "ids" in description else None,
            )
    raise KeyError(description["type"])


def _describe_quality(log_quality: Any) -> dict[str, Any]:
    if isinstance(log_quality, nn.Module):
        return describe_network(log_quality) or {"type": "custom", "name": type(log_quality).__name__}
    return {"type": "learned" if isinstance(log_quality, nn.Parameter) else "fixed"}


def _build_quality(measure: dict[str, Any], state: dict[str, torch.Tensor], given: Any, file: Path) -> Any:
    description = measure.get("quality", {"type": None})
    if description["type"] == "custom":
        if not isinstance(given, nn.Module):
            raise InputError(
                f"{file} holds a quality network that it cannot describe ({description['name']!r}); "
                "build one like it and call td.load(path, log_quality=...)"
            )
        return given.to("cpu")
    if given is not None:
        if not (isinstance(given, nn.Module) and describe_network(given) == description):
            raise InputError(f"{file} does not hold a quality network like the one given; leave out log_quality=")
        return given.to("cpu")
    if description["type"] in ("learned", "fixed"):
        values = state["measure.log_quality"].double()
        return nn.Parameter(values) if description["type"] == "learned" else values
    return None if description["type"] is None else build_network(description)
