"""How the command hears of a workflow's steps as they finish. Python callers get the end result."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from lsrpa.workflows.outcomes import Outcome


class Listener:
    """Hears each step, and does nothing."""

    def remark(self, text: str) -> None:
        """Something was saved, restored or chosen."""

    def reference_ready(self, description: str) -> None:
        """The reference has converged."""

    def method_finished(self, outcome: Outcome) -> None:
        """One method of `energies` has its result or its failure."""


_current: ContextVar[Listener | None] = ContextVar("listener", default=None)


def listener() -> Listener:
    """The listener of the innermost `listening` block, or one that does nothing."""
    return _current.get() or Listener()


@contextmanager
def listening(who: Listener) -> Iterator[None]:
    """Within this block, workflows tell `who` of their steps."""
    token = _current.set(who)
    try:
        yield
    finally:
        _current.reset(token)
