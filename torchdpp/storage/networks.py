"""Plain networks as descriptions: linear layers and activations, in sequence."""

from typing import Any

import torch
from torch import nn

from torchdpp.numerics.compat import has_forward_hooks

# Each class, with the constructor arguments that it keeps as attributes.
_LAYERS: dict[str, tuple[type[nn.Module], tuple[str, ...]]] = {
    "dropout": (nn.Dropout, ("p",)),
    "elu": (nn.ELU, ("alpha",)),
    "gelu": (nn.GELU, ("approximate",)),
    "identity": (nn.Identity, ()),
    "leaky_relu": (nn.LeakyReLU, ("negative_slope",)),
    "relu": (nn.ReLU, ()),
    "sigmoid": (nn.Sigmoid, ()),
    "silu": (nn.SiLU, ()),
    "softplus": (nn.Softplus, ("beta", "threshold")),
    "tanh": (nn.Tanh, ()),
}


def describe_network(network: nn.Module) -> dict[str, Any] | None:
    """A description from which `build_network` makes the same network, or None if there is none."""
    description = _describe(network)
    # Named layers, shared weights and added buffers show as a different state.
    return description if description and layout(build_network(description)) == layout(network) else None


def build_network(description: dict[str, Any]) -> nn.Module:
    """A float64 network of the described structure, with its weights yet to be loaded."""
    if description["type"] == "sequential":
        return nn.Sequential(*map(build_network, description["layers"]))
    if description["type"] == "linear":
        # Drawing weights would advance the global generator.
        layer = nn.utils.skip_init(nn.Linear, *description["shape"], description["bias"], dtype=torch.float64)
        for parameter in layer.parameters():
            nn.init.zeros_(parameter)
        return layer
    cls, arguments = _LAYERS[description["type"]]
    return cls(**{key: description[key] for key in arguments})


def layout(module: nn.Module) -> tuple[Any, ...]:
    return {name: value.shape for name, value in module.state_dict().items()}, len(list(module.parameters()))


def _describe(network: nn.Module) -> dict[str, Any] | None:
    if has_forward_hooks(network):
        return None
    if type(network) is nn.Sequential:
        layers = [_describe(layer) for layer in network]
        return {"type": "sequential", "layers": layers} if all(layers) else None
    if type(network) is nn.Linear:
        shape = [int(network.in_features), int(network.out_features)]
        return {"type": "linear", "shape": shape, "bias": network.bias is not None}
    for name, (cls, arguments) in _LAYERS.items():
        if type(network) is cls:
            values = {key: getattr(network, key) for key in arguments}
            return {"type": name} | {
                key: item if isinstance(item, str) else float(item) for key, item in values.items()
            }
    return None
