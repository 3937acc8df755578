"""Dataclasses of arrays to plain trees and back. Stored data is never unpickled."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import types
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np


def flatten(value: Any, arrays: list[np.ndarray]) -> Any:
    """A JSON tree for `value`. Each array is appended to `arrays` and replaced by its index."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {key: flatten(item, arrays) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [flatten(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def rebuild(kind: Any, tree: Any, arrays: list[np.ndarray]) -> Any:
    """The inverse of `flatten`, led by the type annotation `kind`."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if tree is None:
        return None
    if origin is types.UnionType:  # X | None
        return rebuild(arguments[0], tree, arrays)
    if kind is np.ndarray:
        return arrays[tree["array"]]
    if origin is tuple:
        return tuple(rebuild(arguments[0], item, arrays) for item in tree)
    if origin is dict:
        return {key: rebuild(arguments[1], item, arrays) for key, item in tree.items()}
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return kind(**{key: rebuild(hints[key], item, arrays) for key, item in tree.items()})
    return tree


def digest(*values: Any) -> str:
    """A short fingerprint of plain values, dataclasses and arrays."""
    arrays: list[np.ndarray] = []
    state = hashlib.sha256(json.dumps(flatten(values, arrays), sort_keys=True).encode())
    for array in arrays:
        state.update(repr(array.shape).encode())
        state.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return state.hexdigest()[:20]
