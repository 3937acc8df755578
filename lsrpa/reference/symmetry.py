"""Abelian point-group labels, read off the orbitals themselves and not from stored tags."""

from __future__ import annotations

from typing import Any

import numpy as np

#: Largest weight of other irreps in an orbital that still counts as pure.
PURITY = 1e-11


class BrokenSymmetry(Exception):
    """The reference does not have its molecule's point group; it is then treated without one."""


def group_order(mol: Any) -> int:
    """Number of irreps of the abelian group in use."""
    if not mol.symmetry or getattr(mol, "symm_orb", None) is None:
        return 1
    return len({int(irrep) % 10 for irrep in mol.irrep_id})


def irrep_projectors(mol: Any, overlap: np.ndarray) -> dict[int, np.ndarray]:
    """For each irrep, the map from AO coefficients to an orthonormal basis of that irrep.

    For linear molecules and atoms, PySCF's irrep number modulo ten is that of D2h or C2v.
    """
    if group_order(mol) == 1 or len(mol.symm_orb[0]) != len(overlap):
        return {}
    functions: dict[int, list[np.ndarray]] = {}
    for irrep, adapted in zip(mol.irrep_id, mol.symm_orb, strict=True):
        functions.setdefault(int(irrep) % 10, []).append(adapted)
    projectors = {}
    for irrep, parts in functions.items():
        adapted = np.hstack(parts)
        values, vectors = np.linalg.eigh(adapted.T @ overlap @ adapted)
        keep = values > 1e-13
        projectors[irrep] = (vectors[:, keep] / np.sqrt(values[keep])).T @ adapted.T @ overlap
    return projectors


def split_by_irrep(coeff: np.ndarray, projectors: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Orthonormal combinations (n, n_irrep) of the orbitals that belong to each irrep."""
    if not projectors:
        return {0: np.eye(coeff.shape[1])}
    parts = {}
    for irrep, projector in sorted(projectors.items()):
        component = projector @ coeff
        weights, vectors = np.linalg.eigh(component.T @ component)
        if np.any(np.minimum(weights, 1 - weights) > PURITY):
            raise BrokenSymmetry
        parts[irrep] = vectors[:, weights > 0.5]
    return parts


def label(coeff: np.ndarray, projectors: dict[int, np.ndarray]) -> np.ndarray:
    """The irrep of each orbital as it stands."""
    if not projectors:
        return np.zeros(coeff.shape[1], dtype=int)
    weights = np.array([((p @ coeff) ** 2).sum(axis=0) for p in projectors.values()])
    if np.any(weights.max(axis=0) < 1 - PURITY):
        raise BrokenSymmetry
    return np.array(list(projectors))[weights.argmax(axis=0)]
