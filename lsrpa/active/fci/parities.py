"""Find the abelian symmetry of an active space from its integrals alone.

Most references are run without a point group, yet keep their molecule's symmetry to rounding. One
product with the Hamiltonian serves a vector of every irrep, so knowing it makes Lanczos cheaper.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from lsrpa.reference.determinants import determinant_irreps
from lsrpa.reference.model import ActiveSpace

#: An integral, in Eh, or the norm of a part of the CI vector, that counts as zero.
_ZERO_INTEGRAL, _ZERO_NORM = 1e-11, 1e-9
#: As many parities as D2h has.
_MOST = 3


def _conserved(space: ActiveSpace) -> list[int]:
    """Independent sets of orbitals, as bit masks, whose electron count H keeps even or odd."""
    bits = 1 << np.arange(len(space), dtype=np.int64)
    pairs = (bits[:, None] ^ bits)[np.tril_indices(len(space))]
    hops = (bits[:, None] ^ bits)[np.abs(space.h1) > _ZERO_INTEGRAL]
    scatterings = (pairs[:, None] ^ pairs)[np.abs(space.eri) > _ZERO_INTEGRAL]
    masks = bits[1:].tolist()  # without the first orbital: the set of all of them says nothing
    for changed in np.union1d(hops, scatterings).tolist():
        broken = [mask for mask in masks if (mask & changed).bit_count() % 2]
        masks = [mask for mask in masks if mask not in broken] + [m ^ broken[0] for m in broken[1:]]
    return masks


def with_parities(space: ActiveSpace) -> ActiveSpace:
    """A space without a point group, labelled by the parities that its state shares with H."""
    irreps, irrep, found = np.zeros(len(space), dtype=int), 0, 0
    for mask in _conserved(space):
        odd = (mask >> np.arange(len(space))) & 1
        sides = determinant_irreps(odd, space.nalpha, space.nbeta)
        weights = np.bincount(sides.ravel(), (space.ci**2).ravel(), minlength=2)
        if weights.min() < _ZERO_NORM**2 and found < _MOST:
            irreps, irrep, found = 2 * irreps + odd, 2 * irrep + int(weights.argmax()), found + 1
    return dataclasses.replace(space, irreps=irreps, irrep=irrep)
