"""The state behind an `RPA` object: its ranks, and the problem that successive runs share."""

from __future__ import annotations

import dataclasses
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from lsrpa.driver import engine
from lsrpa.driver.options import Options
from lsrpa.driver.preparation import Prepared, prepare
from lsrpa.errors import LsrpaWarning
from lsrpa.result import Result
from lsrpa.runtime import threads
from lsrpa.runtime.checkpoint import Checkpoint
from lsrpa.runtime.context import Context
from lsrpa.runtime.memory import MB, Budget, resident
from lsrpa.runtime.processes import Processes, make_processes
from lsrpa.solvers.frequency import GridChoice

#: PySCF's built-in `max_memory`, in MB: the mark of a user who has set no limit.
DEFAULT_MEMORY = 4000
#: PySCF's levels of `verbose`.
NOTE, INFO = 3, 4


def budget_for(requested: float | None, inherited: float, processes: Processes) -> Budget:
    """A limit that the user has set covers the whole process. Without one, the reference's own
    arrays may fill PySCF's default, so that much is allowed on top of what the process holds.
    """
    if requested is None and inherited == DEFAULT_MEMORY:
        return Budget(resident() + DEFAULT_MEMORY * MB, processes.ranks_on_node)
    return Budget((requested or inherited) * MB, processes.ranks_on_node)


class Session:
    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self._processes: Processes | None = None
        self._prepared: Prepared | None = None

    @property
    def processes(self) -> Processes:
        self._processes = self._processes or make_processes(self._comm)
        return self._processes

    def forget(self) -> None:
        self._prepared = None

    def _verbosity(self, obj: Any, options: Options) -> int:
        verbose = getattr(obj, "verbose", 0) if options.verbose is None else options.verbose
        return verbose if self.processes.rank == 0 else 0

    def say(self, obj: Any, options: Options, level: int, message: str) -> None:
        """Write to the reference's output, as PySCF's own methods do."""
        if self._verbosity(obj, options) >= level:
            print(message, file=getattr(obj, "stdout", sys.stdout), flush=True)

    @contextmanager
    def _running(self, obj: Any, options: Options) -> Iterator[tuple[Prepared, Context]]:
        processes = self.processes
        with processes.guard(), threads.limit(processes.threads()):
            processes.from_each(options.check_together)
            inherited = processes.from_root(lambda: getattr(obj, "max_memory", DEFAULT_MEMORY))
            context = Context(
                processes,
                budget_for(options.max_memory, inherited, processes),
                options.scratch,
                log=lambda message: self.say(obj, options, INFO, f"lsrpa: {message}"),
                show_progress=self._verbosity(obj, options) > 0,
                saving=options.checkpoint is not None,
            )
            if (path := options.checkpoint) is not None:
                with context.timed("checkpoint"):
                    processes.from_root(lambda: setattr(context, "checkpoint", Checkpoint(path)))
            with context.timed("reference"):
                self._prepared = prepare(obj, options, context, self._prepared)
            yield self._prepared, context

    def energies(self, obj: Any, options: Options, grids: Sequence[GridChoice]) -> list[Result]:
        start = time.perf_counter()
        with self._running(obj, options) as (prepared, context):
            results = engine.energies(prepared, options, grids, context)
        timings = context.timings | {"total": time.perf_counter() - start}
        for note in results[0].warnings if self.processes.rank == 0 else ():
            warnings.warn(note, LsrpaWarning, stacklevel=3)
        return [dataclasses.replace(result, timings=timings) for result in results]

    def orders(self, obj: Any, options: Options, highest: int) -> dict[int, float]:
        # The series needs the dense matrices, so it is planned like the solver that has them.
        with self._running(obj, options.replace(solver="riccati")) as (prepared, context):
            return engine.orders(prepared, options, highest, context)
