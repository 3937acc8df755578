"""The processes that share a calculation: one alone, or the ranks of an MPI communicator."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from lsrpa.errors import InputError, LsrpaError
from lsrpa.runtime.threads import thread_count

T = TypeVar("T")

#: Elements per message. Longer arrays are cut up, because MPI counts are 32-bit.
MESSAGE_LENGTH = 1 << 25
#: Seconds that a failed rank waits for the others to fail too, before it ends the job.
_PATIENCE = 5.0


class Processes:
    """One process. `MpiProcesses` gives the same collective operations their parallel meaning."""

    rank = 0
    size = 1
    ranks_on_node = 1

    def threads(self) -> int:
        """Threads that this process should use."""
        return thread_count()

    def share(self, count: int, rank: int | None = None) -> slice:
        """A rank's contiguous part of `count` items; by default, this rank's."""
        rank = self.rank if rank is None else rank
        return slice(count * rank // self.size, count * (rank + 1) // self.size)

    def from_root(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0. Every rank gets its result, or its `LsrpaError`."""
        return work()

    def from_each(self, work: Callable[[], T]) -> list[T]:
        """Run `work` on every rank. Every rank gets all results, or the first `LsrpaError`."""
        return [work()]

    def total(self, array: np.ndarray) -> np.ndarray:
        """Sum a contiguous array over the ranks, in place, to the same bits on each."""
        return array

    def broadcast(self, array: np.ndarray, source: int = 0) -> np.ndarray:
        """Overwrite a contiguous array with that of rank `source`."""
        return array

    def move(self, array: np.ndarray, source: int, target: int) -> np.ndarray:
        """Overwrite a contiguous array on rank `target` with that of rank `source`."""
        return array

    def stack(self, rows: np.ndarray, count: int) -> np.ndarray:
        """Join the ranks' shares of `count` rows, on every rank."""
        return rows

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Make sure that an error on this rank leaves no other rank waiting."""
        yield


def _pieces(array: np.ndarray) -> list[np.ndarray]:
    assert array.flags.c_contiguous
    flat = array.reshape(-1)
    return [flat[start : start + MESSAGE_LENGTH] for start in range(0, flat.size, MESSAGE_LENGTH)]


def _attempt(work: Callable[[], T]) -> tuple[T | None, LsrpaError | None]:
    try:
        return work(), None
    except LsrpaError as error:
        return None, error


class MpiProcesses(Processes):
    """The ranks of an mpi4py communicator. Creating one is collective."""

    def __init__(self, comm: Any) -> None:
        self._mpi = import_mpi()
        from mpi4py.util import pkl5

        if not isinstance(comm, self._mpi.Intracomm):
            raise InputError("comm must be an mpi4py communicator, such as MPI.COMM_WORLD.")
        # Private copies: our messages must not match the caller's, nor a failure a collective.
        self._comm = pkl5.Intracomm(comm.Dup())
        self._failures = comm.Dup()
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self.ranks_on_node = self._comm.allgather(self._mpi.Get_processor_name()).count(
            self._mpi.Get_processor_name()
        )

    def __del__(self) -> None:
        if hasattr(self, "_failures") and not self._mpi.Is_finalized():
            self._comm.Free()
            self._failures.Free()

    def threads(self) -> int:
        if "OMP_NUM_THREADS" in os.environ:
            return thread_count()
        return max(1, min(thread_count(), (os.cpu_count() or 1) // self.ranks_on_node))

    def _meet(self) -> None:
        """A barrier that sleeps. MPI's own waits spin, and would steal cores from busy ranks."""
        request, start = self._comm.Ibarrier(), time.monotonic()
        while not request.Test():
            time.sleep(min(0.01, (time.monotonic() - start) / 50))

    def from_root(self, work: Callable[[], T]) -> T:
        outcome = _attempt(work) if self.rank == 0 else None
        self._meet()
        result, error = self._comm.bcast(outcome, root=0)
        if error is not None:
            raise error
        return result

    def from_each(self, work: Callable[[], T]) -> list[T]:
        outcome = _attempt(work)
        self._meet()
        outcomes = self._comm.allgather(outcome)
        for _, error in outcomes:
            if error is not None:
                raise error
        return [result for result, _ in outcomes]

    def total(self, array: np.ndarray) -> np.ndarray:
        self._meet()
        for piece in _pieces(array):
            if self.rank == 0:
                self._comm.Reduce(self._mpi.IN_PLACE, piece, root=0)
            else:
                self._comm.Reduce(piece, None, root=0)
        return self.broadcast(array)

    def broadcast(self, array: np.ndarray, source: int = 0) -> np.ndarray:
        for piece in _pieces(array):
            self._comm.Bcast(piece, root=source)
        return array

    def move(self, array: np.ndarray, source: int, target: int) -> np.ndarray:
        for piece in _pieces(array) if source != target else ():
            if self.rank == source:
                self._comm.Send(piece, dest=target)
            elif self.rank == target:
                self._comm.Recv(piece, source=source)
        return array

    def stack(self, rows: np.ndarray, count: int) -> np.ndarray:
        whole = np.empty((count, *rows.shape[1:]), dtype=rows.dtype)
        whole[self.share(count)] = rows
        self._meet()
        for rank in range(self.size):
            self.broadcast(whole[self.share(count, rank)], rank)
        return whole

    @contextmanager
    def guard(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            request, deadline = self._failures.Ibarrier(), time.monotonic() + _PATIENCE
            while not request.Test():
                if time.monotonic() > deadline:
                    message = f"lsrpa: rank {self.rank} failed: {type(error).__name__}: {error}"
                    print(message, file=sys.stderr, flush=True)
                    time.sleep(0.5)  # let the launcher forward the message
                    self._comm.Abort(1)
                time.sleep(0.01)
            raise


def import_mpi() -> Any:
    """The `mpi4py.MPI` module, or an error that says how to get it."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"MPI is not available ({error}). Run `pip install mpi4py`, "
            "and `pip install mpich` if this machine has no MPI library."
        ) from error
    return MPI


def make_processes(comm: Any) -> Processes:
    return Processes() if comm is None else MpiProcesses(comm)
