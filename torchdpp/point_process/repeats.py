"""The one check that a pattern has no point twice."""

from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.numerics.inputs import repeated_rows


def require_distinct(points: Tensor, name: str, otherwise: str = "") -> None:
    """Refuse points (n, d) of which two are equal. ``name`` is the pattern's, and ``otherwise`` a further remedy."""
    for first, second in repeated_rows(points)[:1].tolist():
        raise InputError(
            f"rows {first} and {second} of {name} are the same point, and a DPP never repeats a point; remove one"
            f"{otherwise and f', or {otherwise}'}. If rounding made them equal, move each point at random within its "
            "cell instead, since dropping duplicates looks like repulsion"
        )
