"""`save` and `load`. A file has an entry for each model, whose `type` says how it is read."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchdpp.aliases import ArrayLike, FilePath
from torchdpp.baskets.mixture import MixtureDPP
from torchdpp.baskets.nonsymmetric import NonsymmetricDPP
from torchdpp.errors import InputError
from torchdpp.measures import Measure
from torchdpp.numerics.devices import cpu_default
from torchdpp.numerics.quiet import warn_caller
from torchdpp.spatial import StationaryDPP
from torchdpp.spatial.trend import TrendDPP
from torchdpp.storage.baskets import build_nonsymmetric, describe_nonsymmetric
from torchdpp.storage.entries import Given, state_under
from torchdpp.storage.files import as_path, read_archive, reading, write_archive
from torchdpp.storage.spatial import build_stationary, build_trend, describe_stationary, describe_trend
from torchdpp.storage.variational import build_variational, describe_variational, losses
from torchdpp.variational.low_rank import LowRankDPP
from torchdpp.variational.model import VariationalDPP
from torchdpp.windows import as_window

Model = VariationalDPP | NonsymmetricDPP | MixtureDPP | StationaryDPP | TrendDPP


@cpu_default
def save(model: Model | Mapping[str, Model], path: FilePath) -> None:
    """Write a model, or several named ones, to a file that `td.load` reads.

    The file holds plain data and no code, so `torch.load(path, weights_only=True)` reads it too. An existing file is
    replaced only once the new one is whole. You get a warning if the file cannot hold something that further training
    would miss, such as weights that the kernel shares with the quality network.

    Args:
        model: A model, or a mapping from the names of groups to models.
        path: The file to write. Missing folders are created.

    Raises:
        InputError: The file cannot be written, the model's class cannot be saved, or the model could not be loaded
            again, for example because a parameter is NaN.

    Examples:
        >>> models = {"weak": td.spatial.GaussianDPP(100, 0.01), "strong": td.spatial.GaussianDPP(100, 0.05)}
        >>> td.save(models, "models.pt")
        >>> round(td.load("models.pt", group="strong").alpha.item(), 6)
        0.05
    """
    models: Mapping[Any, Any] = model if isinstance(model, Mapping) else {None: model}
    if not models or (isinstance(model, Mapping) and not all(isinstance(name, str) for name in model)):
        raise InputError("a mapping to save must have at least one model, and text for names")
    entries = [pack(member, name) for name, member in models.items()]
    write_archive(as_path(path), {"models": entries})
    for member in models.values():
        for loss in _losses(member):
            warn_caller(f"{loss}. The likelihood is kept either way")


@cpu_default
def load(
    path: FilePath,
    *,
    kernel: Kernel | None = None,
    group: str | None = None,
    log_quality: nn.Module | None = None,
    family: type[StationaryDPP] | None = None,
    covariates: Mapping[str, Callable[[Tensor], ArrayLike]] | nn.Module | None = None,
) -> Model:
    """Read a model from a file of `td.save`, or from a fit's checkpoint.

    A file holds no code, and nothing that it names is imported or called. So if the model has a part that you wrote
    yourself, you pass that part again. The error says which argument is needed.

    Args:
        path: The file.
        kernel: A kernel built like the saved one, if the file cannot describe it, as for a class of your own. The
            model gets a copy with the saved parameters.
        group: The name of the model to read. It is needed only if the file holds several.
        log_quality: A quality network built like the saved one, if the file cannot describe it. It is copied too.
        family: The class of a stationary family of your own.
        covariates: A trend's functions by name, or a network built like one that the file cannot describe.

    Returns:
        The model, on the CPU, with the class that it was saved with. Parameters that were frozen are frozen again.

    Raises:
        InputError: The file is missing, damaged or from a later release; `group` picks no model; or a part that you
            must pass is missing or differs from the saved one.

    Examples:
        >>> td.save(td.NonsymmetricDPP(["tea", "coffee", "milk"]), "shop.pt")
        >>> td.load("shop.pt").measure.ids
        ('tea', 'coffee', 'milk')
    """
    file = as_path(path)
    if not isinstance(group, str | None):
        raise InputError(f"group must be text, not {group!r}")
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
        model: Model = _unpack(entries[group], Given(kernel, log_quality, covariates, family), file)
        return model


def saved_dim(path: FilePath, group: str | None = None) -> int:
    """The dimension of a saved `VariationalDPP`, which a kernel of the user's own may need to be built."""
    contents = read_archive(file := as_path(path))
    with reading(file):
        entry = next((entry for entry in contents["models"] if entry["group"] == group), contents["models"][0])
        if "measure" not in entry:
            return int(entry.get("dim", 1))
        if "window" in entry["measure"]:
            return as_window(entry["measure"]["window"]).dim
        # The quality network may be the user's too, and has no part in this.
        measure = {key: value for key, value in entry["measure"].items() if key != "quality"}
        return Measure.from_description(measure, state_under(entry["state_dict"], "measure.")).dim


def pack(model: Any, group: str | None = None) -> dict[str, Any]:
    """A model's entry."""
    entry = {"group": None if group is None else str(group), **_describe(model)}
    if not _KINDS[entry["type"]].has_state:
        return entry
    state = model.state_dict()
    if odd := [name for name, value in state.items() if not isinstance(value, Tensor)]:
        raise InputError(f"the model's state must be tensors to be saved, and {odd[0]} is not")
    if odd := [name for name, value in model.named_parameters() if value.isnan().any()]:
        raise InputError(f"the model's {odd[0]} is not a number, so it could not be loaded again")
    # A shared parameter may be loaded as two, so each of its names is listed.
    frozen = [name for name, value in model.named_parameters(remove_duplicate=False) if not value.requires_grad]
    # A copy also cuts a view loose from its larger storage.
    return entry | {"frozen": frozen, "state_dict": {name: value.to("cpu", copy=True) for name, value in state.items()}}


def unpack_like(entry: dict[str, Any], model: Any, file: Path) -> Any:
    """The entry's model, with the parts that a file cannot hold taken from a model built like it."""
    return _unpack(entry, Given(like=model), file)


def _type_of(model: Any) -> str:
    for name, kind in _KINDS.items():
        # A subclass would be read back as its parent. But a stationary model's description names its family.
        if type(model) is kind.cls or (not kind.has_state and isinstance(model, kind.cls)):
            return name
    kinds = "a VariationalDPP or a StationaryDPP can be saved, or a NonsymmetricDPP or a MixtureDPP"
    raise InputError(f"only {kinds}, not a {type(model).__name__}")


def _describe(model: Any) -> dict[str, Any]:
    name = _type_of(model)
    return {"type": name, **_KINDS[name].describe(model)}


def _losses(model: Any) -> Iterable[str]:
    return _KINDS[_type_of(model)].losses(model)


def _unpack(entry: dict[str, Any], given: Given, file: Path) -> Any:
    if given.family is not None and "family" not in entry:
        raise InputError(f"{file} does not hold a stationary model; leave out family=")
    if (kind := _KINDS.get(entry["type"])) is None:
        raise InputError(f"{file} holds a kind of model that this torchdpp does not know; upgrade torchdpp")
    model = kind.build(entry, given, file)
    if "penalty" in entry:
        model.penalty = entry["penalty"]
    for name, value in model.named_parameters() if kind.has_state else ():
        if value.isnan().any():
            raise InputError(f"{file} is damaged: {name} is not a number")
        value.requires_grad_(name not in entry["frozen"])
    return model


def _describe_mixture(model: MixtureDPP) -> dict[str, Any]:
    return {"settings": {"components": list(map(_describe, model.components))}}


def _build_mixture(entry: dict[str, Any], given: Given, file: Path) -> MixtureDPP:
    components = []
    for index, part in enumerate(entry["settings"]["components"]):
        prefix = f"components.{index}."
        frozen = [name.removeprefix(prefix) for name in entry["frozen"] if name.startswith(prefix)]
        own = part | {"frozen": frozen, "state_dict": state_under(entry["state_dict"], prefix)}
        # What the user gives is for the components that the file cannot describe.
        needed = given.needed_by(part) if given.like is None else Given(like=given.like.components[index])
        components.append(_unpack(own, needed, file))
    given.require_needed(entry, file)
    model = MixtureDPP(components)
    model.load_state_dict(entry["state_dict"])
    return model


class _Kind(NamedTuple):
    """How one `type` of model is written and read.

    Attributes:
        has_state: Whether its numbers are stored as a `state_dict`. Otherwise they are in its description.
        losses: Sentences on what a file cannot hold of such a model.
    """

    cls: type
    describe: Callable[[Any], dict[str, Any]]
    build: Callable[[dict[str, Any], Given, Path], Any]
    losses: Callable[[Any], Iterable[str]] = lambda model: ()
    has_state: bool = True


_KINDS = {
    "variational": _Kind(VariationalDPP, describe_variational, partial(build_variational, VariationalDPP), losses),
    "low_rank": _Kind(LowRankDPP, describe_variational, partial(build_variational, LowRankDPP), losses),
    "nonsymmetric": _Kind(NonsymmetricDPP, describe_nonsymmetric, build_nonsymmetric),
    "mixture": _Kind(
        MixtureDPP, _describe_mixture, _build_mixture, lambda model: chain(*map(_losses, model.components))
    ),
    "trend": _Kind(TrendDPP, describe_trend, build_trend, has_state=False),
    "stationary": _Kind(StationaryDPP, describe_stationary, build_stationary, has_state=False),
}
