"""Models as a description and a ``state_dict``."""

import copy
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from gpytorch.kernels import Kernel

from torchdpp.errors import InputError
from torchdpp.kernels.structure import check_kernel
from torchdpp.measures.base import Measure
from torchdpp.measures.counting import CountingMeasure
from torchdpp.measures.gaussian import GaussianMeasure
from torchdpp.measures.uniform import UniformMeasure
from torchdpp.storage.files import as_path, read_archive, reading, write_archive
from torchdpp.storage.kernels import build_kernel, describe_kernel
from torchdpp.variational.free import FreePoints
from torchdpp.variational.grid import ProductGrid
from torchdpp.variational.model import VariationalDPP


def save(model: VariationalDPP | Mapping[str, VariationalDPP], path: str | os.PathLike[str]) -> None:
    """Write a model, or a mapping from group names to models, replacing ``path`` atomically.

    The file holds plain data only, and ``torch.load(path, weights_only=True)`` reads it.
    """
    models: Mapping[Any, Any] = model if isinstance(model, Mapping) else {None: model}
    if not models or (isinstance(model, Mapping) and not all(isinstance(name, str) for name in model)):
        raise InputError("a mapping to save must have at least one model, and text for names")
    write_archive(as_path(path), {"models": [pack(member, name) for name, member in models.items()]})


def load(path: str | os.PathLike[str], *, kernel: Kernel | None = None, group: str | None = None) -> VariationalDPP:
    """Read a saved model or a fit's checkpoint, onto the CPU. Nothing that the file names is imported or called.

    Args:
        path: The file.
        kernel: For a kernel that the file cannot describe, such as a class of your own: one built like it.
            The model gets a copy with the saved parameters.
        group: Which model to read from a file with several.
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
        return unpack(entries[group], kernel, file)


def pack(model: VariationalDPP, group: str | None = None) -> dict[str, Any]:
    if type(model) is not VariationalDPP:
        raise InputError(f"only a VariationalDPP can be saved, not a {type(model).__name__}")
    kind = "grid" if isinstance(model.inducing, ProductGrid) else "free"
    return {
        "group": None if group is None else str(group),
        "type": "variational",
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


def unpack(entry: dict[str, Any], kernel: Kernel | None, file: Path) -> VariationalDPP:
    state = entry["state_dict"]
    measure = _build_measure(entry["measure"], state)
    if entry["type"] != "variational":
        raise InputError(f"{file} holds a kind of model that this torchdpp does not know; upgrade torchdpp")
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
    try:
        model.load_state_dict(state)
    except RuntimeError as error:
        if kernel is None:
            raise
        cause = " ".join(str(error).split()[6:])
        raise InputError(f"the kernel given is not built like the one in {file}: {cause}") from error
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
        return {"type": "counting", "learned": isinstance(measure.features, torch.nn.Parameter)}
    raise InputError(f"a {type(measure).__name__} cannot be saved; keep the model's state_dict() instead")


def _build_measure(description: dict[str, Any], state: dict[str, torch.Tensor]) -> Measure:
    match description["type"]:
        case "uniform":
            return UniformMeasure(description["window"])
        case "gaussian":
            return GaussianMeasure(state["measure.loc"], 1.0)
        case "counting":
            features = state["measure.features"].double()
            return CountingMeasure(torch.nn.Parameter(features) if description["learned"] else features)
    raise KeyError(description["type"])


def _build_inducing(description: dict[str, Any], state: dict[str, torch.Tensor]) -> FreePoints | ProductGrid:
    match description["type"]:
        case "grid":
            return ProductGrid(float(description["tolerance"]), float(description["density"]), description["limit"])
        case "free":
            points = state["inducing.points"].double()
            return FreePoints(points, description["nodes"], int(description["level"]), bool(description["given"]))
    raise KeyError(description["type"])
