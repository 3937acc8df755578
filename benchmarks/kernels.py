"""Each hand-written kernel against the library call, or the plain code, that it stands in for.

Both sides of a contest get the same input in the same process, on one thread, and must agree.
"""

from __future__ import annotations

import itertools
import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numba
import numpy as np
from pyscf import ao2mo, df, gto
from pyscf.fci import cistring, direct_spin0, direct_spin1

from benchmarks import molecules
from benchmarks.measure import Record, has_avx2
from lsrpa.active import kernels
from lsrpa.integrals.compiled.gather import gather
from lsrpa.integrals.compiled.shell_pairs import ShellPairs
from lsrpa.integrals.compiled.three_centre import ThreeCentre
from lsrpa.integrals.sources import Libcint
from lsrpa.methods import unit_matrices
from lsrpa.methods.drpa import rank_updates
from lsrpa.reference import determinants
from lsrpa.reference.active_integrals import from_packed
from lsrpa.runtime.simd import LANES, sum_of_dots

#: The sides take turns for this many seconds, and at least this many times.
_SECONDS = 0.5
_FEWEST_TURNS = 2
#: The difference allowed between the sides, over the largest element, in each precision.
_DOUBLE = 1e-11
_SINGLE = 1e-5
#: OpenBLAS reads its settings when it is loaded. NumPy's and SciPy's are loaded first, so that
#: only PySCF's, which may not recognise the processor, is told which kernels to use.
_HASWELL_FOR_PYSCF = "import os, numpy, scipy.linalg; os.environ['OPENBLAS_CORETYPE'] = 'Haswell'"


@dataclass(frozen=True)
class Contest:
    """Two ways to one result."""

    kernel: str
    size: str
    peer: str
    ours: Callable[[], np.ndarray | float]
    theirs: Callable[[], np.ndarray | float]
    tolerance: float = _DOUBLE


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def checked_difference(contest: Contest) -> float:
    """The largest difference between the two results, over the largest element.

    Raises:
        ArithmeticError: It is above the contest's tolerance.
    """
    expected = np.array(contest.theirs())  # a copy, for the sides may share a work array
    difference = float(np.abs(contest.ours() - expected).max() / np.abs(expected).max())
    if not difference <= contest.tolerance:
        raise ArithmeticError(f"{contest.kernel} differs from {contest.peer} by {difference:.1e}.")
    return difference


def judge(contest: Contest) -> Record:
    """Compare the results, which also warms both sides up, and then take each side's best time."""
    difference = checked_difference(contest)
    ours: list[float] = []
    theirs: list[float] = []
    while len(ours) < _FEWEST_TURNS or sum(ours) + sum(theirs) < _SECONDS:
        ours.append(_seconds(contest.ours))
        theirs.append(_seconds(contest.theirs))
    return {
        "kernel": contest.kernel,
        "size": contest.size,
        "peer": contest.peer,
        "seconds": min(ours),
        "peer_seconds": min(theirs),
        "difference": difference,
    }


def _random(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).standard_normal(shape)


def _symmetric(size: int) -> np.ndarray:
    matrix = _random(size, size)
    return matrix + matrix.T


def _three_centre(name: str, atoms: molecules.Atoms, basis: str) -> Contest:
    """All integrals, with the setting up, in blocks. Each P is contracted with one matrix."""
    mol = gto.M(atom=atoms, basis=basis, verbose=0)
    auxmol = df.make_auxmol(mol, f"{basis}-ri")
    density = _symmetric(mol.nao)
    starts = auxmol.ao_loc_nr()
    shells_per_block = 10
    edges = [*range(0, auxmol.nbas, shells_per_block), auxmol.nbas]

    def contracted(engine: ThreeCentre | Libcint) -> np.ndarray:
        packed = np.bincount(engine.index.ravel(), density.ravel(), minlength=engine.length)
        buffer = np.empty((np.diff(starts[edges]).max(), engine.length))
        parts = []
        for first, stop in itertools.pairwise(edges):
            block = buffer[: starts[stop] - starts[first]]
            engine.compute(first, stop, block)
            parts.append(block @ packed)
        return np.concatenate(parts)

    return Contest(
        "three-centre integrals",
        f"{name}/{basis}: {mol.nao} functions, {auxmol.nao} auxiliary",
        "libcint",
        lambda: contracted(ThreeCentre(ShellPairs(mol), auxmol)),
        lambda: contracted(Libcint(mol, auxmol)),
    )


def _ci_product(norb: int, parity: int) -> Contest:
    """One product at half filling. Both sides have their tables ready."""
    nelec = (norb // 2, norb // 2)
    h1 = _symmetric(norb)
    eri = _symmetric(norb * (norb + 1) // 2)
    ci = _symmetric(determinants.string_count(norb, norb // 2))
    hamiltonian = determinants.Hamiltonian(h1, eri, *nelec)
    absorbed = direct_spin1.absorb_h1e(h1, eri, norb, nelec, 0.5)
    links = cistring.gen_linkstr_index_trilidx(range(norb), norb // 2)

    def pyscf_product() -> np.ndarray:
        if parity == 0:
            return direct_spin1.contract_2e(absorbed, ci, norb, nelec, (links, links))
        return direct_spin0.contract_2e(absorbed, ci, norb, nelec, links)

    return Contest(
        "CI product" if parity == 0 else "CI product, symmetric vector",
        f"CAS({norb},{norb})",
        "`direct_spin1.contract_2e`" if parity == 0 else "`direct_spin0.contract_2e`",
        lambda: hamiltonian(ci, parity),
        pyscf_product,
    )


@numba.njit(fastmath=True)
def _vector_sums(
    left: np.ndarray, right: np.ndarray, rows: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    out = np.empty(len(rows))
    for n in range(len(rows)):
        out[n] = sum_of_dots(left, right, rows, weights, n)  # type: ignore[call-arg]
    return out


@numba.njit(fastmath=True)
def _plain_sums(
    left: np.ndarray, right: np.ndarray, rows: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    out = np.zeros(len(rows))
    for n in range(len(rows)):
        for term in range(rows.shape[1]):
            i = rows[n, term, 0]
            j = rows[n, term, 1]
            dot = 0.0
            for k in range(left.shape[1]):
                dot += left[i, k] * right[j, k]
            out[n] += weights[n, term] * dot
    return out


def _sum_of_dots(norb: int) -> Contest:
    """The sums for one row of a CI product at half filling."""
    links = cistring.gen_linkstr_index_trilidx(range(norb), norb // 2)
    rows = np.ascontiguousarray(links[:, :, ::2], dtype=np.uint32)
    signs = np.ascontiguousarray(links[:, :, 3], dtype=float)
    width = LANES * math.ceil(((norb // 2) ** 2 + 1) / LANES)
    left = determinants.aligned_zeros(norb * (norb + 1) // 2, width)
    right = determinants.aligned_zeros(len(links), width)
    left[:] = _random(*left.shape)
    right[:] = _random(*right.shape)
    return Contest(
        "`sum_of_dots`",
        f"one row of CAS({norb},{norb})",
        "plain Numba loops",
        lambda: _vector_sums(left, right, rows, signs),
        lambda: _plain_sums(left, right, rows, signs),
    )


def _active_integrals(nao: int, nactive: int) -> Contest:
    npair = nao * (nao + 1) // 2
    eri = _random(npair * (npair + 1) // 2)
    coeff = _random(nao, nactive)
    return Contest(
        "active integrals",
        f"{nao} functions, {nactive} active",
        "`ao2mo.full`",
        lambda: from_packed(eri, coeff),
        lambda: ao2mo.full(eri, coeff),
    )


def _gather(name: str, atoms: molecules.Atoms) -> Contest:
    """Unpack one P's three-centre integrals into a matrix."""
    pairs = ShellPairs(gto.M(atom=atoms, basis="cc-pvdz", verbose=0))
    pairs.build()
    index = pairs.index.ravel()
    wide_index = index.astype(np.intp)  # or NumPy would convert it on each call
    values = _random(int(index.max()) + 1)
    out = np.empty(len(index))

    def compiled() -> np.ndarray:
        gather(values, index, out)
        return out

    return Contest(
        "`gather`",
        f"{name}: {len(pairs.index)} functions",
        "`numpy.take`",
        compiled,
        lambda: np.take(values, wide_index, out=out, mode="clip"),  # the unbuffered mode
    )


def _energies(count: int) -> np.ndarray:
    return np.linspace(0.3, 4.0, count)


def _pole_integrals(nactive: int, naux: int, ninactive: int, states: int) -> Contest:
    """One panel of transitions."""
    integrals = _random(nactive, naux, ninactive)
    orbitals = np.random.default_rng(0).integers(ninactive, size=states)
    residues = _random(states, nactive)
    return Contest(
        "`pole_integrals`",
        f"{states} transitions, {nactive} active, {naux} auxiliary",
        "`numpy.einsum`",
        lambda: kernels.pole_integrals(integrals, orbitals, residues),
        lambda: np.einsum("xpl,lx->pl", integrals[:, :, orbitals], residues),
    )


def _second_order_sum(nparticle: int) -> Contest:
    coulomb = _random(nparticle, nparticle)
    energies = _energies(nparticle)

    def plain() -> float:
        amplitudes = coulomb / (energies[:, None] + (energies + 0.8))
        return float(-np.vdot(amplitudes, 2 * coulomb - coulomb.T))

    return Contest(
        "`second_order_sum`",
        f"{nparticle} particles",
        "NumPy",
        lambda: kernels.second_order_sum(coulomb, energies, 0.8),
        plain,
    )


def _pack_bins(naux: int, transitions: int, nbin: int) -> Contest:
    """Scale one strip of a panel, and lay out its bins in two precisions."""
    panel = _random(naux, transitions)
    scale = _energies(transitions)
    edges = np.linspace(0, transitions, nbin + 1).astype(np.int64)
    double = np.empty(panel.size)
    single = np.empty(panel.size, dtype=np.float32)

    def compiled() -> np.ndarray:
        rank_updates._pack(panel, scale, edges, double, single)
        return single

    def plain() -> np.ndarray:
        for start, stop in itertools.pairwise(edges):
            packed = double[naux * start : naux * stop].reshape(naux, -1)
            np.multiply(panel[:, start:stop], scale[start:stop], out=packed)
            packed[np.abs(packed) <= rank_updates._NEGLIGIBLE] = 0
            single[naux * start : naux * stop] = packed.ravel()
        return single

    size = f"{naux} auxiliary, {transitions} transitions, {nbin} bins"
    return Contest("packing of bins", size, "NumPy", compiled, plain, _SINGLE)


def _combine_terms(tile: int, npoints: int, dtype: type) -> Contest:
    """Add the products that a thread holds to one tile at all frequencies."""
    nterm = rank_updates.TERMS_HELD
    size = tile**2
    coefficients: np.ndarray = _random(nterm, npoints).astype(dtype)
    terms: np.ndarray = _random(nterm, size + rank_updates._PADDING).astype(dtype)
    our_sum = np.zeros((npoints, size))
    their_sum = np.zeros((npoints, size))
    product: np.ndarray = np.empty((npoints, size), dtype=dtype)

    def compiled() -> np.ndarray:
        rank_updates._combine(coefficients, terms, our_sum, 0, size)
        return our_sum

    def plain() -> np.ndarray:
        np.matmul(coefficients.T, terms[:, :size], out=product)
        return np.add(their_sum, product, out=their_sum)

    return Contest(
        f"combining of terms, {np.dtype(dtype).name}",
        f"{nterm} terms, tile of {tile}, {npoints} frequencies",
        "`numpy.matmul`",
        compiled,
        plain,
        _SINGLE if dtype is np.float32 else _DOUBLE,
    )


def _near_unit(size: int) -> np.ndarray:
    """A positive definite, column-major matrix with a unit diagonal."""
    matrix = 0.1 / math.sqrt(size) * _symmetric(size)
    np.fill_diagonal(matrix, 1)
    return matrix.T


def _scale_to_unit(size: int) -> Contest:
    matrix = np.asfortranarray(np.tril(_near_unit(size)))
    our_out = np.zeros_like(matrix)
    their_out = np.zeros_like(matrix)

    def compiled() -> np.ndarray:
        unit_matrices.scale_to_unit(matrix, 0.5, our_out)
        return our_out

    def plain() -> np.ndarray:
        scale = (matrix.diagonal() + 0.5) ** -0.5
        np.multiply(matrix, scale[:, None], out=their_out)
        np.multiply(their_out, scale, out=their_out)
        np.fill_diagonal(their_out, 1)
        return their_out

    return Contest("`scale_to_unit`", f"{size} states", "NumPy", compiled, plain)


def _unit_log_determinant(size: int) -> Contest:
    factor = np.asfortranarray(np.linalg.cholesky(_near_unit(size)))
    diagonal = np.zeros(size)

    def plain() -> float:
        pivots = factor.diagonal().copy()
        np.fill_diagonal(factor, 0)
        removed = np.einsum("ij,ij->i", factor, factor)
        np.fill_diagonal(factor, pivots)
        return float(np.sum(np.log1p(diagonal - removed) - diagonal))

    return Contest(
        "`unit_log_determinant`",
        f"{size} states",
        "`numpy.einsum`",
        lambda: unit_matrices.unit_log_determinant(factor, diagonal),
        plain,
    )


def contests() -> Iterator[Contest]:
    """At the sizes of real runs. Each is set up only when its turn comes."""
    yield _three_centre("tetracene", molecules.acene(4), "cc-pvdz")
    yield _three_centre("naphthalene", molecules.acene(2), "cc-pvtz")
    yield _three_centre("benzene", molecules.acene(1), "cc-pvtz")
    for norb, parity in itertools.product((10, 12), (0, 1)):
        yield _ci_product(norb, parity)
    yield _sum_of_dots(norb=10)
    yield _sum_of_dots(norb=12)
    yield _active_integrals(nao=180, nactive=10)
    yield _gather("tetracene", molecules.acene(4))
    yield _gather("22 waters", molecules.water_cluster(22))
    yield _pole_integrals(nactive=10, naux=672, ninactive=170, states=2048)
    yield _second_order_sum(nparticle=250)
    yield _pack_bins(naux=320, transitions=2048, nbin=8)
    yield _combine_terms(tile=320, npoints=16, dtype=np.float64)
    yield _combine_terms(tile=320, npoints=16, dtype=np.float32)
    yield _scale_to_unit(size=2500)
    yield _unit_log_determinant(size=2500)


def print_results() -> None:
    """Hold all contests in this process, and print their records as a line of JSON."""
    print(json.dumps([judge(contest) for contest in contests()]))


def against_libraries() -> Record:
    """Hold all contests in a new process with one thread."""
    program = "from benchmarks import kernels; kernels.print_results()"
    if has_avx2():
        program = f"{_HASWELL_FOR_PYSCF}; {program}"
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.check_output([sys.executable, "-c", program], env=one_thread, text=True)
    return {"contests": json.loads(output.splitlines()[-1])}
