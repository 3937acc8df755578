"""Work arrays that each thread reuses. Fresh pages cost more than the arithmetic done on them."""

from __future__ import annotations

import math
import threading

import numpy as np


class Workspace(threading.local):
    """Named buffers, of which each thread has its own. They grow, and last as long as it does."""

    def __init__(self) -> None:
        self._buffers: dict[object, np.ndarray] = {}

    def get(self, name: object, shape: tuple[int, ...], dtype: type = float) -> np.ndarray:
        """An uninitialised, contiguous array, valid until this thread asks for `name` again."""
        size = math.prod(shape)
        key = (name, dtype)
        if key not in self._buffers or len(self._buffers[key]) < size:
            self._buffers.pop(key, None)  # free the small buffer before making the large one
            self._buffers[key] = np.empty(size, dtype=dtype)
        return self._buffers[key][:size].reshape(shape)
