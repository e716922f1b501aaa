"""Stationary DPPs beside R's spatstat, in processor seconds on one thread. Exits with 1 if a target is missed.

    python experiments/benchmarks/spatial.py [--case small] [--case large] [--case fit] [--case k]

spatstat takes about a minute for each simulation. On Debian: apt-get install r-cran-spatstat libopenblas0-pthread.
"""

import argparse
import math
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import torch
from threadpoolctl import threadpool_limits

import torchdpp as td

ONE_THREAD = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
SQUARE = [(0, 1), (0, 1)]
# Points in a pattern, patterns, and how many times faster we must be.
SIMULATIONS = {"small": (100, 100, 20), "large": (1000, 1, 50)}
CASES = [*SIMULATIONS, "fit", "k"]
REPEATS = 5
K_LIMIT_GB = 1.0

R_START = """
suppressMessages(library(spatstat))
set.seed(0)
seconds <- function(work) sum(system.time(work)[c("user.self", "sys.self")])
"""
R_SIMULATE = """
invisible(simulate(dppGauss(lambda = 10, alpha = 0.1, d = 2)))
model <- dppGauss(lambda = {intensity}, alpha = {alpha}, d = 2)
taken <- seconds(patterns <- simulate(model, nsim = {draws}))
cat(taken, if ({draws} == 1) npoints(patterns) else mean(sapply(patterns, npoints)))
"""
R_FIT = """
rows <- read.table(file("stdin"))
X <- ppp(rows[, 1], rows[, 2], c{x}, c{y})
fit <- dppm(X ~ 1, dppGauss)
cat(median(replicate({repeats}, seconds(dppm(X ~ 1, dppGauss)))), fit$fitted$fixedpar$alpha)
"""
# A process of its own, so that the peak is this call's and the imports'. A child inherits ru_maxrss, but not VmHWM.
K_FUNCTION = """
import math, pathlib, re, resource, sys, time, torch, torchdpp as td
points = torch.rand(100_000, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
r, k_function = torch.linspace(0, 0.01, 101, dtype=torch.float64), td.spatial.k_function
start = time.process_time()
k = k_function(points, [(0, 1), (0, 1)], r, correction="isotropic")
seconds = time.process_time() - start
if sys.platform == "linux":
    peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(seconds, peak / 1e9, float(k[-1]) / (math.pi * 0.01**2))
"""


def run_r(script: str, rows: str = "") -> list[str]:
    command = ["Rscript", "-e", R_START + script]
    return subprocess.check_output(command, input=rows, text=True, env=ONE_THREAD).split()


def find_spatstat() -> str | None:
    """Its version and the BLAS that R has, or None."""
    if shutil.which("Rscript") is None:
        return None
    try:
        version, *blas = run_r('cat(format(packageVersion("spatstat")), extSoftVersion()["BLAS"])')
    except subprocess.CalledProcessError:
        return None
    return f"spatstat {version}, BLAS {' '.join(blas)}"


def median_seconds(call: Callable[[], object]) -> float:
    seconds = []
    for _ in range(REPEATS):
        start = time.process_time()
        call()
        seconds.append(time.process_time() - start)
    return statistics.median(seconds)


def report(name: str, ours: float, theirs: float, target: float, detail: str) -> bool:
    met = theirs / ours >= target
    verdict = f"{'' if met else 'MISSED '}at least {target}"
    print(f"{name:30}{ours:9.3f}{theirs:11.3f}{theirs / ours:8.1f}  {verdict}; {detail}", flush=True)
    return met


def simulation(intensity: int, draws: int, target: int) -> bool:
    alpha = 0.5 / math.sqrt(intensity)
    model = td.spatial.GaussianDPP(intensity, alpha)
    call = partial(model.sample_points, draws, SQUARE, generator=torch.Generator().manual_seed(0))
    # The first call also loads the compiled loops.
    size = statistics.fmean(map(len, call()))
    theirs, their_size = map(float, run_r(R_SIMULATE.format(intensity=intensity, alpha=alpha, draws=draws)))
    name = f"{draws} x {intensity:,} points"
    return report(name, median_seconds(call), theirs, target, f"{size:.1f} and {their_size:.1f} points")


def fit() -> bool:
    caveolae = td.data.caveolae()
    (points,), window = caveolae.realizations, caveolae.window
    call = partial(td.spatial.GaussianDPP.fit, [points], window, method="mle")
    result = call()
    script = R_FIT.format(x=window.bounds[0], y=window.bounds[1], repeats=REPEATS)
    theirs, alpha = map(float, run_r(script, "".join(f"{x!r} {y!r}\n" for x, y in points.tolist())))
    detail = f"alpha {result.model.alpha.item():.3f} by likelihood, {alpha:.3f} by contrast"
    return report("Gaussian fit of the caveolae", median_seconds(call), theirs, 1, detail) and result.converged


def k_function() -> bool:
    seconds, peak, ratio = map(
        float, subprocess.check_output([sys.executable, "-c", K_FUNCTION], env=ONE_THREAD).split()
    )
    met = peak < K_LIMIT_GB and abs(ratio - 1) < 0.01
    print(
        f"K of 100,000 uniform points to r = 0.01: {seconds:.2f} s, K / (pi r^2) = {ratio:.4f}, and a peak of "
        f"{peak:.2f} GB with the imports; {'' if met else 'MISSED '}under {K_LIMIT_GB:g} GB"
    )
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--case", action="append", choices=CASES, help="run only this case; may be repeated")
    cases = parser.parse_args().case or CASES
    torch.set_num_threads(1)
    threadpool_limits(1)
    met = []
    if compared := [case for case in cases if case != "k"]:
        if (peer := find_spatstat()) is None:
            print(f"Skipped {', '.join(compared)}: R or spatstat is not installed (Debian: r-cran-spatstat).")
        else:
            print(f"{peer}\n{'':30}{'ours, s':>9}{'spatstat':>11}{'ratio':>8}")
            met += [fit() if case == "fit" else simulation(*SIMULATIONS[case]) for case in compared]
    if "k" in cases:
        met.append(k_function())
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
