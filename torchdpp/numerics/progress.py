"""A progress bar for work that turns out to be long, and slices of a compiled loop, between which Ctrl-C is seen."""

import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Self

# Work that ends sooner shows no bar.
_QUIET_SECONDS = 2.0
_SLICE_SECONDS, _FEW_OPERATIONS = 0.1, 3e8
_outermost: ContextVar["Progress | None"] = ContextVar("progress", default=None)


class Progress:
    """A bar on stderr, from two seconds on. It is erased at the end, and never written to a file or a pipe.

    Until it appears it costs a reading of the clock. Where one long job calls another, the outer one has the bar.

    Args:
        description: What is being done, such as ``"Simulating"``.
        total: How much there is to do, if that is known.
        unit: What ``total`` counts, in the plural.
        shown: True shows it off a terminal too, and False never does.

    Examples:
        >>> from torchdpp.numerics.progress import Progress
        >>> with Progress("Simulating", 100, "steps") as progress:
        ...     sum(stop - start for start, stop in progress.slices(100))
        100
    """

    def __init__(self, description: str, total: float | None, unit: str, shown: bool | None = None) -> None:
        self._description, self._total, self._unit, self._shown = description, total, unit, shown
        self._done: float = 0
        self._bar: Any = None

    def __enter__(self) -> Self:
        self._owner = _outermost.get() or self
        self._token, self._began = _outermost.set(self._owner), time.monotonic()
        return self

    def __exit__(self, *exception: object) -> None:
        _outermost.reset(self._token)
        if self._bar is not None:
            self._bar.close()

    def advance(self, amount: float = 1) -> None:
        """Count this much more as done."""
        self._done += amount
        self._owner._show()

    def slices(self, count: int, first: int = 1) -> Iterator[tuple[int, int]]:
        """Cut ``range(count)`` into (start, stop) pairs that take about 0.1 s each, and count each as done.

        Their lengths begin at ``first`` and follow the clock, so no result may depend on where the cuts fall.
        """
        start, length = 0, max(first, 1)
        while start < count:
            stop, began = min(start + length, count), time.monotonic()
            yield start, stop
            self.advance(stop - start)
            growth = _SLICE_SECONDS / max(time.monotonic() - began, _SLICE_SECONDS / 4)
            start, length = stop, max(int(length * growth), 1)

    def _show(self) -> None:
        if self._bar is not None:
            self._bar.update(self._done - self._bar.n)
        elif self._shown is not False and time.monotonic() - self._began >= _QUIET_SECONDS:
            from tqdm.auto import tqdm

            self._bar = tqdm(
                desc=self._description,
                total=self._total,
                initial=self._done,
                unit=f" {self._unit}",
                unit_scale=self._total is not None and self._total >= 10_000,
                disable=None if self._shown is None else False,
                leave=False,
                # An inner job advances it by nothing, which must still move its clock.
                miniters=0,
            )


def run_in_slices(
    loop: Callable[[int, int], object], count: int, operations: float, description: str, unit: str
) -> None:
    """Call ``loop(start, stop)`` over ``range(count)``: at once if it takes few operations, and otherwise in slices."""
    if operations < _FEW_OPERATIONS:
        loop(0, count)
        return
    with Progress(description, count, unit) as progress:
        for start, stop in progress.slices(count):
            loop(start, stop)
