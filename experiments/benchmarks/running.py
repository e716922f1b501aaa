"""Work in a new process, whose threads, caches and peak memory owe nothing to what ran before."""

import importlib
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

from .records import Record

Result = TypeVar("Result")


def in_new_process(function: Callable[..., Result], *arguments: Any) -> Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def run_group(name: str) -> list[Record]:
    import torch

    torch.manual_seed(0)
    records = []
    for record in importlib.import_module(f".{name}", __package__).run():
        print(" ", " | ".join(record.cells()), flush=True)
        records.append(record)
    return records
