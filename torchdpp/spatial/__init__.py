"""Stationary spatial DPPs: models, simulation, fitting and checking, after Lavancier, Møller and Rubak."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchdpp.spatial.base import StationaryDPP
    from torchdpp.spatial.convolution import periodic_error_bound
    from torchdpp.spatial.envelopes import Envelope, envelope
    from torchdpp.spatial.families import CauchyDPP, CircularDPP, GaussianDPP, MaternDPP
    from torchdpp.spatial.families_spectral import BesselDPP, GeneralizedGammaDPP, PowerExponentialDPP
    from torchdpp.spatial.fitting import rank_families
    from torchdpp.spatial.result import SpatialFit
    from torchdpp.spatial.summaries import f_function, g_function, j_function, k_function, l_function, pair_correlation

_HOMES = {
    "BesselDPP": "families_spectral",
    "CauchyDPP": "families",
    "CircularDPP": "families",
    "Envelope": "envelopes",
    "GaussianDPP": "families",
    "GeneralizedGammaDPP": "families_spectral",
    "MaternDPP": "families",
    "PowerExponentialDPP": "families_spectral",
    "SpatialFit": "result",
    "StationaryDPP": "base",
    "envelope": "envelopes",
    "f_function": "summaries",
    "g_function": "summaries",
    "j_function": "summaries",
    "k_function": "summaries",
    "l_function": "summaries",
    "pair_correlation": "summaries",
    "periodic_error_bound": "convolution",
    "rank_families": "fitting",
}

__all__ = [
    "BesselDPP",
    "CauchyDPP",
    "CircularDPP",
    "Envelope",
    "GaussianDPP",
    "GeneralizedGammaDPP",
    "MaternDPP",
    "PowerExponentialDPP",
    "SpatialFit",
    "StationaryDPP",
    "envelope",
    "f_function",
    "g_function",
    "j_function",
    "k_function",
    "l_function",
    "pair_correlation",
    "periodic_error_bound",
    "rank_families",
]


def _load(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


# Hidden from type checkers, which would otherwise accept any misspelled name.
if not TYPE_CHECKING:
    __getattr__ = _load


def __dir__() -> list[str]:
    return list(__all__)
