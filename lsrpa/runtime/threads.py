"""The one owner of threads.

The count is PySCF's OpenMP count, which follows ``OMP_NUM_THREADS``. Either one library call uses
all threads, or `parallel_map` runs single-threaded tasks side by side; never both at once.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import numba
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller sees it)
from pyscf import lib
from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    """Threads open to the calling thread: one inside a `parallel_map` task."""
    return int(lib.num_threads())


@contextmanager
def limit(count: int) -> Iterator[None]:
    """Hold the OpenMP and BLAS pools at `count` threads, and restore them afterwards."""
    with lib.with_omp_threads(count), _blas().limit(limits=count):
        yield


def on_numba_threads(kernel: Callable[P, R]) -> Callable[P, R]:
    """Run a parallel Numba kernel on the owner's thread count."""

    @functools.wraps(kernel, updated=())
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        # Numba may resize the OpenMP pool when it starts its own; this puts the size back.
        count = thread_count()
        with lib.with_omp_threads(count):
            before = numba.get_num_threads()
            numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
            try:
                return kernel(*args, **kwargs)
            finally:
                numba.set_num_threads(before)

    return run


_workers: ContextVar[ThreadPoolExecutor | None] = ContextVar("workers", default=None)


@contextmanager
def same_workers() -> Iterator[ThreadPoolExecutor]:
    """Within this block BLAS is single-threaded, and `parallel_map` keeps its threads, so that
    their workspaces last.
    """
    if (pool := _workers.get()) is not None:
        yield pool
        return
    pool = ThreadPoolExecutor(thread_count(), initializer=lib.num_threads, initargs=(1,))
    token = _workers.set(pool)
    with _blas().limit(limits=1):
        try:
            yield pool
        finally:
            _workers.reset(token)
            pool.shutdown(cancel_futures=True)


def parallel_map(task: Callable[[T], R], items: Iterable[T], *, worth_it: bool = True) -> list[R]:
    """``[task(item) for item in items]`` on all threads, each task with single-threaded BLAS."""
    items = list(items)
    if min(thread_count(), len(items)) <= 1 or not worth_it:
        return [task(item) for item in items]
    with same_workers() as pool:
        return list(pool.map(task, items))
