"""What every stage of a run is handed: its ranks, memory, clock, log and checkpoint."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from lsrpa.errors import StorageError
from lsrpa.runtime.checkpoint import Checkpoint
from lsrpa.runtime.memory import Budget
from lsrpa.runtime.processes import Processes

T = TypeVar("T")


class _Bar(tqdm):
    monitor_interval = 0  # or tqdm would leave a thread running in the user's process


@dataclass
class Context:
    """The services of one run. Methods that touch the checkpoint are collective."""

    processes: Processes = field(default_factory=Processes)
    budget: Budget = field(default_factory=lambda: Budget(float("inf")))
    scratch: str | None = None
    log: Callable[[str], None] = lambda message: None
    show_progress: bool = False
    saving: bool = False  # whether there is a checkpoint; only rank 0 holds the object
    checkpoint: Checkpoint | None = None
    timings: dict[str, float] = field(default_factory=dict)
    restored: list[str] = field(default_factory=list)
    _nested: float = 0.0

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        """Add the block's wall time, less that of timed blocks within it, to `timings`."""
        start, outer, self._nested = time.perf_counter(), self._nested, 0.0
        try:
            yield
        finally:
            elapsed = time.perf_counter() - start
            self.timings[name] = self.timings.get(name, 0.0) + elapsed - self._nested
            self._nested = outer + elapsed

    def progress(self, label: str, total: int) -> tqdm:
        """A progress bar on standard error, drawn only on a terminal."""
        shown = self.show_progress and sys.stderr is not None and sys.stderr.isatty()
        return _Bar(desc=label, total=total, disable=not shown, leave=False, delay=0.5)

    def _file(self) -> Checkpoint:
        assert self.checkpoint is not None
        return self.checkpoint

    def has(self, stage: str) -> bool:
        """Whether the checkpoint holds `stage`. If so, it is logged as restored."""
        if not (self.saving and self.processes.from_root(lambda: stage in self._file())):
            return False
        self.restored.append(stage.split(":")[0])
        self.log(f"{self.restored[-1]}: restored from the checkpoint")
        return True

    def load(self, stage: str, kind: Any) -> Any:
        with self.timed("checkpoint"):
            return self.processes.from_root(lambda: self._file().load(stage, kind))

    def load_bulk(self, stage: str) -> Iterator[np.ndarray]:
        """A stage's large arrays, in turn, on every rank."""
        arrays = self._file().bulk(stage) if self.processes.rank == 0 else iter(())
        while (array := self.processes.from_root(lambda: next(arrays, None))) is not None:
            yield array

    def save(self, stage: str, record: Any = None, bulk: Iterable[np.ndarray] = ()) -> None:
        """Save a stage. Every rank runs through `bulk`, which may communicate."""
        if not self.saving:
            return
        arrays = iter(bulk)

        def write() -> None:
            try:
                if self.processes.rank == 0:
                    self._file().save(stage, record, arrays)
            except StorageError:
                for _ in arrays:  # keep step with the other ranks before reporting
                    pass
                raise
            for _ in arrays:
                pass

        with self.timed("checkpoint"):
            self.processes.from_each(write)
        self.log(f"{stage.split(':')[0]}: saved to the checkpoint")

    def stage(self, stage: str, kind: Any, work: Callable[[], T]) -> T:
        """The saved record of `stage` if there is one; otherwise do the work and save it."""
        if self.has(stage):
            return self.load(stage, kind)
        record = work()
        self.save(stage, record)
        return record
