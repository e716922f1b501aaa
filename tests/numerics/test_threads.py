"""Small work runs on one thread, and leaves every pool as it was."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (its pool must be there from the start)
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import torchdpp as td


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"} | {torch.get_num_threads()}


@pytest.fixture(autouse=True)
def two_threads():
    torch.get_num_threads()
    with threadpool_limits(2):
        if threads() != {2}:
            pytest.skip("the pools cannot be set here")
        yield


@pytest.mark.parametrize(
    ("work", "expected"),
    [
        (lambda: td.LEnsemble(np.eye(60)).sample(), 1),
        (lambda: td.MarginalDPP(np.eye(200) / 50).sample(method="thinning"), 1),
        (lambda: td.FixedSizeDPP(np.eye(60), 3, validate_args=False), 1),
        (lambda: td.LEnsemble.from_features(np.eye(40)).with_size(3), 1),
        (lambda: td.LEnsemble(np.eye(513)), 2),
    ],
)
def test_only_small_kernels_are_factorized_on_one_thread(work, expected, monkeypatch):
    seen = set()

    def watched(function):
        return lambda *arguments, **options: seen.update(threads()) or function(*arguments, **options)

    monkeypatch.setattr(np.linalg, "eigh", watched(np.linalg.eigh))
    monkeypatch.setattr(torch.linalg, "cholesky_ex", watched(torch.linalg.cholesky_ex))
    torch.manual_seed(0)
    work()
    assert seen == {expected} and threads() == {2}


def test_the_pools_are_restored_after_an_error_and_after_concurrent_draws():
    with pytest.raises(ValueError, match="negative"):
        td.LEnsemble(-np.eye(60))

    def draw(seed):
        return td.LEnsemble(np.eye(60)).sample(generator=torch.Generator().manual_seed(seed)).tolist()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(draw, range(100))) == list(map(draw, range(100)))
    assert threads() == {2}
