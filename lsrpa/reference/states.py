"""Pick one state out of a CAS object, which may hold several roots, spins or irreps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf.fci.addons import _unpack_nelec

from lsrpa.errors import InputError, option
from lsrpa.reference.determinants import string_count


@dataclass(frozen=True, eq=False)
class State:
    """One root of a CAS object, as the object holds it.

    Attributes:
        ci: The CI vector, (alpha strings, beta strings).
        nelec: The active electrons, alpha and beta.
        energy: The total energy that the object reports for it.
    """

    ci: np.ndarray
    nelec: tuple[int, int]
    energy: float


def _solver_of(mc: Any, root: int) -> Any:
    """The CI solver that made `root`: mixed state averages have one for each spin or irrep."""
    for solver in getattr(mc.fcisolver, "fcisolvers", ()):
        if root < solver.nroots:
            return solver
        root -= solver.nroots
    return mc.fcisolver


def _electrons_of(mc: Any, root: int, ci_size: int) -> tuple[int, int]:
    """The active alpha and beta electrons of `root`, whose vector has `ci_size` elements."""
    spin = getattr(_solver_of(mc, root), "spin", None)
    if spin is None:
        nalpha, nbeta = _unpack_nelec(mc.nelecas)
    else:
        nalpha, nbeta = _unpack_nelec(sum(mc.nelecas), spin)
    if ci_size != string_count(mc.ncas, nalpha) * string_count(mc.ncas, nbeta):
        nalpha, nbeta = mc.nelecas  # an explicit (alpha, beta) pair overrides the solver's spin
    return int(nalpha), int(nbeta)


def _checked_root(root: int | None, nstates: int) -> int:
    if root is None and nstates > 1:
        raise InputError(
            f"The reference holds {nstates} states. Choose one with {option('root', 0)} to "
            f"{option('root', nstates - 1)}."
        )
    root = root or 0
    if root >= nstates:
        raise InputError(
            f"{option('root', root)}, but the reference holds {nstates} state(s), counted from 0."
        )
    return root


def choose_state(mc: Any, root: int | None) -> State:
    """The state that `root` picks. An object with several needs an explicit choice."""
    if isinstance(mc.ci, list | tuple):
        vectors = list(mc.ci)
        energies = np.ravel(getattr(mc, "e_states", mc.e_tot))
    else:
        vectors = [mc.ci]
        energies = np.ravel(mc.e_tot)
    root = _checked_root(root, len(vectors))
    ci = vectors[root]
    nalpha, nbeta = _electrons_of(mc, root, np.size(ci))
    shape = (string_count(mc.ncas, nalpha), string_count(mc.ncas, nbeta))
    is_whole = isinstance(ci, np.ndarray) and ci.size == shape[0] * shape[1]
    is_selected = hasattr(ci, "_strs")
    if not is_whole or is_selected or np.iscomplexobj(ci):
        raise InputError(
            f"The CI solver {type(mc.fcisolver).__name__} does not give a real vector over all "
            "determinants. Use PySCF's FCI solver: selected CI and DMRG are not supported."
        )
    return State(np.asarray(ci).reshape(shape), (nalpha, nbeta), float(energies[root]))
