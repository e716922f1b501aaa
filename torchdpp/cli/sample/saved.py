"""From the key ``model`` to a saved model. A file holds no code, so the config names the user's own classes again."""

from pathlib import Path
from typing import Any

from gpytorch.kernels import Kernel, ScaleKernel

from torchdpp.cli.config.kernels import build_kernel, build_similarity
from torchdpp.cli.config.settings import imported, names_class, notes_on_unread, refuse_changed, shipped, without
from torchdpp.cli.outputs import print_notes
from torchdpp.errors import InputError
from torchdpp.kernels.parameters import constrained_parameters
from torchdpp.sampling.randomness import torch_generator
from torchdpp.storage.files import read_archive, reading
from torchdpp.storage.models import load, saved_dim

_AS_IT_IS = "applies to a file of features; a saved model is sampled as it is"


def load_model(path: Path, group: str | None, settings: dict[str, Any]) -> Any:
    data, section, default = settings["data"], settings["kernel"], shipped("kernel/gaussian")
    parts = {key: settings.get(key) for key in ("measure", "inducing", "window")} | {"data.window": data.get("window")}
    for key, part in parts.items():
        if names_class(part):
            # The file finds a measure, a solver or a window by its kind, once its class is imported.
            imported(part, key)
            print_notes([] if key == "window" else notes_on_unread(part, key, ["_target_"]))
    contents = read_archive(path)
    refuse_changed(
        {"data": without(data, "window") if names_class(data.get("window")) else data}, "sample", ["data"], _AS_IT_IS
    )
    with reading(path):
        entry: Any = next((entry for entry in contents["models"] if group in (None, entry["group"])), {})
        state, own = (entry["state_dict"], entry["kernel"].get("name")) if "kernel" in entry else ({}, None)
    is_named = section.get("_target_", default["_target_"]) != default["_target_"] or section.get("name") == "embedding"
    if "kernel" not in entry or (not is_named and (own is None or section == default)):
        refuse_changed(settings, "sample", ["kernel"], _AS_IT_IS)
        if own is not None:
            raise InputError(f"{path} cannot describe its kernel, a {own}; repeat the fit's kernel._target_=...")
        return load(path, group=group)

    if "measure.features" in state:
        kernel, notes = build_similarity(
            without(section, "rank", "outputscale"), state["measure.features"], torch_generator(0)
        )
        # A fit of subsets gives most kernels a scale.
        if not kernel.state_dict(prefix="kernel.").keys() >= {name for name in state if name.startswith("kernel.")}:
            kernel = ScaleKernel(kernel).double()
    else:
        kernel, notes = build_kernel(section, saved_dim(path, group))
    print_notes(notes)
    if own not in (None, type(kernel).__name__):
        raise InputError(f"{path} was fitted with the kernel {own}, not {type(kernel).__name__}")
    model = load(path, kernel=kernel, group=group)
    _require_same_held_values(kernel, model.kernel, path)
    return model


def _require_same_held_values(given: Kernel, loaded: Any, path: Path) -> None:
    for one, other in zip(constrained_parameters(given), constrained_parameters(loaded), strict=True):
        if not one.raw.requires_grad and not one.value.allclose(other.value, rtol=1e-9, atol=0):
            raise InputError(f"{path} has another {one.name} than the config gives; a saved model is sampled as it is")
