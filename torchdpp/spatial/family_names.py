"""The names under which saved files and configs know the built-in families."""

from torchdpp.spatial.base import StationaryDPP
from torchdpp.spatial.families import CauchyDPP, CircularDPP, GaussianDPP, MaternDPP
from torchdpp.spatial.families_spectral import BesselDPP, GeneralizedGammaDPP, PowerExponentialDPP

FAMILIES: dict[str, type[StationaryDPP]] = {
    "gaussian": GaussianDPP,
    "matern": MaternDPP,
    "cauchy": CauchyDPP,
    "circular": CircularDPP,
    "power_exponential": PowerExponentialDPP,
    "generalized_gamma": GeneralizedGammaDPP,
    "bessel": BesselDPP,
}


def name_of(family: type[StationaryDPP]) -> str | None:
    """None for any other class, a subclass of one of these included."""
    return next((name for name, known in FAMILIES.items() if known is family), None)
