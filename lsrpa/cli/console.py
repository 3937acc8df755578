"""What the command says, and its exit codes."""

from __future__ import annotations

import json
import re
import sys
from dataclasses import dataclass, field
from typing import Any, TextIO

OK, FAILED, BAD_INPUT, PARTLY_FAILED, INTERRUPTED = 0, 1, 2, 3, 130
JSON_VERSION = 1

#: The engine's messages name Python options; these are the command's names for them.
_AS_FLAGS = (
    (r"\bset allow_unconverged=True", "add --allow-unconverged"),
    (r"\bmore cycles\b", "a higher --max-cycle"),
    (r"\bmax_memory\b", "--max-memory"),
    (r'\b(solver|integrals)="(\w+)"', r"--\1 \2"),
    (r"\b(root|fno|frozen|tol)=(?=\d)", r"--\1 "),
    (r"`(scratch|auxbasis|tol|frozen)`", r"--\1"),
)


def in_flags(message: str) -> str:
    for pattern, flag in _AS_FLAGS:
        message = re.sub(pattern, flag, message)
    return message


@dataclass
class Console:
    out: TextIO
    speaks: bool = True  # False on all MPI ranks but the first
    _warned: set[str] = field(default_factory=set)

    def show(self, text: str) -> None:
        if self.speaks:
            print(text, file=self.out, flush=True)

    def document(self, kind: str, content: dict[str, Any]) -> None:
        self.show(
            json.dumps({"format": f"lsrpa-{kind}", "version": JSON_VERSION} | content, indent=2)
        )

    def remark(self, text: str) -> None:
        if self.speaks:
            print(f"lsrpa: {text}", file=sys.stderr, flush=True)

    def warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self.remark(f"warning: {in_flags(message)}")

    def error(self, message: str) -> None:
        self.remark(f"error: {in_flags(message)}")
