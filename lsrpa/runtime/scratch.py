"""Matrices that stay in memory while an allowance lasts, and go to a scratch file after that."""

from __future__ import annotations

import shutil
import tempfile
import weakref
from typing import IO, NamedTuple

import numpy as np
from pyscf import lib

from lsrpa.errors import ResourceError, StorageError, option
from lsrpa.runtime.journal import read_at, write_at
from lsrpa.runtime.memory import MB
from lsrpa.runtime.workspace import Workspace

_DOUBLE_BYTES = 8


def scratch_folder(folder: str | None) -> str:
    """The user's folder, or else PySCF's (``PYSCF_TMPDIR``, then ``TMPDIR``)."""
    return folder or str(lib.param.TMPDIR)


def require_disk(nbytes: float, folder: str | None) -> None:
    """Raise a `ResourceError` unless the scratch folder can take `nbytes`."""
    if nbytes <= 0:
        return
    folder = scratch_folder(folder)
    free = shutil.disk_usage(folder).free
    if nbytes > free:
        raise ResourceError(
            f"This run needs {nbytes / MB:.0f} MB of scratch space, but {folder} "
            f"has {free / MB:.0f} MB free. Choose another folder with {option('scratch')}, "
            f"or raise {option('max_memory')}."
        )


class _PanelOnDisk(NamedTuple):
    offset: int  # in bytes
    rows: int
    columns: int


def _bytes_of(matrix: np.ndarray) -> memoryview:
    """The memory of a contiguous matrix, not a copy."""
    return matrix.reshape(-1).view(np.uint8).data


class PanelStore:
    """A list of row-major float64 matrices. Threads may write distinct rows at the same time.

    The scratch file has no name, so the system reclaims it however the process ends.

    Args:
        allowance: Bytes that may be kept in memory.
        folder: Where the rest goes, or None for PySCF's temporary folder.

    Attributes:
        bytes_on_disk: The size of the scratch file.
    """

    def __init__(self, allowance: float, folder: str | None) -> None:
        self._allowance = allowance
        self._folder = scratch_folder(folder)
        self._panels: list[np.ndarray | _PanelOnDisk] = []
        self._file: IO[bytes] | None = None
        self.bytes_on_disk = 0

    def __len__(self) -> int:
        return len(self._panels)

    def allocate(self, rows: int, columns: int) -> int:
        """Add an unwritten panel (rows, columns), and return its index."""
        nbytes = _DOUBLE_BYTES * rows * columns
        if nbytes <= max(self._allowance, 0):
            self._allowance -= nbytes
            self._panels.append(np.empty((rows, columns)))
        else:
            self._open_file()
            self._panels.append(_PanelOnDisk(self.bytes_on_disk, rows, columns))
            self.bytes_on_disk += nbytes
        return len(self._panels) - 1

    def append(self, matrix: np.ndarray) -> None:
        """Add a copy of `matrix` as the last panel."""
        self.write(self.allocate(*matrix.shape), 0, matrix)

    def write(self, index: int, first_row: int, rows: np.ndarray) -> None:
        """Copy `rows` (count, columns) into the panel `index`, from its row `first_row` on."""
        panel = self._panels[index]
        if isinstance(panel, np.ndarray):
            panel[first_row : first_row + len(rows)] = rows
            return
        self._write_at(panel, first_row * panel.columns, rows)

    def write_columns(self, index: int, first_column: int, columns: np.ndarray) -> None:
        """Copy `columns` (rows, count) into the panel `index`, from `first_column` on."""
        panel = self._panels[index]
        if isinstance(panel, np.ndarray):
            panel[:, first_column : first_column + columns.shape[1]] = columns
            return
        for number, row in enumerate(columns):
            self._write_at(panel, number * panel.columns + first_column, row)

    def read_columns(self, index: int, first_column: int, out: np.ndarray) -> None:
        """Fill the row-major `out` (rows, count) from the panel `index`, from `first_column` on."""
        panel = self._panels[index]
        if isinstance(panel, np.ndarray):
            out[...] = panel[:, first_column : first_column + out.shape[1]]
            return
        for number, row in enumerate(out):
            self._read_at(panel, number * panel.columns + first_column, row)

    def __getitem__(self, index: int) -> np.ndarray:
        """A panel (rows, columns): the stored array itself, or a copy of one that is on disk."""
        return self.borrow(index, Workspace())

    def borrow(self, index: int, workspace: Workspace) -> np.ndarray:
        """Like ``store[index]``, but a copy is valid only until `workspace` takes the next."""
        panel = self._panels[index]
        if isinstance(panel, np.ndarray):
            return panel
        matrix = workspace.get("stored panel", (panel.rows, panel.columns))
        self._read_at(panel, 0, matrix)
        return matrix

    def _write_at(self, panel: _PanelOnDisk, element: int, values: np.ndarray) -> None:
        assert self._file is not None
        data = _bytes_of(np.ascontiguousarray(values, dtype=float))
        try:
            write_at(self._file.fileno(), data, panel.offset + _DOUBLE_BYTES * element)
        except OSError as error:
            raise self._write_failure(error) from error

    def _read_at(self, panel: _PanelOnDisk, element: int, out: np.ndarray) -> None:
        assert self._file is not None
        offset = panel.offset + _DOUBLE_BYTES * element
        if read_at(self._file.fileno(), _bytes_of(out), offset) < out.nbytes:
            raise StorageError(f"The scratch file in {self._folder} ends early. Run again.")

    def _open_file(self) -> None:
        if self._file is not None:
            return
        try:
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        except OSError as error:
            raise self._write_failure(error) from error
        weakref.finalize(self, self._file.close)

    def _write_failure(self, error: OSError) -> StorageError:
        return StorageError(
            f"Cannot write scratch data in {self._folder}: {error.strerror}. Free some space, "
            f"choose another folder with {option('scratch')}, or raise {option('max_memory')}."
        )
