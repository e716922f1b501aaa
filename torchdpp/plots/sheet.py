"""The sheet of a report: a block of panels for each fit, under its headline."""

from collections.abc import Sequence

from matplotlib.figure import Figure, SubFigure

from torchdpp.plots.text import plain, shortened

_MOST_FITS = 12


def rows_for(lines: Sequence[int]) -> tuple[Figure, list[SubFigure]]:
    """A figure with a block for each of the first fits, which have these many lines of panels."""
    heights = [0.4 + 4.0 * count for count in lines[:_MOST_FITS]]
    figure = Figure(figsize=(13, sum(heights)), dpi=110, layout="constrained")
    if len(heights) < len(lines):
        figure.suptitle(f"The first {len(heights)} of {len(lines)} fits")
    return figure, list(figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0])


def headline(row: SubFigure, title: str | None, parts: Sequence[str]) -> None:
    row.suptitle(("" if title is None else f"{shortened(title)}: ") + ", ".join(parts), fontweight="bold", **plain())
