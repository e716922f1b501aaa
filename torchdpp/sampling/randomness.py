"""NumPy generators, from PyTorch's or from a key that can be replayed."""

import numpy as np
import torch

from torchdpp.errors import InputError


def numpy_generator(generator: torch.Generator | None) -> np.random.Generator:
    """A stream seeded by one draw from ``generator``, or from PyTorch's global one."""
    if generator is not None and not isinstance(generator, torch.Generator):
        raise InputError(f"generator must be a torch.Generator, not {type(generator).__name__}")
    device = "cpu" if generator is None else generator.device
    return np.random.default_rng(torch.randint(2**62, (2,), generator=generator, device=device).tolist())


def stream(*key: int) -> np.random.Generator:
    """The random stream with this key. A spawn key, unlike a list of seeds, tells (1, 0) from (1,)."""
    return np.random.default_rng(np.random.SeedSequence(key[0], spawn_key=key[1:]))
