"""Times, peak memory, and the machine's own rates."""

import contextlib
import gc
import io
import math
import re
import statistics
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from threadpoolctl import threadpool_limits

from torchdpp.numerics.memory import release_free_memory

from .operations import Counter
from .records import Comparison

Work = Callable[[], object]
# Quick calls are timed together, for about this long.
_TIMING_SECONDS = 0.004


class Footprint(NamedTuple):
    peak: float
    operations: float


def one_thread() -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)


def seconds(work: Work, repeats: int = 1) -> float:
    """For each call: processor time on one thread, where it is the steadier clock, and otherwise wall time."""
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    # DPPy prints as it works.
    with contextlib.redirect_stdout(io.StringIO()):
        start = clock()
        for _ in range(repeats):
            work()
        return (clock() - start) / repeats


def in_turns(*works: Work, rounds: int = 9, warm: bool = True) -> list[float]:
    """Median times. The works take turns, so that all meet the same noise; unless ``warm``, a turn is one call."""
    plans = [_plan(work) if warm else [1] for work in works]
    times: list[list[float]] = [[] for _ in works]
    for _ in range(rounds):
        for work, plan, found in zip(works, plans, times, strict=True):
            found += [seconds(work, repeats) for repeats in plan]
    return list(map(statistics.median, times))


def _plan(work: Work) -> list[int]:
    """The calls in each timing of a turn. Quick work gets five, since one may pay to free the last turn's memory."""
    seconds(work)
    took = seconds(work)
    return [max(int(_TIMING_SECONDS / took), 1)] * (5 if took < 0.1 else 1)


def resident(field: str = "VmHWM") -> float:
    """Bytes of this process: by default the most that it has held. NaN where Linux's files are missing."""
    with contextlib.suppress(OSError):
        if found := re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text()):
            return 1024 * int(found[1])
    return math.nan


def peak(work: Work) -> float:
    """The most bytes that a call adds to the process. It resets what :func:`resident` returns."""
    gc.collect()
    release_free_memory()
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        seconds(work)
        return math.nan
    before = resident("VmRSS")
    seconds(work)
    return resident() - before


def footprint(work: Work) -> Footprint:
    with Counter():
        # The first counted call loads modules.
        torch.ones(1, 1) @ torch.ones(1, 1)
    with Counter() as counter:
        added = peak(work)
    return Footprint(added, counter.total)


@cache
def machine_rate(kind: str, threads: int, dtype: torch.dtype = torch.float64) -> float:
    """Operations a second in PyTorch, at best: a Cholesky factorization of order 4,000, or a product of order 2,000."""
    order, before = 4000 if kind == "Cholesky" else 2000, torch.get_num_threads()
    matrix = torch.eye(order, dtype=dtype) + 1
    # Only if it must be: once it is set, MKL heeds no other limit.
    set_threads = torch.set_num_threads if threads != before else lambda _: None
    set_threads(threads)
    work = (lambda: torch.linalg.cholesky(matrix)) if kind == "Cholesky" else (lambda: matrix @ matrix)
    best = min(seconds(work) for _ in range(4))
    set_threads(before)
    return order**3 * (1 / 3 if kind == "Cholesky" else 2) / best


def compared(
    case: str,
    method: str,
    took: float,
    used: Footprint,
    peer: tuple[str, float | None] | None = None,
    target: float | None = None,
    *,
    unseen: float = 0,
    rate: str = "product",
    dtype: torch.dtype = torch.float64,
) -> Comparison:
    """A row. ``unseen`` is the operations that the method needs in NumPy or Numba, which no counter sees."""
    threads = torch.get_num_threads()
    share = (used.operations + unseen) / took / machine_rate(rate, threads, dtype)
    return Comparison(case, method, took, used.peak, share, rate, *(peer or (None, None)), target, threads)
