"""Using the cores we are allowed, and no more."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_lock = threading.Lock()
_holders = 0
_limiter: Any = None


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  SciPy ships its own BLAS, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    """The threads we may use now.

    BLAS's limit stands for the user's wish: threadpoolctl, joblib and Dask all set it.
    """
    if _holders:
        return 1
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    limits += [library.num_threads for library in _blas().lib_controllers]
    setting = os.environ.get("OMP_NUM_THREADS", "")
    if setting.isdigit():
        limits.append(int(setting))
    return max(1, min(limits))


@contextmanager
def single_threaded() -> Iterator[None]:
    """Hold BLAS and this package to one thread per caller. Safe to nest and to overlap."""
    global _holders, _limiter
    with _lock:
        if _holders == 0:
            _limiter = _blas().limit(limits=1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limiter.restore_original_limits()


def parallel_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`function` of each item, in order, on a thread per core. It should release the GIL."""
    workers = min(thread_count(), len(items)) if len(items) > 1 else 1
    if workers == 1:
        return [function(item) for item in items]
    with single_threaded(), ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, items))


def for_rows(function: Callable[[slice], None], shape: tuple[int, ...]) -> None:
    """Call `function` on slices of the rows of an array, in threads if it is large enough."""
    count, length = shape
    if count * length < 40_000:
        function(slice(count))
    else:
        parallel_map(function, chunks(count, min(60_000 // length, -(-count // 2))))


def chunks(stop: int, length: int, start: int = 0) -> list[slice]:
    """Consecutive slices, none longer than `length`, that cover `start` to `stop`."""
    length = max(1, length)
    return [slice(i, min(i + length, stop)) for i in range(start, stop, length)]
