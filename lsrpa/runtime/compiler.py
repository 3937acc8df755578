"""The one way in which a kernel is compiled by Numba."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


class _OptionalCache(FunctionCache):
    """Numba's cache on disk, for which a full disk or an unreadable file is only a miss."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba's own method first sets up its whole compiler, which takes a third of a second.
        # Stored code needs only the memory allocator, and after a miss the compiler sets itself up.
        rtsys.initialize(target_context)
        load = getattr(self, "_load_overload", super().load_overload)  # not public in Numba
        with suppress(OSError):
            return load(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def kernel(
    *,
    fastmath: bool = False,
    error_model: Literal["python", "numpy"] = "python",
    inline: Literal["never", "always"] = "never",
) -> Callable[[Callable], Any]:
    """A decorator that compiles a function when it is first called, and caches it if it can.

    A kernel is serial and releases the interpreter's lock: `threads.parallel_map` runs several
    side by side. Numba's own threads are never started, because they do not survive a fork.

    Args:
        fastmath: Whether sums may be reordered, which lets them be vectorised.
        error_model: "numpy" drops the test for a zero from each division.
        inline: "always" pastes the function into the kernels that call it.
    """

    njit = numba.njit(nogil=True, fastmath=fastmath, error_model=error_model, inline=inline)

    def compile_lazily(function: Callable) -> Any:
        dispatcher: Any = njit(function)
        # This is what cache=True does. It raises if Numba finds no folder that it may write to.
        with suppress(RuntimeError, OSError):
            dispatcher._cache = _OptionalCache(function)
        return dispatcher

    return compile_lazily
