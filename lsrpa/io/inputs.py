"""Tell the input formats apart by their content."""

from __future__ import annotations

import re
from pathlib import Path

import h5py

from lsrpa.io import chk, text
from lsrpa.io.fcidump import Hamiltonian, read_fcidump
from lsrpa.io.molden import read_molden
from lsrpa.io.wavefunction import Wavefunction
from lsrpa.io.xyz import Geometry, read_xyz

Input = list[Geometry] | Hamiltonian | Wavefunction


def read_input(path: Path) -> Input:
    text.checked_size(path, chk.MAX_BYTES)
    if h5py.is_hdf5(path):
        return chk.read_chk(path)
    first = next((line.strip() for line in text.lines(path, chk.MAX_BYTES) if line.strip()), "")
    if re.match(r"[&$]\s*fci", first, re.I) or "fcidump" in path.suffix.lower():
        return read_fcidump(path)
    if first.startswith("[") or path.suffix.lower() == ".molden":
        return read_molden(path)
    return read_xyz(path)
