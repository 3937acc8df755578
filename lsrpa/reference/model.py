"""The zeroth-order problem as plain arrays. A single reference has an empty active space."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class _ReadOnly:
    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                value = np.array(value)
                value.flags.writeable = False
                object.__setattr__(self, field.name, value)


@dataclass(frozen=True, eq=False)
class Orbitals(_ReadOnly):
    """Correlated canonical orbitals, ordered by irrep and then by energy."""

    coeff: np.ndarray  # (nao, n)
    energies: np.ndarray  # (n,)
    irreps: np.ndarray  # (n,) abelian labels that multiply by XOR; all zero without symmetry

    def __len__(self) -> int:
        return len(self.energies)


@dataclass(frozen=True, eq=False)
class OrbitalSet:
    """The inactive orbitals of one spin, or of both."""

    core: Orbitals
    virtual: Orbitals


@dataclass(frozen=True, eq=False)
class ActiveSpace(_ReadOnly):
    """The active part of Dyall's Hamiltonian, and the reference state in it."""

    coeff: np.ndarray  # (nao, n)
    irreps: np.ndarray  # (n,)
    h1: np.ndarray  # (n, n), with the field of the core
    eri: np.ndarray  # (n(n+1)/2, n(n+1)/2), chemists' order
    nalpha: int
    nbeta: int
    ci: np.ndarray  # (alpha strings, beta strings)
    energy: float  # eigenvalue of the active Hamiltonian
    spin: int  # 2S
    irrep: int

    def __len__(self) -> int:
        return len(self.irreps)

    @classmethod
    def empty(cls, nao: int) -> ActiveSpace:
        nothing = np.zeros((0, 0))
        return cls(
            np.zeros((nao, 0)), np.zeros(0, int), nothing, nothing, 0, 0, np.ones((1, 1)), 0.0, 0, 0
        )


@dataclass(frozen=True, eq=False)
class Reference:
    """Everything that the zeroth order contributes, but for the two-electron integrals."""

    energy: float  # expectation value of the Hamiltonian: for Kohn-Sham, the HF functional
    sets: tuple[OrbitalSet, ...]  # one if spin-restricted, else alpha and beta
    active: ActiveSpace
    notes: tuple[str, ...] = ()  # warnings for the user


@dataclass(frozen=True, eq=False)
class Interaction:
    """Where two-electron integrals come from: a molecule's basis, or a table."""

    nao: int
    mol: Any = None
    eri: np.ndarray | None = None  # in any of PySCF's packings


@dataclass(frozen=True)
class Shape:
    """The dimensions of a reference, known before any heavy work."""

    kind: str  # "RHF", "UKS", "CASSCF", ...
    nao: int
    ncore: tuple[int, ...]  # correlated, per orbital set
    nvirtual: tuple[int, ...]
    nactive: int = 0
    nelec_active: tuple[int, int] = (0, 0)
    nfrozen: int = 0
    group_order: int = 1
