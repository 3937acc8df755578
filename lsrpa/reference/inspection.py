"""The way in for a PySCF object: cheap checks and sizes first, the heavy conversion later."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from lsrpa.errors import InputError
from lsrpa.reference import objects
from lsrpa.reference.cas import State, cas_reference, choose_state
from lsrpa.reference.meanfield import mean_field_reference, spin_occupations
from lsrpa.reference.model import Interaction, Reference, Shape
from lsrpa.reference.orbitals import Partition, partition
from lsrpa.reference.symmetry import group_order
from lsrpa.runtime.records import digest


def _roles(obj: Any, nao: int) -> np.ndarray:
    """ "c", "a" or "v" for each orbital, (sets, nmo). An object not yet run is filled in order."""
    index = np.arange(nao if obj.mo_coeff is None else np.shape(obj.mo_coeff)[-1])
    if objects.is_cas(obj):
        return np.select([index < obj.ncore, index < obj.ncore + obj.ncas], ["c", "a"], "v")[None]
    if obj.mo_occ is not None:
        return np.where(spin_occupations(obj) > 0, "c", "v")
    counts = obj.mol.nelec[:1] if objects.kind_of(obj) in ("RHF", "RKS") else obj.mol.nelec
    return np.where(index < np.array(counts)[:, None], "c", "v")


@dataclass(frozen=True, eq=False)
class Inspection:
    """A recognised PySCF object. It need not have been run, unless it is to be converted."""

    obj: Any
    shape: Shape
    interaction: Interaction
    partitions: list[Partition]
    state: State | None

    @classmethod
    def of(cls, obj: Any, frozen: Any, root: int | None) -> Inspection:
        kind, interaction = objects.kind_of(obj), objects.interaction_of(obj)
        partitions = partition(obj.mol, _roles(obj, interaction.nao), frozen)
        state, nactive, nelec = None, 0, (0, 0)
        if objects.is_cas(obj):
            state = None if obj.ci is None else choose_state(obj, root)
            nactive, nelec = int(obj.ncas), state.nelec if state else obj.nelecas
        elif root:
            raise InputError(f"root={root} needs a CAS reference with several states, not {kind}.")
        shape = Shape(
            kind=kind,
            nao=int(interaction.nao),
            ncore=tuple(len(p.core) - p.lowest_frozen for p in partitions),
            nvirtual=tuple(len(p.virtual) for p in partitions),
            nactive=nactive,
            nelec_active=(int(nelec[0]), int(nelec[1])),
            nfrozen=partitions[0].nfrozen,
            group_order=group_order(obj.mol),
        )
        return cls(obj, shape, interaction, partitions, state)

    @property
    def energy(self) -> float:
        """The energy that the object itself reports."""
        return self.state.energy if self.state else float(self.obj.e_tot)

    def problem(self) -> dict[str, Any]:
        """What defines the calculation, whichever phases a run of it gave the orbitals."""
        mol, table = self.interaction.mol, self.interaction.eri
        shells = [] if mol is None else range(mol.nbas)
        basis = [(mol.bas_atom(s), mol.bas_angular(s), mol.bas_exp(s)) for s in shells]
        shape = self.shape
        return {
            "geometry": digest(table if mol is None else mol.atom_coords().round(8) + 0.0),
            "elements": list(self.obj.mol.elements),
            "basis": digest(basis, shape.nao),
            "reference": [shape.kind, str(getattr(self.obj, "xc", "")).lower()],
            "orbital counts": [shape.ncore, shape.nvirtual, shape.nactive, shape.nelec_active],
            "frozen": digest(self.partitions) if shape.nfrozen else None,
        }

    def snapshot(self) -> str:
        """A fingerprint that changes whenever the object's solution does."""
        solution = self.state or [np.asarray(self.obj.mo_occ), np.asarray(self.energy)]
        return digest(self.problem(), np.asarray(self.obj.mo_coeff), solution)

    def convert(self, max_memory: float, allow_unconverged: bool) -> Reference:
        """Build the zeroth order. PySCF is held to `max_memory` MB for the whole process."""
        twin = objects.detached(self.obj, max_memory)
        if self.state is None:
            return mean_field_reference(twin, self.interaction, self.partitions, allow_unconverged)
        return cas_reference(
            twin, self.interaction, self.partitions[0], self.state, allow_unconverged
        )
