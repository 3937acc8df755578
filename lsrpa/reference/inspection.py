"""The way in for a PySCF object: cheap checks and sizes first, the heavy conversion later."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from lsrpa.errors import InputError, option
from lsrpa.reference import objects
from lsrpa.reference.cas import cas_reference
from lsrpa.reference.meanfield import mean_field_reference, spin_occupations
from lsrpa.reference.model import Interaction, Reference, Shape
from lsrpa.reference.orbitals import ACTIVE, CORE, VIRTUAL, Partition, partition
from lsrpa.reference.states import State, choose_state
from lsrpa.reference.symmetry import group_order
from lsrpa.runtime.records import digest

#: Coordinates, in Bohr, that agree to this many decimals are one geometry.
_GEOMETRY_DECIMALS = 8


def _roles(obj: Any, nao: int) -> np.ndarray:
    """The role of each orbital, (sets, nmo). An object not yet run is filled in order."""
    nmo = nao if obj.mo_coeff is None else np.shape(obj.mo_coeff)[-1]
    if objects.is_cas(obj):
        roles = np.full((1, nmo), VIRTUAL)
        roles[0, : obj.ncore] = CORE
        roles[0, obj.ncore : obj.ncore + obj.ncas] = ACTIVE
        return roles
    if obj.mo_occ is not None:
        return np.where(spin_occupations(obj) > 0, CORE, VIRTUAL)
    noccupied = obj.mol.nelec[:1] if objects.is_restricted_closed(obj) else obj.mol.nelec
    return np.where(np.arange(nmo) < np.array(noccupied)[:, None], CORE, VIRTUAL)


def _geometry_digest(interaction: Interaction) -> str:
    if interaction.mol is None:
        return digest(interaction.eri)
    coordinates = interaction.mol.atom_coords().round(_GEOMETRY_DECIMALS)
    return digest(coordinates + 0.0)  # adding zero turns -0.0, whose bytes differ, into 0.0


def _basis_digest(interaction: Interaction) -> str:
    mol = interaction.mol
    shells = []
    if mol is not None:
        shells = [(mol.bas_atom(s), mol.bas_angular(s), mol.bas_exp(s)) for s in range(mol.nbas)]
    return digest(shells, int(interaction.nao))


@dataclass(frozen=True, eq=False)
class Inspection:
    """A recognised PySCF object. It need not have been run, unless it is to be converted.

    Attributes:
        obj: The user's object, which is never changed.
        shape: Its dimensions.
        interaction: Its two-electron interaction.
        partitions: The orbitals to correlate, for each orbital set.
        state: The chosen root of a CAS object that has been run, else None.
    """

    obj: Any
    shape: Shape
    interaction: Interaction
    partitions: list[Partition]
    state: State | None

    @classmethod
    def of(cls, obj: Any, frozen: Any, root: int | None) -> Inspection:
        """Recognise `obj`, and apply the options `frozen` and `root` to it.

        Raises:
            InputError: If the object is no supported reference, or the options do not suit it.
        """
        kind = objects.kind_of(obj)
        interaction = objects.interaction_of(obj)
        partitions = partition(obj.mol, _roles(obj, interaction.nao), frozen)
        state = None
        nactive = 0
        nelec = (0, 0)
        if objects.is_cas(obj):
            nactive = int(obj.ncas)
            nelec = obj.nelecas
            if obj.ci is not None:
                state = choose_state(obj, root)
                nelec = state.nelec
        elif root:
            raise InputError(
                f"{option('root', root)} needs a CAS reference with several states, not {kind}."
            )
        shape = Shape(
            kind=kind,
            nao=int(interaction.nao),
            ncore=tuple(len(chosen.core) - chosen.lowest_frozen for chosen in partitions),
            nvirtual=tuple(len(chosen.virtual) for chosen in partitions),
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
        """What defines the calculation, whichever phases a run of it gave the orbitals.

        Checkpoints store this, so its keys and digests belong to their format.
        """
        shape = self.shape
        functional = str(getattr(self.obj, "xc", "")).lower()
        return {
            "geometry": _geometry_digest(self.interaction),
            "elements": list(self.obj.mol.elements),
            "basis": _basis_digest(self.interaction),
            "reference": [shape.kind, functional],
            "orbital counts": [shape.ncore, shape.nvirtual, shape.nactive, shape.nelec_active],
            "frozen": digest(self.partitions) if shape.nfrozen else None,
        }

    def snapshot(self) -> str:
        """A fingerprint that changes whenever the object's solution does."""
        solution = self.state or [np.asarray(self.obj.mo_occ), np.asarray(self.energy)]
        return digest(self.problem(), np.asarray(self.obj.mo_coeff), solution)

    def convert(self, max_memory: float, allow_unconverged: bool) -> Reference:
        """Build the zeroth order.

        Args:
            max_memory: PySCF's limit for the whole process, in MB.
            allow_unconverged: Whether to accept orbitals that do not solve the object's equations.
        """
        twin = objects.detached(self.obj, max_memory)
        if self.state is None:
            return mean_field_reference(twin, self.interaction, self.partitions, allow_unconverged)
        return cas_reference(
            twin, self.interaction, self.partitions[0], self.state, allow_unconverged
        )
