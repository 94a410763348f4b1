"""The host's cores. The user's limit on BLAS threads is the limit here too."""

import contextlib
import contextvars
import functools
import math
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")
_SPIN = 3e9  # multiplications, in the time for which an idle pool spins
_START = 6e-3  # seconds of work that make a thread worth its start, beside a spinning pool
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


def threads_for(multiplications: float) -> contextlib.AbstractContextManager[None]:
    """For SciPy's LAPACK, whose pool goes on spinning afterwards, and slows NumPy's."""
    return blas_threads(1) if multiplications < _SPIN else contextlib.nullcontext()


def parallel_map(
    function: Callable[[_Item], _Value], items: Sequence[_Item], seconds: float = math.inf
) -> list[_Value]:
    """For work that is partly elementwise, which BLAS threads alone would leave on one core. It
    takes so many `seconds` in all."""
    if (workers := _workers(len(items), seconds)) < 2:
        return list(map(function, items))
    with blas_threads(_cores() // workers), ThreadPoolExecutor(workers) as pool:
        contexts = [contextvars.copy_context() for _ in items]  # They hold NumPy's errstate.
        return list(pool.map(lambda context, item: context.run(function, item), contexts, items))


def parallel_sum(function: Callable[[_Item], Any], items: Sequence[_Item], seconds: float) -> Any:
    """Of new arrays that take so long to make. Each core that is worth starting adds up a share."""

    def summed(share: Iterable[_Item]) -> Any:
        return functools.reduce(operator.iadd, map(function, share))

    if (count := _workers(len(items), seconds)) < 2:
        return summed(items)
    shares = [items[k::count] for k in range(count)]
    return functools.reduce(operator.iadd, parallel_map(summed, shares))


def _workers(items: int, seconds: float) -> int:
    """Those that are worth starting. Short work does not even ask how many cores there are."""
    wanted = int(min(items, seconds / _START))
    return min(wanted, _cores()) if wanted > 1 else 1


def _cores() -> int:
    return min((pool["num_threads"] for pool in _blas().info()), default=1)
