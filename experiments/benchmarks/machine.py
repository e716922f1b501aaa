"""What the benchmarks ran on, in words."""

import contextlib
import os
import platform
import re
from datetime import date
from importlib.metadata import version
from pathlib import Path

import torch
from threadpoolctl import threadpool_info

from .measuring import machine_rate
from .records import rounded
from .spatial import find_spatstat


def describe() -> str:
    threads = sorted({1, torch.get_num_threads()})
    blas = re.search(r"BLAS_INFO=(\w+)", torch.__config__.show())
    others = {
        f"{pool['internal_api']} ({pool.get('architecture', 'default')} kernels)"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }
    packages = [f"{name} {version(name)}" for name in ("torch", "numpy", "numba", "dppy", "pyversity")]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    rows = {
        "Hardware": f"{os.cpu_count()} cores of {_processor()}, {memory:.0f} GB; {platform.system()}; {date.today()}",
        "Software": ", ".join([f"Python {platform.python_version()}", *packages, find_spatstat() or "no spatstat"]),
        "BLAS": f"PyTorch: {blas[1] if blas else 'unknown'}; NumPy: {', '.join(sorted(others)) or 'unknown'}",
    }
    for name, kind in (("Cholesky rate", "Cholesky"), ("Matrix-product rate", "product")):
        rates = (rounded(machine_rate(kind, count) / 1e9) for count in threads)
        rows[name] = f"{' and '.join(rates)} GFlop/s, on {' and '.join(map(str, threads))} threads"
    return "\n".join(["| | |", "|---|---|", *(f"| {name} | {text} |" for name, text in rows.items())])


def _processor() -> str:
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*:\s*(.*)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()
