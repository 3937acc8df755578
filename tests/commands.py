"""Run the command, in this process or in another."""

import contextlib
import io
import json
import os
import subprocess
import sys
from dataclasses import dataclass

from lsrpa.cli.main import main

WATER_XYZ = "3\nwater\nO 0 0 0\nH 0 0.7571 0.5861\nH 0 -0.7571 0.5861\n"
COMMAND = [sys.executable, "-m", "lsrpa"]
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1"}


@dataclass
class Output:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    @property
    def result(self):
        assert self.code == 0, self.err
        return self.json["results"][0]


def lsrpa(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main([str(argument) for argument in arguments])
    return Output(code, out.getvalue(), err.getvalue())


def spawn(*command, **options):
    options = {"capture_output": True, "text": True, "timeout": 300, "env": ONE_THREAD} | options
    done = subprocess.run([str(part) for part in command], **options)
    return Output(done.returncode, done.stdout, done.stderr)
