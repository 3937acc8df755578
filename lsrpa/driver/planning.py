"""Memory and scratch space for a calculation, from its dimensions alone."""

from __future__ import annotations

from dataclasses import dataclass

from lsrpa.active.fci import lanczos
from lsrpa.driver.options import METHODS, Options
from lsrpa.integrals import cholesky, transform
from lsrpa.integrals.transitions import panel_width
from lsrpa.methods import sosex as screened_exchange
from lsrpa.methods.drpa import polarisability_pi0 as polarisability
from lsrpa.methods.pprpa import ladder
from lsrpa.reference import eigenstate
from lsrpa.reference.determinants import string_count
from lsrpa.reference.model import Shape

#: Matrices of a block's size that each dense solver holds.
DENSE_COPIES = {"plasmon": 3.2, "riccati": 15.0}
#: Lanczos steps and frequency points that a plan expects. Each stage checks again as it starts.
_STEPS, _POINTS = 4, 16


@dataclass(frozen=True)
class Plan:
    """Bytes on each rank."""

    least: float  # with everything that can spill in the scratch folder
    in_memory: float  # with nothing spilled or recomputed
    spillable: float  # the most that goes to the scratch folder
    spare: float  # kept free of integrals, for the stages that follow them
    states: int  # in the largest block of the RPA matrix


@dataclass(frozen=True)
class Dimensions:
    shape: Shape
    naux: int
    integrals: str  # "df", "exact" or "table"
    ranks: int = 1
    threads: int = 1

    def determinants(self, change: int = 0) -> int:
        n, (nalpha, nbeta) = self.shape.nactive, self.shape.nelec_active
        return string_count(n, nalpha + change) * string_count(n, nbeta)

    def poles(self, change: int) -> int:
        spins = len(set(self.shape.nelec_active))
        return spins * min(_STEPS * self.shape.nactive, self.determinants(change))

    def transitions(self, nvirtual: float) -> float:
        """States with one active line."""
        return self.shape.ncore[0] * self.poles(+1) + nvirtual * self.poles(-1)

    def in_one_irrep(self, count: float) -> float:
        return count * min(1.0, 1.4 / self.shape.group_order)

    def source_memory(self) -> tuple[float, float]:
        """Held throughout, and at the peak while it is made."""
        nao = self.shape.nao
        if self.integrals == "df":
            return 24.0 * self.naux**2, 32.0 * self.naux**2
        return 4.0 * self.naux * nao * (nao + 1), cholesky.working_memory(
            nao, self.integrals == "table"
        )


def _lanczos_block(dims: Dimensions, options: Options) -> float:
    """Bytes in the widest block of Lanczos vectors."""
    method, n = METHODS[options.method], dims.shape.nactive
    halved = 0.5 if len(set(dims.shape.nelec_active)) == 1 else 1.0
    operators = n * n if method.channel in ("exchange", "screened exchange") else n * (n + 1) / 2
    vectors = max(n, operators * halved * method.within_active)
    return 8 * dims.in_one_irrep(vectors * dims.determinants())


def _direct(dims: Dimensions, options: Options, spectra: float) -> Plan:
    shape, naux = dims.shape, dims.naux
    inactive = sum(o * v for o, v in zip(shape.ncore, shape.nvirtual, strict=True))
    n, external = shape.nactive, shape.ncore[0] + shape.nvirtual[0]
    mixed = int(dims.transitions(shape.nvirtual[0]))
    states, panels = inactive + mixed, 8.0 * naux * inactive / dims.ranks
    width = min(panel_width(max(inactive, mixed)), max(inactive, mixed))
    held = 8.0 * naux * (n * external / dims.ranks + 8 * n * n) + 700.0 * states
    working = polarisability.working_memory(naux, width, dims.threads) + 8.0 * _POINTS * n**4
    per_point = polarisability.Polarisability.memory(naux, dims.ranks)
    pairs = inactive + n * (external + n)
    integrals = dims.threads * transform.block_memory(transform.SMALLEST_BLOCK, shape.nao, pairs)
    least, fast = working + 2 * per_point, working + _POINTS * per_point
    if options.solver != "frequency":
        least = fast = 8.0 * states * (DENSE_COPIES[options.solver] * states + 2 * naux)
    spare = held + max(integrals, spectra, fast)
    return Plan(held + max(integrals, spectra, least), spare + panels, panels, spare, states)


def _blocked(dims: Dimensions, options: Options, spectra: float) -> Plan:
    shape, naux, channel = dims.shape, dims.naux, METHODS[options.method].channel
    o, n, v = shape.ncore[0], shape.nactive, float(shape.nvirtual[0])
    factors = 8.0 * (o + n + v) ** 2 * naux
    setup = 24.0 * (o + dims.poles(-1)) * (v + dims.poles(+1)) * naux + 24.0 * (n * (v + n)) ** 2
    setup = max(
        setup,
        dims.threads * transform.block_memory(transform.SMALLEST_BLOCK, shape.nao, shape.nao**2),
    )
    if options.fno is not None:
        setup, v = max(setup, 1.6 * factors), 0.5 * v
    blocks = dims.threads * 8.0 * min(576, (o + n + v) ** 2) * (4 * naux + 6000)
    states, stored = dims.in_one_irrep(o * v + dims.transitions(v)), 0.0
    if channel == "ladder":
        particles = dims.in_one_irrep(v * (v + 1) / 2 + v * dims.poles(+1))
        holes = dims.in_one_irrep(o * (o + 1) / 2 + o * dims.poles(-1))
        itemsize = 4 if options.tol > 5e-7 else 8
        states, stored = particles + holes, itemsize * particles**2 / 2 / dims.ranks
        solving = ladder.working_memory(particles, holes, itemsize) + factors / 2
    elif channel == "exchange":
        solving = 8 * states * (2 * states + 1500)
    else:
        solving = screened_exchange.working_memory(states, naux)
    if options.solver != "frequency":
        solving, stored = 8 * dense_copies(options) * states**2, 0.0
    least = factors + max(setup, spectra, blocks + solving)
    return Plan(least, max(least, factors + blocks + solving + stored), 0.0, 0.0, int(states))


def dense_copies(options: Options) -> float:
    """SOSEX needs eigenvectors and a second vertex."""
    return DENSE_COPIES[options.solver] + 6 * (options.method == "sosex")


def plan(dims: Dimensions, options: Options) -> Plan:
    block, determinants = _lanczos_block(dims, options), dims.determinants()
    spectra = lanczos.BLOCKS_HELD * block + 48.0 * determinants * dims.threads
    own = (_direct if METHODS[options.method].channel == "direct" else _blocked)(
        dims, options, spectra
    )
    source, making = dims.source_memory()
    reference = 8.0 * (40 * dims.shape.nao**2 + eigenstate.VECTORS_HELD * determinants)
    return Plan(
        least=max(source + own.least, making, reference),
        in_memory=max(source + own.in_memory + _STEPS * block, making, reference),
        spillable=own.spillable + _STEPS * block,
        spare=own.spare,
        states=own.states,
    )
