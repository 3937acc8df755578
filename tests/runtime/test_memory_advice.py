"""The limit that a memory refusal advises is enough, when a fresh process is given it."""

import re
import sys
from pathlib import Path

import pytest
from pyscf import gto

import lsrpa
from benchmarks.molecules import water_cluster
from lsrpa.runtime import memory
from lsrpa.runtime.memory import MB, Budget
from tests.commands import COMMAND, spawn
from tests.systems import cas

METHODS = ["drpa", "rpax", "pprpa", "sosex"]
IN_PYTHON = """
import sys, lsrpa
from tests.systems import cas
lsrpa.RPA(cas(4, 4, basis="cc-pvdz"), sys.argv[1], max_memory=int(sys.argv[2])).run()
"""


def advice(message):
    return int(re.search(r"max.memory to (\d+) MB", message)[1])


@pytest.mark.parametrize(
    ("molecules", "flags"),
    [
        (4, ["--method", "drpa", "pprpa"]),  # the SCF run keeps 90 MB of integrals
        (1, ["--cas", "4,4", "--method", *METHODS]),
    ],
)
def test_through_the_command(tmp_path, molecules, flags):
    path = tmp_path / "water.xyz"
    path.write_text(gto.M(atom=water_cluster(molecules)).tostring("xyz"))
    command = [*COMMAND, "energy", path, "--basis", "cc-pvdz", *flags, "--max-memory"]
    followed = spawn(*command, advice(spawn(*command, 10).err))
    assert followed.code == 0, followed.err


def test_through_python_with_an_active_space():
    command = [sys.executable, "-c", IN_PYTHON, "pprpa"]
    root = Path(__file__).parents[2]
    followed = spawn(*command, advice(spawn(*command, 10, cwd=root).err), cwd=root)
    assert followed.code == 0, followed.err


@pytest.mark.parametrize("method", ["drpa", "rpax"])
def test_the_advice_covers_spectra_deeper_than_planned(monkeypatch, method):
    expected, planned = [], []

    def stop_at_the_dense_solver(_, nbytes, *__):
        if planned:
            raise MemoryError(nbytes)
        planned.append(nbytes)

    monkeypatch.setattr(Budget, "expect", lambda _, nbytes: expected.append(nbytes))
    monkeypatch.setattr(Budget, "require", stop_at_the_dense_solver)
    reference = cas(6, 6, "N 0 0 0; N 0 0 1.1", "cc-pvtz")
    with pytest.raises(MemoryError) as stage:
        lsrpa.RPA(reference, method, solver="riccati", tol=1e-9).run()
    assert planned[0] < stage.value.args[0] < expected[0]


def test_a_late_refusal_advises_for_the_whole_run(monkeypatch):
    monkeypatch.setattr(memory, "resident", lambda: 300 * MB)
    budget = Budget(400 * MB)
    budget.expect(2000 * MB)
    with pytest.raises(lsrpa.InputError) as refusal:
        budget.require(100 * MB, "A stage")

    # Compiling the kernels has grown the process by the time of the largest stage.
    monkeypatch.setattr(memory, "resident", lambda: 450 * MB)
    monkeypatch.setattr(Budget, "_free_on_machine", lambda _: float("inf"))
    Budget(advice(str(refusal.value)) * MB).require(2000 * MB, "The largest stage")
