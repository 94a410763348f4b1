"""The host's cores. The user's limit on BLAS threads is the limit here too."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")
_limit_lock = threading.Lock()


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  The controller sees only the libraries loaded before it.
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """The limit is process-wide, so only one scope at a time sets and restores it."""
    with contextlib.ExitStack() as stack:
        if _limit_lock.acquire(blocking=False):
            stack.callback(_limit_lock.release)
            stack.enter_context(_blas().limit(limits=count))
        yield


def threads_for(size: int) -> contextlib.AbstractContextManager[None]:
    """For SciPy's LAPACK on a square matrix. Its pool goes on spinning, and slows NumPy's."""
    return blas_threads(1) if 64 < size < 500 else contextlib.nullcontext()


def parallel_map(function: Callable[[_Item], _Value], items: Sequence[_Item]) -> list[_Value]:
    """For work that is partly elementwise, which BLAS threads alone would leave on one core."""
    cores = min((pool["num_threads"] for pool in _blas().info()), default=1)
    workers = min(cores, len(items))
    if workers < 2:
        return list(map(function, items))
    with blas_threads(cores // workers), ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, items))
