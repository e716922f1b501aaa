"""Words for pictures and tables: users' labels as they typed them, and counts."""

from functools import cache
from typing import Any

from matplotlib import font_manager

# Matplotlib's own font has no Chinese, Japanese or Korean; these are the usual systems' fonts that do.
_FALLBACKS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Arial Unicode MS", "Microsoft YaHei", "Malgun Gothic")


def plain() -> dict[str, Any]:
    """Text properties under which ``$`` and ``_`` are not mathematics."""
    return {"parse_math": False, "usetex": False, "fontfamily": ["sans-serif", *_installed()]}


def shortened(text: str, most: int = 40) -> str:
    text = " ".join(text.split())
    return text if len(text) <= most else text[: most - 1] + "…"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


@cache
def _installed() -> list[str]:
    names = {font.name for font in font_manager.fontManager.ttflist}
    return [name for name in _FALLBACKS if name in names]
