"""Matrices that stay in memory while an allowance lasts, and go to a scratch file after that."""

from __future__ import annotations

import os
import shutil
import tempfile
import weakref
from typing import IO

import numpy as np
from pyscf import lib

from lsrpa.errors import ResourceError, StorageError
from lsrpa.runtime.memory import MB


def scratch_folder(folder: str | None) -> str:
    """The user's folder, or else PySCF's (``PYSCF_TMPDIR``, then ``TMPDIR``)."""
    return folder or str(lib.param.TMPDIR)


def require_disk(nbytes: float, folder: str | None) -> None:
    """Refuse unless the scratch folder can take `nbytes`."""
    if nbytes <= 0:
        return
    free = shutil.disk_usage(scratch_folder(folder)).free
    if nbytes > free:
        raise ResourceError(
            f"This run needs {nbytes / MB:.0f} MB of scratch space, but {scratch_folder(folder)} "
            f"has {free / MB:.0f} MB free. Choose another folder with `scratch`, "
            "or raise max_memory."
        )


class PanelStore:
    """A list of row-major float64 matrices. Threads may write distinct rows at the same time.

    The scratch file has no name, so the system reclaims it however the process ends.
    """

    def __init__(self, allowance: float, folder: str | None) -> None:
        self._allowance = allowance
        self._folder = scratch_folder(folder)
        self._panels: list[np.ndarray | tuple[int, int, int]] = []  # or (offset, rows, columns)
        self._file: IO[bytes] | None = None
        self.bytes_on_disk = 0

    def __len__(self) -> int:
        return len(self._panels)

    def allocate(self, rows: int, columns: int) -> int:
        """Add an unwritten panel and return its index."""
        nbytes = 8 * rows * columns
        if nbytes <= max(self._allowance, 0):
            self._allowance -= nbytes
            self._panels.append(np.empty((rows, columns)))
        else:
            if self._file is None:
                try:
                    self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                except OSError as error:
                    raise self._failure(error) from error
                weakref.finalize(self, self._file.close)
            self._panels.append((self.bytes_on_disk, rows, columns))
            self.bytes_on_disk += nbytes
        return len(self._panels) - 1

    def append(self, matrix: np.ndarray) -> None:
        self.write(self.allocate(*matrix.shape), 0, matrix)

    def write(self, index: int, first_row: int, rows: np.ndarray) -> None:
        panel = self._panels[index]
        if isinstance(panel, np.ndarray):
            panel[first_row : first_row + len(rows)] = rows
            return
        assert self._file is not None
        data = np.ascontiguousarray(rows, dtype=float).reshape(-1).view(np.uint8).data
        offset = panel[0] + 8 * first_row * panel[2]
        try:
            while len(data):
                done = os.pwrite(self._file.fileno(), data, offset)
                data, offset = data[done:], offset + done
        except OSError as error:
            raise self._failure(error) from error

    def __getitem__(self, index: int) -> np.ndarray:
        panel = self._panels[index]
        if isinstance(panel, np.ndarray):
            return panel
        assert self._file is not None
        offset, matrix = panel[0], np.empty(panel[1:])
        data = matrix.reshape(-1).view(np.uint8).data
        while len(data):
            done = os.preadv(self._file.fileno(), [data], offset)
            if not done:
                raise StorageError(f"The scratch file in {self._folder} ends early. Run again.")
            data, offset = data[done:], offset + done
        return matrix

    def _failure(self, error: OSError) -> StorageError:
        return StorageError(
            f"Cannot write scratch data in {self._folder}: {error.strerror}. "
            "Free some space, choose another folder with `scratch`, or raise max_memory."
        )
