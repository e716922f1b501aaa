"""Where the chains begin. This does not depend on the method, so that every method makes the same draws."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchdpp.errors import InputError
from torchdpp.mcmc.chain import Cursor, stream
from torchdpp.mcmc.proposal import Proposal
from torchdpp.mcmc.space import Space, shown
from torchdpp.mcmc.target import State, Target
from torchdpp.numerics.inputs import as_real

# Starts scatter by this much of a positive parameter's logarithm, or of the data's spread for a location.
_SCATTER = 0.5
_TRIES = 24


def first_cursors(target: Target, start: Any, chains: int, seed: int) -> list[Cursor]:
    """A first state and proposal for each chain. What ``start`` gives is kept as it is; the rest is scattered."""
    space = target.space
    own = space.read(target.model)
    given = _given(space, start, own, chains)
    centers = [own]
    if np.isnan(given).any():
        centers.insert(0, _from_data(target, own))
    spread = _spread(target)
    cursors = []
    for chain, fixed in enumerate(given):
        state = _first_state(target, centers, fixed, spread, stream(seed, chain, 0))
        proposal = Proposal(np.diag(_units(space, state.values, spread) / 2), state.position)
        cursors.append(Cursor(0, target.tightened(state), proposal))
    return cursors


def _given(space: Space, start: Any, own: np.ndarray, chains: int) -> np.ndarray:
    """The values (chains, d) that the user chose, and NaN for the others."""
    given = np.full((chains, space.dim), np.nan)
    if isinstance(start, Mapping):
        for name, value in start.items():
            if name not in space.slots:
                raise InputError(f"there is a start for {name!r}, but only {', '.join(space.slots)} have a prior")
            values, shape = as_real(value, f"the start of {name}").detach().cpu().numpy(), space.slots[name].shape
            if values.size != 1 and values.shape not in (shape, (chains, *shape)):
                raise InputError(
                    f"the start of {name} must have shape {shape}, or {(chains, *shape)} for one a chain, "
                    f"not {values.shape}"
                )
            given[:, space.parts[name]] = values.reshape(chains if values.shape == (chains, *shape) else 1, -1)
    elif isinstance(start, str) and start in ("data", "model"):
        given[:] = own if start == "model" else np.nan
    else:
        raise InputError(f"start must be 'data', 'model' or a mapping from names to values, not {start!r}")
    for values in given:
        for name, part in space.parts.items():
            if np.isnan(values[part]).any():
                continue
            what = f"the start of {name}, {shown(values[part])}, is outside its prior's support"
            if not space.inside(values)[part].all():
                ends = f"{shown(space.lower[part])} and {shown(space.upper[part])}"
                raise InputError(f"{what} or its own range; it must lie strictly between {ends}")
            if space.priors[name].log_density(values[part].tolist()) == -math.inf:
                raise InputError(f"{what}: the density there is zero")
    return given


def _from_data(target: Target, own: np.ndarray) -> np.ndarray:
    """The values that a fit would start from. Data too few to suggest any leave the model's own."""
    from torchdpp.training.start import started

    raws = [slot.raw for slot in target.space.slots.values()]
    if not any(map(len, target.realizations)):
        return own
    try:
        for raw in raws:
            raw.requires_grad_(True)
        with contextlib.suppress(InputError):
            own = target.space.read(started(target.model, target.realizations))
        return own
    finally:
        for raw in raws:
            raw.requires_grad_(False)


def _spread(target: Target) -> np.ndarray:
    """For each element, the data's spread if it is a location, and NaN otherwise."""
    spread, measure = np.full(target.space.dim, np.nan), target.model.measure
    if "loc" in target.space.parts and "loc" in measure.parameter_names:
        points = torch.cat(list(target.realizations))
        deviation = points.std(dim=0) if len(points) > 1 else measure.scale
        spread[target.space.parts["loc"]] = torch.where(deviation > 0, deviation, measure.scale).cpu().numpy()
    return spread


def _sizes(values: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(spread), np.where(values == 0, 1.0, np.abs(values)), spread)


def _units(space: Space, values: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The change of position that moves each value by about its own size; at most 1 in a logarithm."""
    _, log_slopes = space.values(space.position(values))
    units = _sizes(values, spread) / np.exp(log_slopes)
    return np.where(np.isinf(space.lower) & np.isinf(space.upper), units, np.minimum(units, 1.0))


def _within(space: Space, values: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The values, with those outside their interval moved a little way into it."""
    moved = values.copy()
    for index in np.flatnonzero(~space.inside(values)):
        lower, upper = space.lower[index], space.upper[index]
        end, inward = (lower, 1) if values[index] <= lower else (upper, -1)
        moved[index] = end + inward * 0.2 * min(upper - lower, float(_sizes(end, spread[index])))
    return moved


def _first_state(
    target: Target, centers: list[np.ndarray], fixed: np.ndarray, spread: np.ndarray, rng: np.random.Generator
) -> State:
    space, free = target.space, np.isnan(fixed)
    for center in centers:
        values = _within(space, np.where(free, center, fixed), spread)
        position, units = space.position(values), _units(space, values, spread)
        for attempt in range(_TRIES if free.any() else 1):
            # Ever nearer to the center, and then further, in case the center itself is impossible.
            reach = _SCATTER * (0.7**attempt if attempt < _TRIES // 3 else 1.2**attempt / 4)
            state = target.state(position + free * reach * units * rng.standard_normal(space.dim), {})
            # A state that is known only roughly would leave the first decisions open.
            if state.numerator[1] - state.numerator[0] < (1e-4 if free.any() else math.inf):
                return state
    state = target.state(position, {})
    if state.numerator[1] - state.numerator[0] < math.inf:
        return state
    cause = state.stuck or (
        "the prior's density is zero"
        if state.log_prior == -math.inf
        else "the likelihood is zero in float64, as when the lengthscale is too long for points this close"
    )
    raise InputError(f"the chains cannot start at {space.describe(values)}: {cause}; change start= or the priors")
