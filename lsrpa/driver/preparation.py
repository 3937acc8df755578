"""From a PySCF object and options to a `Problem`: check, plan, then convert or restore."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from lsrpa.driver import planning
from lsrpa.driver.options import METHODS, Options
from lsrpa.errors import InputError
from lsrpa.integrals.auxbasis import auxiliary_molecule
from lsrpa.integrals.cholesky import expected_rank
from lsrpa.methods.problem import Problem
from lsrpa.reference.inspection import Inspection
from lsrpa.reference.model import Interaction, Reference, Shape
from lsrpa.reference.objects import check_finished, kind_of
from lsrpa.runtime.context import Context
from lsrpa.runtime.memory import MB, resident
from lsrpa.runtime.records import digest
from lsrpa.runtime.scratch import require_disk

#: Two runs of one reference, converged separately, agree in energy to this, in Eh.
_SAME_ENERGY = 1e-6
#: RI sets have about two to five functions for each basis function.
_SMALLEST_FIT = 1.5


@dataclass(frozen=True, eq=False)
class InputSummary:
    """What every rank needs to know of the input before the heavy work."""

    shape: Shape
    interaction: Interaction
    auxmol: Any  # None for exact integrals
    auxbasis: dict[str, str] | None

    @classmethod
    def of(cls, inspection: Inspection, options: Options) -> InputSummary:
        mol = inspection.interaction.mol
        if mol is None and options.auxbasis is not None:
            raise InputError("This Hamiltonian is a table of integrals: leave auxbasis out.")
        if mol is None or options.integrals == "exact":
            return cls(inspection.shape, inspection.interaction, None, None)
        return cls(
            inspection.shape, inspection.interaction, *auxiliary_molecule(mol, options.auxbasis)
        )

    @property
    def naux(self) -> int:
        return expected_rank(self.shape.nao) if self.auxmol is None else int(self.auxmol.nao)

    def notes(self) -> tuple[str, ...]:
        """Warnings about choices that are allowed, but are more often slips."""
        shape, notes = self.shape, []
        if self.auxmol is not None and self.naux < _SMALLEST_FIT * shape.nao:
            notes.append(
                f"{self.naux} auxiliary functions are too few to fit {shape.nao} basis functions: "
                "the fitting error may be many mEh. Give an RI set for this basis as `auxbasis`."
            )
        if shape.nfrozen and not any(shape.ncore) and not shape.nactive:
            notes.append("Every electron is frozen, so there is no correlation. Check `frozen`.")
        return tuple(notes)

    def fit(self) -> str:
        """A fingerprint of the auxiliary basis."""
        aux = self.auxmol
        if aux is None:
            return "exact"
        return digest([(aux.bas_angular(s), aux.bas_exp(s)) for s in range(aux.nbas)])

    def plan(self, options: Options, ranks: int, threads: int) -> planning.Plan:
        integrals = "table" if self.interaction.mol is None else options.integrals
        return planning.plan(
            planning.Dimensions(self.shape, self.naux, integrals, ranks, threads), options
        )


def check_method_applies(options: Options, open_shell: bool) -> None:
    if open_shell and METHODS[options.method].channel != "direct":
        raise InputError(
            f"{METHODS[options.method].label} needs a spin-restricted singlet reference: on an "
            "open shell, its exchange vertex would split the multiplet. Use drpa or drpa-e."
        )


def is_open_shell(shape: Shape) -> bool:
    return len(shape.ncore) == 2 or len(set(shape.nelec_active)) == 2


def check_fits(plan: planning.Plan, options: Options, context: Context) -> None:
    """Refuse a calculation that cannot fit in memory or in the scratch folder."""
    what, remedy = f"{METHODS[options.method].label} with the {options.solver} solver", ""
    if options.solver != "frequency":
        remedy = ', or use solver="frequency"'
    elif METHODS[options.method].channel != "direct":
        remedy = ", or shrink the problem with frozen, fno or point-group symmetry"
    context.budget.require(plan.least, what, remedy)
    spilled = min(plan.spillable, plan.in_memory - context.budget.available())
    require_disk(spilled * context.processes.ranks_on_node, options.scratch)


@dataclass(frozen=True, eq=False)
class Prepared:
    key: str  # changes when the reference or the choice of integrals does
    summary: InputSummary
    problem: Problem
    plan: planning.Plan


def _claim_checkpoint(inspection: Inspection, summary: InputSummary, context: Context) -> None:
    checkpoint = context.checkpoint
    if checkpoint is None:
        return
    saved = (checkpoint.input_of("reference") or {}).get("energy", inspection.energy)
    energy = saved if abs(saved - inspection.energy) < _SAME_ENERGY else inspection.energy
    checkpoint.claim(
        "reference", inspection.problem() | {"integrals": summary.fit(), "energy": energy}
    )


def _holds(reference: Reference, context: Context) -> bool:
    """Whether the checkpoint's stages have this reference's phases. It may have been replaced."""
    checkpoint = context.checkpoint

    def compare() -> bool:
        saved = checkpoint and "reference" in checkpoint and checkpoint.load("reference", Reference)
        return digest(saved) == digest(reference)

    return context.processes.from_root(compare)


def prepare(obj: Any, options: Options, context: Context, earlier: Prepared | None) -> Prepared:
    """Only rank 0 looks at `obj`. The `earlier` problem is reused if its input is unchanged."""
    processes, inspections = context.processes, list[Inspection]()

    def inspect() -> tuple[str, InputSummary]:
        kind_of(obj)
        check_finished(obj, options.allow_unconverged)
        inspections.append(Inspection.of(obj, options.frozen, options.root))
        summary = InputSummary.of(inspections[0], options)
        _claim_checkpoint(inspections[0], summary, context)
        key = digest(
            inspections[0].snapshot(), summary.fit(), options.checkpoint, options.allow_unconverged
        )
        return key, summary

    def convert() -> Reference:
        ceiling = (resident() + 0.7 * context.budget.available()) / MB  # PySCF can overshoot
        return inspections[0].convert(ceiling, options.allow_unconverged)

    key, summary = processes.from_root(inspect)
    check_method_applies(options, is_open_shell(summary.shape))
    plan = summary.plan(options, processes.size, processes.threads())
    problem = earlier.problem if earlier is not None and earlier.key == key else None
    if problem is not None and context.saving and not _holds(problem.reference, context):
        problem = None
    tight = any(processes.from_each(lambda: plan.least > context.budget.available()))
    if earlier is not None and (problem is None or tight):
        earlier.problem.forget_integrals()
    processes.from_each(lambda: check_fits(plan, options, context))
    if problem is None:
        reference = context.stage("reference", Reference, lambda: processes.from_root(convert))
        problem = Problem(reference, summary.interaction, summary.auxmol)
    check_method_applies(options, problem.reference.active.spin != 0)
    return Prepared(key, summary, problem, plan)
