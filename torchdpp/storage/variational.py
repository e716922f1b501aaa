"""Models with a kernel, a measure and a solver, as descriptions of those three."""

import copy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchdpp.errors import InputError
from torchdpp.kernels.structure import check_kernel
from torchdpp.storage.entries import Given, state_under
from torchdpp.storage.kernels import build_kernel, describe_kernel, misread_priors
from torchdpp.storage.measures import build_measure, describe_measure
from torchdpp.variational.model import VariationalDPP
from torchdpp.variational.solvers import Solver


def describe_variational(model: VariationalDPP) -> dict[str, Any]:
    try:
        model.measure.check_values()
    except InputError as error:
        raise InputError(f"the model could not be loaded again: {error}") from error
    return {
        "kernel": describe_kernel(model.kernel),
        "measure": describe_measure(model.measure),
        "inducing": model.inducing.description(),
    } | ({"penalty": model.penalty} if model.penalty else {})


def losses(model: VariationalDPP) -> Iterator[str]:
    """What the file cannot hold of a model that it otherwise describes, and that further training would miss."""
    for name in misread_priors(model.kernel):
        yield (
            f"the kernel's {name} is on a function of the parameter, and will be loaded as a prior on the parameter "
            "itself unless you call td.load(path, kernel=...)"
        )
    if set(model.kernel.parameters()) & set(model.measure.parameters()):
        yield (
            "the weights that the kernel shares with the quality network will be loaded as two sets unless you call "
            "td.load(path, kernel=..., log_quality=...)"
        )


def build_variational(cls: type[VariationalDPP], entry: dict[str, Any], given: Given, file: Path) -> VariationalDPP:
    if given.like is not None:
        apart = given.like.measure._stored_apart()
        network = apart["log_quality"] if isinstance(apart.get("log_quality"), nn.Module) else None
        given = Given(given.like.kernel, network, apart.get("covariates"))
    state, covariates = entry["state_dict"], given.covariates
    kernel, log_quality = _copies(given.kernel, given.log_quality, state)
    is_given = log_quality is not None or isinstance(covariates, nn.Module)
    covariates = copy.deepcopy(covariates) if isinstance(covariates, nn.Module) else covariates
    measure = build_measure(entry["measure"], state_under(state, "measure."), log_quality, covariates, file)
    custom = entry["kernel"]["type"] == "custom"
    if kernel is not None:
        check_kernel(kernel, measure.dim)
        kernel = kernel.to("cpu", torch.float64)
        if not custom and describe_kernel(kernel) != entry["kernel"]:
            raise InputError(f"{file} describes a different kernel from the one given; leave out kernel=")
    elif custom:
        raise InputError(
            f"{file} holds a kernel that it cannot describe ({entry['kernel']['name']!r}); "
            "build one like it and call td.load(path, kernel=...)"
        )
    solver = Solver.from_description(entry["inducing"], state_under(state, "inducing."))
    model = cls.from_parts(build_kernel(entry["kernel"]) if kernel is None else kernel, measure, solver)
    if kernel is None and not is_given:
        model.load_state_dict(state)
    elif cause := _load_or_explain(model, state):
        part = "network" if kernel is None else "kernel"
        raise InputError(f"the {part} given is not built like the one in {file}: {cause}")
    return model


def _copies(kernel: Any, network: Any, state: dict[str, torch.Tensor]) -> tuple[Any, Any]:
    """Copies of what the user gave. Weights that the two share stay shared, unless the file's differ."""
    if isinstance(kernel, nn.Module) and isinstance(network, nn.Module):
        saved = {value: state.get(name) for name, value in kernel.named_parameters("kernel")}
        pairs = [(saved.get(value), state.get(name)) for name, value in network.named_parameters("measure.log_quality")]
        if all(one is None or other is None or torch.equal(one, other) for one, other in pairs):
            return copy.deepcopy((kernel, network))
    return copy.deepcopy(kernel), copy.deepcopy(network)


def _load_or_explain(model: VariationalDPP, state: dict[str, torch.Tensor]) -> str | None:
    """Load the state, or say how the model differs from the one that was saved."""
    try:
        missing, unexpected = model.load_state_dict(state, strict=False)
    except RuntimeError:
        own = model.state_dict()
        name = next(name for name in own if name in state and own[name].shape != state[name].shape)
        return f"its {name} has shape {tuple(own[name].shape)}, and the file's has {tuple(state[name].shape)}"
    return f"the file has no {missing[0]}" if missing else f"it has no {unexpected[0]}" if unexpected else None
