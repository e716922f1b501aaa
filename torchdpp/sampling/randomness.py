"""From PyTorch's generators to the NumPy ones that compiled loops draw from."""

import numpy as np
import torch

from torchdpp.errors import InputError


def numpy_generator(generator: torch.Generator | None) -> np.random.Generator:
    """A stream seeded by one draw from ``generator``, or from PyTorch's global one."""
    if generator is not None and not isinstance(generator, torch.Generator):
        raise InputError(f"generator must be a torch.Generator, not {type(generator).__name__}")
    device = "cpu" if generator is None else generator.device
    return np.random.default_rng(torch.randint(2**62, (2,), generator=generator, device=device).tolist())
