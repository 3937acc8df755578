"""A converged reference as plain arrays. Their names are part of the stored formats."""

from __future__ import annotations

from typing import Any

import numpy as np

from lsrpa.reference.objects import is_cas, mean_field

Solution = dict[str, np.ndarray]


def solution_of(reference: Any) -> Solution:
    """The orbitals, occupations and energies that an SCF or CAS object holds."""
    mf = mean_field(reference)
    values = {
        "scf_coeff": mf.mo_coeff,
        "scf_occ": mf.mo_occ,
        "scf_energies": mf.mo_energy,
        "scf_total": mf.e_tot,
        "converged": np.all(reference.converged),
    }
    if is_cas(reference) and reference.ci is not None:
        values["cas_coeff"] = reference.mo_coeff
        values["cas_size"] = (sum(reference.nelecas), reference.ncas)
        values["cas_totals"] = getattr(reference, "e_states", reference.e_tot)
    return {name: np.array(v, dtype=float) for name, v in values.items() if v is not None}


def with_ci_vectors(reference: Any) -> Solution:
    """`solution_of`, and the CI vectors too: all that `restore` needs."""
    solution = solution_of(reference)
    if is_cas(reference):
        solution["cas_ci"] = np.array(reference.ci, dtype=float)
    return solution


def active_size(solution: Solution) -> tuple[int, int]:
    """Active (electrons, orbitals)."""
    electrons, orbitals = solution["cas_size"]
    return int(electrons), int(orbitals)


def restore(reference: Any, solution: Solution) -> None:
    """Put a solution with its CI vectors into an object of its kind, in place of a run."""
    mf = mean_field(reference)
    mf.mo_coeff = solution["scf_coeff"]
    mf.mo_occ = solution.get("scf_occ")
    mf.mo_energy = solution.get("scf_energies")
    mf.e_tot = float(solution["scf_total"])
    if is_cas(reference):
        several_states = solution["cas_totals"].size > 1
        reference.mo_coeff = solution["cas_coeff"]
        reference.ci = list(solution["cas_ci"]) if several_states else solution["cas_ci"]
        reference.e_tot = solution["cas_totals"][()]
        reference.fcisolver.__dict__["e_states"] = reference.e_tot
    reference.converged = bool(solution["converged"])
