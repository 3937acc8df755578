"""The table of input formats, and how a file is matched to one."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import h5py

from lsrpa.io import chk, text
from lsrpa.io.fcidump import Hamiltonian, read_fcidump
from lsrpa.io.molden import read_molden
from lsrpa.io.wavefunction import Wavefunction
from lsrpa.io.xyz import Geometry, read_xyz

Input = list[Geometry] | Hamiltonian | Wavefunction

#: A format is told from this many lines, and from this many characters of each.
_HEAD_LINES = 200
_HEAD_COLUMNS = 200


@dataclass(frozen=True)
class Format:
    """A text format.

    Attributes:
        name: What users call it.
        read: Its reader.
        mark: A regular expression that is searched for in the head of the file, ignoring case.
            The head has no blank lines, and its lines are stripped. ``\\A`` is the start of the
            first line, and ``^`` that of any line.
        suffixes: In lower case. They decide only if no format's mark is found.
    """

    name: str
    read: Callable[[Path], Input]
    mark: str
    suffixes: tuple[str, ...]


#: The first format whose mark is found reads the file.
FORMATS = (
    Format("FCIDUMP", read_fcidump, r"\A[&$]\s*fci", (".fcidump",)),
    Format("Molden", read_molden, r"\A\[", (".molden",)),
)


def _head(path: Path) -> str:
    stripped = (line.strip() for line in text.lines(path, chk.MAX_BYTES))
    filled = (line[:_HEAD_COLUMNS] for line in stripped if line)
    return "\n".join(itertools.islice(filled, _HEAD_LINES))


def _reader(path: Path) -> Callable[[Path], Input]:
    head = _head(path)
    for candidate in FORMATS:
        if re.search(candidate.mark, head, re.IGNORECASE | re.MULTILINE):
            return candidate.read
    for candidate in FORMATS:
        if path.suffix.lower() in candidate.suffixes:
            return candidate.read
    return read_xyz


def read_input(path: Path) -> Input:
    """The geometries, the Hamiltonian or the orbitals in a file of any known format.

    Raises:
        InputError: The file is missing, too large or faulty.
    """
    text.checked_size(path, chk.MAX_BYTES)  # the largest limit of any format
    if h5py.is_hdf5(path):
        return chk.read_chk(path)
    return _reader(path)(path)
