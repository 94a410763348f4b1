"""Values that one thread makes and frees, whichever threads use them and let go of them."""

import atexit
import functools
import queue
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

from ..threads import blas_threads, limiter

_Value = TypeVar("_Value")
_own = threading.local()  # a weak reference to the keeper of each calling thread


class Pinned(Generic[_Value]):
    """It is made on one core."""

    def __init__(self, make: Callable[[], _Value]) -> None:
        self._keeper, self._box = _Keeper.of_this_thread(), list[_Value]()
        weakref.finalize(self, self._keeper.thread.tasks.put, self._box.clear).atexit = False
        with blas_threads(1):
            done = Future[None]()
            self._keeper.thread.tasks.put(
                functools.partial(_fill, self._box, make, limiter(1), done)
            )
            done.result()

    @property
    def value(self) -> _Value:
        return self._box[0]


def _fill(
    box: list[_Value], make: Callable[[], _Value], limit: Callable[[], object], done: Future[None]
) -> None:
    try:
        limit()
        box.append(make())
    except BaseException as error:
        done.set_exception(error)
    else:
        done.set_result(None)


class _Thread(threading.Thread):
    """It runs tasks until it is given None. An executor cannot serve, since it takes a lock to
    accept one, which a finaliser must not."""

    def __init__(self) -> None:
        super().__init__(name="ttgpu", daemon=True)
        self.tasks = queue.SimpleQueue[Callable[[], None] | None]()
        self.start()

    def run(self) -> None:
        for task in iter(self.tasks.get, None):
            task()
            del task  # It would hold its input while the thread waits.


class _Keeper:
    """Its thread lives as long as anything is pinned to it."""

    def __init__(self) -> None:
        self.thread = _Thread()
        weakref.finalize(self, self.thread.tasks.put, None)

    @classmethod
    def of_this_thread(cls) -> "_Keeper":
        keeper = vars(_own).get("keeper", lambda: None)()
        if keeper is None or not keeper.thread.is_alive():  # No thread survives a fork.
            _own.keeper = weakref.ref(keeper := cls())
        return keeper


@atexit.register
def _end_threads() -> None:
    """SciPy raises an error at exit if a thread that is still alive holds SuperLU's memory."""
    for thread in threading.enumerate():
        if isinstance(thread, _Thread):
            thread.tasks.put(None)
            thread.join()
