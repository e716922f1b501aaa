"""Numbers and tables as the terminal shows them."""

import math
from collections.abc import Sequence
from typing import Any


def aligned(rows: Sequence[Sequence[str]], group: str | None = None) -> list[str]:
    """The rows as indented lines with their cells in columns, under the group's name if there is one."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["".join(f"  {cell:{width}}" for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    return lines if group is None else [f"Group {group}", *lines]


def status_text(entry: dict[str, Any]) -> str:
    """Of a fit's entry in ``result.json``."""
    return f"{'' if entry['converged'] else 'NOT CONVERGED: '}{entry['message']}"


def interval_text(pair: dict[str, float]) -> str:
    """Rounded outward, so that what is printed still holds the value."""
    lower, upper = (
        rounding(value * 1000) / 1000 if math.isfinite(value) else value
        for rounding, value in ((math.floor, pair["lower"]), (math.ceil, pair["upper"]))
    )
    return f"[{lower:.3f}, {upper:.3f}]"


def numbers_text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(numbers_text, value))}]"
    # Map coordinates need their decimals.
    return f"{value:.2f}" if 1e4 < abs(value) < 1e9 else f"{value:.6g}"
