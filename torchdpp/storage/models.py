"""Models as a description and a ``state_dict``."""

import copy
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import nn

from torchdpp.errors import InputError
from torchdpp.kernels.structure import check_kernel
from torchdpp.measures.base import Measure
from torchdpp.measures.counting import CountingMeasure
from torchdpp.measures.gaussian import GaussianMeasure
from torchdpp.measures.uniform import UniformMeasure
from torchdpp.spatial.base import StationaryDPP
from torchdpp.storage.files import as_path, read_archive, reading, write_archive
from torchdpp.storage.kernels import build_kernel, describe_kernel
from torchdpp.storage.networks import build_network, describe_network
from torchdpp.storage.spatial import pack_stationary, unpack_stationary
from torchdpp.variational.exact import AllItems
from torchdpp.variational.free import FreePoints
from torchdpp.variational.grid import ProductGrid
from torchdpp.variational.low_rank import LowRankDPP
from torchdpp.variational.model import VariationalDPP
from torchdpp.variational.refinement import Inducing

Model = VariationalDPP | StationaryDPP


def save(model: Model | Mapping[str, Model], path: str | os.PathLike[str]) -> None:
    """Write a model, or a mapping from group names to models, replacing ``path`` atomically.

    The file holds plain data only, and ``torch.load(path, weights_only=True)`` reads it.
    """
    models: Mapping[Any, Any] = model if isinstance(model, Mapping) else {None: model}
    if not models or (isinstance(model, Mapping) and not all(isinstance(name, str) for name in model)):
        raise InputError("a mapping to save must have at least one model, and text for names")
    entries = [
        pack_stationary(member, None if name is None else str(name))
        if isinstance(member, StationaryDPP)
        else pack(member, name)
        for name, member in models.items()
    ]
    write_archive(as_path(path), {"models": entries})


def load(
    path: str | os.PathLike[str],
    *,
    kernel: Kernel | None = None,
    group: str | None = None,
    log_quality: nn.Module | None = None,
    family: type[StationaryDPP] | None = None,
) -> Model:
    """Read a saved model or a fit's checkpoint, onto the CPU. Nothing that the file names is imported or called.

    Args:
        path: The file.
        kernel: For a kernel that the file cannot describe, such as a class of your own: one built like it.
            The model gets a copy with the saved parameters.
        group: Which model to read from a file with several.
        log_quality: Likewise, for a quality network that the file cannot describe.
        family: For a stationary model of a family of your own: its class.
    """
    file = as_path(path)
    contents = read_archive(file)
    with reading(file):
        entries = {entry["group"]: entry for entry in contents["models"]}
        if group is None and len(entries) == 1:
            (group,) = entries
        if group not in entries:
            held = "one model, of no group" if None in entries else f"the groups {', '.join(map(repr, entries))}"
            raise InputError(
                f"{file} holds {held}; " + ("leave out group=" if None in entries else "pick one with group=")
            )
        if entries[group]["type"] == "stationary":
            if kernel is not None or log_quality is not None:
                raise InputError(f"{file} holds a stationary model; leave out kernel= and log_quality=")
            return unpack_stationary(entries[group], family, file)
        if family is not None:
            raise InputError(f"{file} does not hold a stationary model; leave out family=")
        return unpack(entries[group], kernel, file, log_quality)


def pack(model: VariationalDPP, group: str | None = None) -> dict[str, Any]:
    if type(model) not in (VariationalDPP, LowRankDPP):
        raise InputError(f"only a VariationalDPP or a StationaryDPP can be saved, not a {type(model).__name__}")
    kind = {ProductGrid: "grid", FreePoints: "free", AllItems: "exact"}[type(model.inducing)]
    return {
        "group": None if group is None else str(group),
        "type": "low_rank" if isinstance(model, LowRankDPP) else "variational",
        "kernel": describe_kernel(model.kernel),
        "measure": _describe_measure(model.measure),
        "inducing": {"type": kind, **model.inducing.settings()},
        "frozen": [name for name, value in model.named_parameters() if not value.requires_grad],
        "state_dict": copy_state(model),
    }


def copy_state(model: VariationalDPP) -> dict[str, torch.Tensor]:
    state = model.state_dict()
    if odd := [name for name, value in state.items() if not isinstance(value, torch.Tensor)]:
        raise InputError(f"the model's state must be tensors to be saved, and {odd[0]} is not")
    if odd := [name for name, value in model.named_parameters() if value.isnan().any()]:
        raise InputError(f"the model's {odd[0]} is not a number, so it could not be loaded again")
    # A copy also cuts a view loose from its larger storage.
    return {name: value.to("cpu", copy=True) for name, value in state.items()}


def unpack(entry: dict[str, Any], kernel: Kernel | None, file: Path, log_quality: Any = None) -> VariationalDPP:
    if entry["type"] not in ("variational", "low_rank"):
        raise InputError(f"{file} holds a kind of model that this torchdpp does not know; upgrade torchdpp")
    state = entry["state_dict"]
    measure = _build_measure(entry["measure"], state, _build_quality(entry["measure"], state, log_quality, file))
    custom = entry["kernel"]["type"] == "custom"
    if kernel is not None:
        check_kernel(kernel, measure.dim)
        kernel = copy.deepcopy(kernel).to("cpu", torch.float64)
        if not custom and describe_kernel(kernel) != entry["kernel"]:
            raise InputError(f"{file} describes a different kernel from the one given; leave out kernel=")
    elif custom:
        raise InputError(
            f"{file} holds a kernel that it cannot describe ({entry['kernel']['name']!r}); "
            "build one like it and call td.load(path, kernel=...)"
        )
    model = VariationalDPP(
        build_kernel(entry["kernel"]) if kernel is None else kernel,
        measure,
        _build_inducing(entry["inducing"], state),
    )
    if entry["type"] == "low_rank":
        # Its constructor would only draw rows to be thrown away.
        model.__class__ = LowRankDPP
    try:
        model.load_state_dict(state)
    except RuntimeError as error:
        if kernel is None and log_quality is None:
            raise
        given = "network" if kernel is None else "kernel"
        cause = " ".join(str(error).split()[6:])
        raise InputError(f"the {given} given is not built like the one in {file}: {cause}") from error
    for name, value in model.named_parameters():
        if value.isnan().any():
            raise InputError(f"{file} is damaged: {name} is not a number")
        value.requires_grad_(name not in entry["frozen"])
    return model


def _describe_measure(measure: Measure) -> dict[str, Any]:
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
        return copy.deepcopy(given).to("cpu")
    if given is not None and not (isinstance(given, nn.Module) and describe_network(given) == description):
        raise InputError(f"{file} does not hold a quality network like the one given; leave out log_quality=")
    if description["type"] in ("learned", "fixed"):
        values = state["measure.log_quality"].double()
        return nn.Parameter(values) if description["type"] == "learned" else values
    return None if description["type"] is None else build_network(description)


def _build_measure(description: dict[str, Any], state: dict[str, torch.Tensor], log_quality: Any) -> Measure:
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


def _build_inducing(description: dict[str, Any], state: dict[str, torch.Tensor]) -> Inducing:
    match description["type"]:
        case "grid":
            return ProductGrid(float(description["tolerance"]), float(description["density"]), description["limit"])
        case "free":
            points = state["inducing.points"].double()
            free = FreePoints(points, description["nodes"], int(description["level"]), bool(description["given"]))
            free.block_size = description.get("block_size")
            return free
        case "exact":
            return AllItems()
    raise KeyError(description["type"])
