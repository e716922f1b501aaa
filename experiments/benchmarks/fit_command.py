"""``torchdpp fit`` as a whole: its time beside that of importing its dependencies, and its peak memory."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

IMPORTS = "import torch, gpytorch, pytorch_lightning, hydra, pandas, matplotlib.figure"
TIME_TARGET, MEMORY_TARGET_GB, LARGE = 2.5, 2.0, 1500


def run(*arguments: str) -> tuple[float, float]:
    """The seconds and the peak resident gigabytes of a new Python process."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def fit(folder: Path, *overrides: str) -> tuple[float, float]:
    measured = run("-m", "torchdpp", "fit", f"output_dir={folder}", *overrides)
    if not json.loads((folder / "result.json").read_text())["fits"][0]["converged"]:
        raise SystemExit(f"the fit with {overrides} did not converge")
    return measured


def hard_core(count: int, radius: float) -> np.ndarray:
    generator, points = np.random.default_rng(0), np.empty((0, 2))
    while len(points) < count:
        point = generator.random(2)
        if np.linalg.norm(points - point, axis=1).min(initial=np.inf) >= radius:
            points = np.vstack([points, point])
    return points


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # The first round fills the caches, and is dropped.
        rounds = [(run("-c", IMPORTS)[0], fit(folder / str(index))[0]) for index in range(6)][1:]
        imports, whole = map(statistics.median, zip(*rounds, strict=True))
        print(f"imports {imports:.1f} s, default fit {whole:.1f} s")
        print(f"ratio {whole / imports:.2f} (target: at most {TIME_TARGET})")
        peaks = []
        for kind, radius in (("regular", 0.015), ("random", 0.0)):
            np.save(folder / f"{kind}.npy", hard_core(LARGE, radius))
            took, peak = fit(folder / kind, f"data.path={folder / kind}.npy", "data.window=[[0,1],[0,1]]")
            print(f"{LARGE} {kind} points: {took:.0f} s, {peak:.2f} GB (target: under {MEMORY_TARGET_GB})")
            peaks.append(peak)
    raise SystemExit(whole / imports > TIME_TARGET or max(peaks) >= MEMORY_TARGET_GB)


if __name__ == "__main__":
    main()
