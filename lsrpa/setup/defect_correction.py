"""Converge an SCF object with few builds of its own potential.

PySCF's driver iterates a cheap model: fitted J and K, early exchange in single precision, and a
coarse grid. At the model's solution the true potential is built, and the difference, the defect,
is added to the model's. Each such round cuts the true gradient a hundredfold or more. Only the true
gradient decides convergence, so the model has no part in the result.
"""

from __future__ import annotations

import math
from contextlib import nullcontext
from typing import Any

import numpy as np
from pyscf import df, lib, scf

from lsrpa.integrals.mean_field.equipment import (
    computes_exact_integrals,
    fast_xc,
    handover_of,
    is_worthwhile,
    remembering,
)
from lsrpa.integrals.mean_field.fast_fit import FastFit
from lsrpa.integrals.mean_field.memo import Memo
from lsrpa.reference.objects import is_kohn_sham, silence
from lsrpa.runtime.threads import same_workers

#: The gradient, in Eh, that the uncorrected model is taken to: about the size of its defect.
_FIRST_TARGET = 1e-3
#: What a round can gain at best. Converging the model further would be wasted.
_GAIN = 1e-3
#: A round that does not cut the true gradient to this share shows that the model is too poor.
_LEAST_GAIN = 0.5
#: Exchange in single precision leaves about 2e-5 Eh in the gradient of 300 basis functions.
_SINGLE_PRECISION_ABOVE = 2e-4
#: Radial and angular points for each atom of the model's grid: a seventh of PySCF's default.
_COARSE_GRID = (35, 86)
#: Below this many basis functions the driver's own algebra is quick, and its BLAS threads would
#: only go on spinning against those that build the next potential.
_SERIAL_DRIVER_BELOW = 1000


def gradient_tolerance(mf: Any) -> float:
    """The gradient at which `mf` has met both its thresholds. The energy errs by its square."""
    return min(mf.conv_tol_grad or math.inf, math.sqrt(mf.conv_tol) / 3)


def can_correct_defects(mf: Any) -> bool:
    """Whether the object is large enough, and has PySCF's usual driver and convergence test."""
    if not is_worthwhile(mf) or mf.mol.nelectron < 2 or mf.max_cycle < 1:
        return False
    usual_driver = type(mf).kernel is scf.hf.SCF.kernel and type(mf).scf is scf.hf.SCF.scf
    return usual_driver and mf.check_convergence is None and isinstance(mf.diis, bool | int)


def _exchange_fit(mf: Any) -> Any:
    """PySCF's usual fit for Coulomb and exchange in the object's basis."""
    quiet = mf.mol.copy(deep=False)
    quiet.verbose = 0
    with silence():
        return df.DF(quiet, df.make_auxbasis(quiet)).set(max_memory=mf.max_memory)


class _Model:
    """A copy of an SCF object, with a cheaper potential plus a constant `defect`.

    Attributes:
        mf: The copy.
        is_true: Whether it differs from the object only in the precision of early cycles.
    """

    def __init__(self, true: Any) -> None:
        self.is_true = True
        self._defect: np.ndarray | float = 0.0
        self._target = _FIRST_TARGET
        self._callback = true.callback
        mf = true.copy()
        if computes_exact_integrals(true):
            handover = handover_of(true)
            scratch = None if handover is None else handover.scratch
            mf = mf.density_fit(with_df=FastFit(_exchange_fit(true), scratch, Memo()))
            self.is_true = False
        if is_kohn_sham(true):
            mf.grids = true.grids.copy().reset().set(atom_grid=_COARSE_GRID)
            mf._numint = fast_xc(true, Memo())
            self.is_true = False
        self._plain_potential = mf.get_veff
        mf.get_veff = self._potential
        mf.check_convergence = self._has_converged
        mf.callback = self._after_cycle
        mf.conv_check = False
        mf.scf_summary = {}
        mf._finalize = lambda: mf  # the true object reports the end
        mf.check_sanity = lambda: mf  # or PySCF would warn of the methods replaced here
        self.mf = mf

    def _potential(self, mol: Any = None, dm: Any = None, *_: Any, **__: Any) -> np.ndarray:
        potential = self._plain_potential(mol, dm)
        return lib.tag_array(potential + self._defect, **getattr(potential, "__dict__", {}))

    def _has_converged(self, cycle: dict[str, Any]) -> bool:
        return bool(cycle["norm_gorb"] < self._target)

    def _after_cycle(self, cycle: dict[str, Any]) -> None:
        if cycle["norm_gorb"] < _SINGLE_PRECISION_ABOVE:
            self._use_single_precision(False)
        if callable(self._callback):
            self._callback(cycle)

    def _use_single_precision(self, single: bool) -> None:
        fit = getattr(self.mf, "with_df", None)
        if isinstance(fit, FastFit):
            fit.single = single

    def run(self, start: np.ndarray, gradient: float, target: float) -> None:
        """Iterate from the density `start`, whose `gradient` is known roughly, down to `target`."""
        self._target = target
        self._use_single_precision(gradient > _SINGLE_PRECISION_ABOVE)
        small = self.mf.mol.nao < _SERIAL_DRIVER_BELOW
        try:
            with same_workers() if small else nullcontext():
                self.mf.kernel(dm0=start)
        finally:
            self._use_single_precision(False)
        self.mf.diis_start_cycle = 0  # later starts are good, and worth remembering

    def correct(self, dm: np.ndarray, true_potential: np.ndarray) -> None:
        """Make the model's potential equal to `true_potential` at the density `dm`."""
        self._defect = np.asarray(true_potential) - np.asarray(self._plain_potential(None, dm))

    def release(self) -> None:
        """Break the cycle between the copy and this object, so that the factors are freed now."""
        vars(self.mf).clear()


def _adopt(mf: Any, model: Any, hcore: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Give `mf` the model's occupied space. Returns its density, true potential and gradient."""
    dm = model.make_rdm1()
    with remembering(mf):
        potential = mf.get_veff(mf.mol, dm)
    fock = mf.get_fock(hcore, vhf=potential, dm=dm)
    mf.mo_occ = model.mo_occ
    mf.mo_energy, mf.mo_coeff = mf.canonicalize(model.mo_coeff, model.mo_occ, fock)
    mf.e_tot = mf.energy_tot(dm, hcore, potential)
    gradient = float(np.linalg.norm(mf.get_grad(model.mo_coeff, model.mo_occ, fock)))
    lib.logger.info(mf, "true E= %.15g  |g|= %4.3g", mf.e_tot, gradient)
    return dm, potential, gradient


def converge_by_defect_correction(mf: Any, start: np.ndarray | None) -> None:
    """Run `mf`, as its `kernel` would.

    Args:
        mf: An SCF object, within `equipped_to_run`. `max_cycle` limits each round.
        start: The first density, or None for the object's own guess.
    """
    mf.build()
    dm = mf.get_init_guess(mf.mol, mf.init_guess) if start is None else start
    if is_kohn_sham(mf):
        mf.initialize_grids(mf.mol, dm)
    hcore = mf.get_hcore()
    tolerance = gradient_tolerance(mf)
    model = _Model(mf)
    model.mf.get_hcore = lambda *_: hcore
    target = tolerance if model.is_true else max(tolerance, _FIRST_TARGET)
    gradient = math.inf
    try:
        while True:
            model.run(dm, gradient, target)
            before = gradient
            dm, potential, gradient = _adopt(mf, model.mf, hcore)
            mf.converged = gradient < tolerance
            first_round_failed = before == math.inf and not model.mf.converged
            if mf.converged or first_round_failed:
                mf._finalize()
                return
            if gradient > _LEAST_GAIN * before:
                break
            model.correct(dm, potential)
            target = max(tolerance / 2, _GAIN * gradient)
    finally:
        model.release()
    mf.kernel(dm0=dm)
