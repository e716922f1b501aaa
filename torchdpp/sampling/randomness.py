"""Generators: NumPy's from PyTorch's or from a key that can be replayed, and PyTorch's from a seed."""

import numpy as np
import torch

from torchdpp.errors import InputError
from torchdpp.numerics.devices import CPU
from torchdpp.numerics.inputs import whole_number


def check_generator(generator: object) -> None:
    if generator is not None and not isinstance(generator, torch.Generator):
        raise InputError(f"generator must be a torch.Generator, not {type(generator).__name__}")


def numpy_generator(generator: torch.Generator | None) -> np.random.Generator:
    """A stream seeded by one draw from ``generator``, or from PyTorch's global one."""
    check_generator(generator)
    seeds = torch.randint(2**62, (2,), generator=generator, device=CPU if generator is None else generator.device)
    # The words that NumPy would cut the two numbers into, more slowly.
    return np.random.Generator(np.random.PCG64(np.array(seeds.tolist(), "<u8").view("<u4")))


def torch_generator(seed: int) -> torch.Generator:
    """A generator on the CPU, from a user's seed. PyTorch reads its lowest 32 bits."""
    return torch.Generator().manual_seed(whole_number(seed, "seed", minimum=0) % 2**63)


def stream(*key: int) -> np.random.Generator:
    """The random stream with this key. A spawn key, unlike a list of seeds, tells (1, 0) from (1,)."""
    return np.random.default_rng(np.random.SeedSequence(key[0], spawn_key=key[1:]))
