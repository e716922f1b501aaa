"""``torchdpp fit`` as whole processes, and draws from fitted models."""

import io
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

from . import point_samplers
from .measuring import Footprint, compared, resident
from .operations import Counter
from .records import Figure, Record
from .running import in_new_process

IMPORTS = "import torch, gpytorch, pytorch_lightning, hydra, pandas, matplotlib.figure"
LARGE = 1500


def python(*arguments: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - start


def fit(folder: Path, *overrides: str) -> float:
    took = python("-m", "torchdpp", "fit", f"output_dir={folder}", *overrides)
    if not json.loads((folder / "result.json").read_text())["fits"][0]["converged"]:
        raise RuntimeError(f"the fit with {overrides} did not converge")
    return took


def counted(folder: Path, *overrides: str) -> Footprint:
    """A run of its own, since counting takes time. The peak is the whole process's."""
    from torchdpp.cli.main import main

    with redirect_stdout(io.StringIO()), Counter() as counter:
        main(["fit", f"output_dir={folder}", *overrides])
    return Footprint(resident(), counter.total)


def hard_core(count: int, radius: float) -> np.ndarray:
    generator, points = np.random.default_rng(0), np.empty((0, 2))
    while len(points) < count:
        point = generator.random(2)
        if np.linalg.norm(points - point, axis=1).min(initial=np.inf) >= radius:
            points = np.vstack([points, point])
    return points


def run() -> Iterator[Record]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # This also fills the caches.
        used = in_new_process(counted, folder / "counted")
        rounds = [(python("-c", IMPORTS), fit(folder / str(index))) for index in range(5)]
        imports, whole = map(statistics.median, zip(*rounds, strict=True))
        yield compared("`torchdpp fit`", "grid", whole, used, ("its imports alone", imports), 1 / 2.5)
        for kind, radius in (("regular", 0.015), ("random", 0.0)):
            np.save(folder / f"{kind}.npy", hard_core(LARGE, radius))
            overrides = f"data.path={folder / kind}.npy", "data.window=[[0,1],[0,1]]"
            used = in_new_process(counted, folder / f"{kind}-counted", *overrides)
            yield compared(f"The same on {LARGE:,} {kind} points", "grid", fit(folder / kind, *overrides), used)
            yield Figure(f"The peak on {kind} points, in GB", used.peak / 1e9, 2)
    yield from point_samplers.run()
