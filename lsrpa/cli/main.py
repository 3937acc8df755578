"""The entry point: parse, dispatch, and turn every error into a message and an exit code."""

from __future__ import annotations

import contextlib
import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from lsrpa.cli.arguments import build_parser
from lsrpa.cli.console import BAD_INPUT, FAILED, INTERRUPTED, Console
from lsrpa.errors import InputError, LsrpaError, LsrpaWarning, speaking_in_flags


def _is_first_rank(argv: Sequence[str]) -> bool:
    """Before MPI is started, by the launcher's variables, so that a bad flag is reported once."""
    names = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
    return "--mpi" not in argv or all(os.environ.get(name, "0") == "0" for name in names)


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    console = Console(sys.stdout, speaks=_is_first_rank(argv))

    def show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, LsrpaWarning):
            console.warn(str(message))

    try:
        args = build_parser().parse_args(argv)
        # Standard output is for results alone, whatever a library prints.
        with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr), speaking_in_flags():
            warnings.simplefilter("always", LsrpaWarning)
            warnings.showwarning = show_warning
            return importlib.import_module(f"lsrpa.cli.{args.command}").run(args, console)
    except KeyboardInterrupt:
        console.error("interrupted.")
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        if "--debug" in argv:
            raise
        if isinstance(error, LsrpaError):
            console.error(str(error))
        elif isinstance(error, MemoryError):
            console.error("out of memory. Set --max-memory to what the machine has free.")
        else:
            cause = re.sub(r"\s+", " ", str(error)).rstrip(". ")
            console.error(f"unexpected {type(error).__name__}: {cause}. Add --debug for details.")
        return BAD_INPUT if isinstance(error, InputError) else FAILED
