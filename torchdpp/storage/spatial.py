"""Stationary models as a family's name and its parameters' values, which no change of raw parameters can spoil."""

import math
from pathlib import Path
from typing import Any, cast

import torch

from torchdpp.errors import InputError
from torchdpp.measures.trend import TrendMeasure
from torchdpp.spatial import StationaryDPP
from torchdpp.spatial.families import FAMILIES, name_of
from torchdpp.spatial.trend import TrendDPP
from torchdpp.storage.entries import Given
from torchdpp.storage.measures import build_measure
from torchdpp.windows import as_window, plain_window


def describe_stationary(model: StationaryDPP) -> dict[str, Any]:
    values, name = model.parameter_values(), name_of(type(model))
    if odd := [key for key, value in values.items() if not math.isfinite(value)]:
        raise InputError(f"the model's {odd[0]} is {values[odd[0]]}, so it could not be loaded again")
    # This refuses a value that has underflowed to zero.
    model.with_parameters(**values)
    custom = {"type": "custom", "name": type(model).__name__}
    return {
        "family": {"type": name} if name else custom | {"fingerprint": _fingerprint(model)},
        "dim": model.dim,
        "parameters": values,
        "frozen": [key for key, value in model.named_parameters() if not value.requires_grad],
        "window": None if model.window is None else plain_window(as_window(model.window)),
        "likelihood": model.likelihood,
    }


def build_stationary(entry: dict[str, Any], given: Given, file: Path) -> StationaryDPP:
    if given.kernel is not None or given.log_quality is not None:
        raise InputError(f"{file} holds a stationary model; leave out kernel= and log_quality=")
    description, values = entry["family"], entry["parameters"]
    if description["type"] == "custom":
        model = _own_model(entry, given.family, file)
    elif description["type"] not in FAMILIES:
        raise InputError(f"{file} holds a family that this torchdpp does not know; upgrade torchdpp")
    elif given.family not in (None, family := FAMILIES[description["type"]]):
        raise InputError(f"{file} holds a {family.__name__}; leave out family=")
    else:
        model = family(dim=entry["dim"], **values)
    model.window = None if entry["window"] is None else as_window(entry["window"])
    model.likelihood = entry.get("likelihood", "periodic")
    for name, value in model.named_parameters():
        value.requires_grad_(name not in entry["frozen"])
    return model


def describe_trend(model: TrendDPP) -> dict[str, Any]:
    """The stationary model at the peak, and the trend. The type is its own, so that no reader drops the trend."""
    coefficients = {name: value.item() for name, value in model.trend.coefficients.items()}
    if odd := [name for name, value in coefficients.items() if not math.isfinite(value)]:
        raise InputError(f"the model's {odd[0]} is {coefficients[odd[0]]}, so it could not be loaded again")
    frozen = [name for name, value in model.trend.coefficients.items() if value.is_leaf and not value.requires_grad]
    trend = {"measure": model.trend.description(), "coefficients": coefficients, "frozen": frozen}
    return describe_stationary(model.base) | {"trend": trend}


def build_trend(entry: dict[str, Any], given: Given, file: Path) -> TrendDPP:
    base, saved = build_stationary(entry, given, file), entry["trend"]
    trend = cast(TrendMeasure, build_measure(saved["measure"], {}, None, given.covariates, file))
    trend.log_mass.requires_grad_(False)
    for name, raw in trend.coefficients.items():
        raw.requires_grad_(name not in saved["frozen"]).detach().fill_(saved["coefficients"][name])
    return TrendDPP(base, trend)


def _own_model(entry: dict[str, Any], family: Any, file: Path) -> StationaryDPP:
    name = entry["family"]["name"]
    if not (isinstance(family, type) and issubclass(family, StationaryDPP)):
        raise InputError(
            f"{file} holds a family that it cannot describe ({name!r}); call td.load(path, family=...) with that class"
        )
    other = f"{family.__name__} is not the family in {file} ({name!r})"
    if {"intensity", "alpha", *family.shape_names} != entry["parameters"].keys():
        raise InputError(f"{other}, whose parameters are {', '.join(entry['parameters'])}")
    try:
        model = family(dim=entry["dim"], **entry["parameters"])
    except InputError as error:
        raise InputError(f"{other}: {error}") from error
    pairs = zip(_fingerprint(model), entry["family"]["fingerprint"], strict=True)
    if not all(math.isclose(found, saved, rel_tol=1e-6) for found, saved in pairs):
        raise InputError(f"{other}: its spectral density differs")
    return model


@torch.no_grad()
def _fingerprint(model: StationaryDPP) -> list[float]:
    """Numbers that change with the spectral density, since the file cannot hold its code."""
    return [model.alpha_max.item(), model.repulsiveness().item()]
