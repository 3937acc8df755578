"""A curve, saved point by point.

Each point starts from the arrays that the last converged one saved, never from live objects, so a
resumed scan takes the same path as one that was not interrupted.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from lsrpa.driver.options import Options, energy_settings
from lsrpa.errors import InputError, LsrpaWarning, ResourceError, UnconvergedError
from lsrpa.io.scan_store import ScanStore
from lsrpa.io.xyz import Geometry
from lsrpa.runtime.records import digest
from lsrpa.setup import statements
from lsrpa.setup.basis import with_auxbasis_read
from lsrpa.setup.solution import Solution, solution_of
from lsrpa.setup.specs import Setup, stored_settings
from lsrpa.workflows.listener import listener
from lsrpa.workflows.outcomes import as_json, checked_options, run_methods
from lsrpa.workflows.references import PendingReference, check_is_setup, noting_warnings
from lsrpa.workflows.rpa import RPA
from lsrpa.workflows.scan_curve import Scan
from lsrpa.workflows.scan_path import scan_path

#: Geometries that agree to this many decimals are the same.
_DECIMALS = 8


def _holds_shells(auxbasis: Any) -> bool:
    """Whether it is numbers, which are too many to be recorded, and not only names."""
    sets = auxbasis.values() if isinstance(auxbasis, dict) else [auxbasis]
    return any(isinstance(one, list | tuple) for one in sets)


def _settings(
    setup: Setup, options: Options, methods: list[str], coordinate: str
) -> dict[str, Any]:
    """All that decides the curve, under the keys of the stored format."""
    energy = energy_settings(options)
    settings = {"--" + name.replace("_", "-"): value for name, value in energy.items()}
    if _holds_shells(options.auxbasis):
        settings["--auxbasis"] = f"shells {digest(options.auxbasis)}"
    settings["--method"] = sorted(methods)
    settings["--max-cycle"] = setup.scf.max_cycle
    # The flag sets both limits; only Python can make them differ.
    same_limit = setup.cas.max_cycle == setup.scf.max_cycle
    settings["CASSCF cycles"] = None if same_limit else [setup.cas.max_cycle]
    settings["coordinate"] = coordinate
    return settings | stored_settings(setup)


def _fingerprint(frame: Geometry) -> str:
    return digest(frame.symbols, frame.coords.round(_DECIMALS) + 0.0)  # + 0.0 turns -0.0 into 0.0


def _all_failed(error: InputError, methods: list[str]) -> dict[str, Any]:
    status = "unconverged" if isinstance(error, UnconvergedError) else "refused"
    failures = [{"method": name, "status": status, "message": str(error)} for name in methods]
    return {"results": [], "failures": failures}


def _compute(
    pending: PendingReference, previous: Solution, methods: list[str], options: dict[str, Any]
) -> tuple[dict[str, Any], Solution | None]:
    """A point's results and failures, and the orbitals to carry on if its reference converged."""
    pending.refuse_if_none_can_run(methods)
    try:
        reference = pending.converge(previous)
    except InputError as error:
        if not previous and not isinstance(error, UnconvergedError):
            raise  # the setup is at fault, and every point would fail alike
        return _all_failed(error, methods), None
    outcomes = list(run_methods(RPA(reference, **options), methods, pending.notes))
    for outcome in outcomes:
        if isinstance(outcome.error, ResourceError):
            raise outcome.error  # not a property of the point: a later run can do better
    outcomes.sort(key=lambda outcome: methods.index(outcome.method))
    return as_json(outcomes), solution_of(reference)


def scan(
    setup: Setup,
    methods: str | Iterable[str] = "drpa",
    *,
    bond: Iterable[int] | None = None,
    lengths: Iterable[float] | None = None,
    output: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Scan:
    """Compute a curve over a bond length, or over the frames of the setup's file.

    The active space is chosen at the first point, and carried along. A point that is unstable or
    does not converge is marked, with a warning, and the scan goes on.

    Args:
        setup: The molecule, SCF and active space.
        methods: One name or several.
        bond: Two atoms, counted from 1. The second moves, with its side of the bond.
        lengths: The bond's lengths, in the file's unit and in the order to be run.
        output: A file that each point is saved to. The same call continues from it.
        options: Those of `RPA`, but for `checkpoint` and `comm`.

    Returns:
        The curve, with all its points.

    Raises:
        InputError: The input cannot be used, or `output` holds something else than this scan.
    """
    check_is_setup(setup)
    options = with_auxbasis_read(options)  # once, so that all points get the same
    names, shared = checked_options(methods, options)
    if shared.checkpoint is not None:
        raise InputError("A checkpoint belongs to one geometry. A scan is saved to `output`.")
    path = scan_path(setup.molecule, bond, lengths)
    fingerprints = [_fingerprint(frame) for frame in path.frames]
    file = None if output is None else Path(output)
    as_run = replace(setup, molecule=statements.completed(setup.molecule, path.frames[0]))
    store = ScanStore.open(file, _settings(as_run, shared, names, path.coordinate), fingerprints)
    count = len(path.frames)
    if store.points:
        listener().remark(f"{len(store.points)} of {count} points are in {file} already")

    for k in range(len(store.points), count):
        where = f"point {k + 1}"
        notes: list[str] = []
        with noting_warnings(notes, prefix=f"{where}: "):
            pending = PendingReference(setup, shared, [path.frames[k]])
            found, solution = _compute(pending, store.carried, names, options)
        record = {"coordinate": path.values[k], "geometry": fingerprints[k], "warnings": notes}
        store.add(record | found, solution)
        for failure in found["failures"]:
            message = f"{where}: {failure['method']}: {failure['message']}"
            warnings.warn(message, LsrpaWarning, stacklevel=2)
        listener().remark(f"{where} of {count} saved to {file}")
    return Scan(store.document(), names)
