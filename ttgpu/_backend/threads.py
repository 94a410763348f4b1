"""The host's cores. The user's limit on BLAS threads is the limit here too."""

import contextlib
import contextvars
import functools
import math
import operator
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")
_SPIN = 3e9  # multiplications, in the time for which an idle pool spins
_UNSHARED = 2**15  # multiplications, for which BLAS starts no threads
_START = 6e-3  # seconds of work that make a thread worth its start, beside a spinning pool
_SERIAL = ("disabled", "sequential")  # threading layers of OpenBLAS and BLIS, and of MKL


class _Share(NamedTuple):
    """What a worker inherits. A BLAS limit need not reach other threads, so it cannot say this."""

    cores: int
    cancellations: tuple[threading.Event, ...]  # of the maps that it works within


_share = contextvars.ContextVar[_Share | None]("share", default=None)
_will_restore = contextvars.ContextVar("will_restore", default=False)
_limit_lock = threading.Lock()


class SharedSetting:
    """A setting of the whole process, which holds while any thread is within this context."""

    def __init__(self, change: Callable[[], Callable[[], object]]) -> None:
        """`change` makes it, and returns what restores the user's."""
        self._change, self._lock, self._users = change, threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._restore = self._change()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore()


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  The controller sees only the libraries loaded before it.
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """The limit may be process-wide, so only one scope at a time sets and restores it."""
    with contextlib.ExitStack() as stack:
        if _limit_lock.acquire(blocking=False):
            stack.callback(_limit_lock.release)
            stack.enter_context(_blas().limit(limits=count))
            stack.callback(_will_restore.reset, _will_restore.set(True))
        yield


def threads_for(multiplications: float) -> contextlib.AbstractContextManager[None]:
    """For SciPy's LAPACK, whose pool goes on spinning afterwards, and slows NumPy's."""
    return blas_threads(1) if _UNSHARED < multiplications < _SPIN else contextlib.nullcontext()


def parallel_map(
    function: Callable[[_Item], _Value], items: Sequence[_Item], seconds: float = math.inf
) -> list[_Value]:
    """For work that is partly elementwise, which BLAS threads alone would leave on one core. It
    takes so many `seconds` in all."""
    if (workers := _workers(len(items), seconds)) < 2:
        return list(map(function, _until_cancelled(items)))
    cancelled = threading.Event()
    share = _Share(_cores() // workers, (*_cancellations(), cancelled))

    def work(item: _Item) -> _Value:
        _share.set(share)
        return function(*_until_cancelled([item]))

    with (
        blas_threads(share.cores),
        ThreadPoolExecutor(workers, initializer=limiter(share.cores)) as pool,
    ):
        try:
            contexts = [contextvars.copy_context() for _ in items]  # They hold NumPy's errstate.
            return list(pool.map(lambda context, item: context.run(work, item), contexts, items))
        finally:
            cancelled.set()  # Ctrl-C reaches only the main thread.


def parallel_sum(function: Callable[[_Item], Any], items: Sequence[_Item], seconds: float) -> Any:
    """Of new arrays that take so long to make. Each core that is worth starting adds up a share."""

    def summed(share: Iterable[_Item]) -> Any:
        return functools.reduce(operator.iadd, map(function, _until_cancelled(share)))

    if (count := _workers(len(items), seconds)) < 2:
        return summed(items)
    shares = [items[k::count] for k in range(count)]
    return functools.reduce(operator.iadd, parallel_map(summed, shares))


def limiter(count: int) -> Callable[[], object]:
    """For a new thread, where each has a limit of its own. Where the limit is process-wide, a
    scope that outlasts the thread's work must be there to restore it."""
    return functools.partial(_blas().limit, limits=count) if _will_restore.get() else lambda: None


def _cancellations() -> tuple[threading.Event, ...]:
    return () if (share := _share.get()) is None else share.cancellations


def _until_cancelled(items: Iterable[_Item]) -> Iterator[_Item]:
    for item in items:
        if any(event.is_set() for event in _cancellations()):
            raise KeyboardInterrupt
        yield item


def _workers(items: int, seconds: float) -> int:
    """Those that are worth starting. Short work does not even ask how many cores there are."""
    wanted = int(min(items, seconds / _START))
    return min(wanted, _cores()) if wanted > 1 else 1


def _cores() -> int:
    """That this thread may use. A BLAS that was built without threads says nothing about them, and
    Apple's Accelerate cannot be asked."""
    if (share := _share.get()) is not None:
        return share.cores
    pools = (pool for pool in _blas().info() if pool.get("threading_layer") not in _SERIAL)
    if limits := [pool["num_threads"] for pool in pools]:
        return min(limits)
    asked = (os.environ.get(name, "") for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"))
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([usable or 1, *(max(int(count), 1) for count in asked if count.isdigit())])
