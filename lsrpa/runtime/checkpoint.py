"""The checkpoint file: finished stages in versioned HDF5, replaced atomically.

`docs/formats.md` describes the layout. Every dataset carries a checksum.
"""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lsrpa.errors import InputError
from lsrpa.runtime.atomic import replacing
from lsrpa.runtime.records import flatten, rebuild

FORMAT, VERSION = "lsrpa-checkpoint", 1
_CHUNK = 1 << 19  # elements per checksummed chunk


def _put(group: h5py.Group, name: str, array: np.ndarray) -> None:
    """Store flat, so that chunks stay small whatever the shape."""
    options = {"chunks": (min(array.size, _CHUNK),), "fletcher32": True} if array.size else {}
    dataset = group.create_dataset(name, data=array.reshape(-1), **options)
    dataset.attrs["shape"] = np.array(array.shape, dtype=np.int64)


def _get(dataset: h5py.Dataset) -> np.ndarray:
    return dataset[()].reshape(tuple(dataset.attrs["shape"]))


def _put_json(group: h5py.Group, name: str, tree: Any) -> None:
    _put(group, name, np.frombuffer(json.dumps(tree).encode(), dtype=np.uint8))


def _get_json(dataset: h5py.Dataset) -> Any:
    return json.loads(_get(dataset).tobytes())


def _verify(_: str, item: Any) -> None:
    if isinstance(item, h5py.Dataset):
        for start in range(0, item.size, _CHUNK):
            item[start : start + _CHUNK]


class _DeferredErrors:
    """A file for h5py to write through, which keeps the first write error for later.

    HDF5 cannot close a file once a write has failed, and may then crash the process.
    """

    def __init__(self, file: Any) -> None:
        self._file = file
        self.error: OSError | None = None
        self.read, self.readinto = file.read, file.readinto
        self.seek, self.tell, self.flush = file.seek, file.tell, file.flush

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        try:
            while len(rest) and self.error is None:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self.error = error
        return len(data)

    def truncate(self, size: int) -> int:
        try:
            self._file.truncate(size)
        except OSError as error:
            self.error = self.error or error
        return size


class Checkpoint:
    """One checkpoint file. Opening checks it whole; nothing is written until a stage is saved."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._header: dict[str, Any] = {"format": FORMAT, "version": VERSION, "inputs": {}}
        self._stages: list[str] = []
        if self.path.exists():
            self._open()
        elif not self.path.parent.is_dir():
            raise InputError(f"The folder of the checkpoint {self.path} does not exist. Create it.")

    def refuse(self, why: str) -> InputError:
        return InputError(
            f"The checkpoint {self.path} {why}. It was left untouched: "
            "give another path, or delete the file to start afresh."
        )

    def _open(self) -> None:
        try:
            with h5py.File(self.path, "r", locking=False) as file:
                header = _get_json(file["header"])
                ours = header["format"] == FORMAT
                if ours and header["version"] <= VERSION:
                    file.visititems(_verify)
                    self._stages = list(file["stages"])
        except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
            raise self.refuse("is damaged, or is not an lsrpa checkpoint") from error
        if not ours:
            raise self.refuse("is not an lsrpa checkpoint")
        if header["version"] > VERSION:
            raise self.refuse(f"has format version {header['version']}, from a newer lsrpa")
        self._header = header

    def __contains__(self, stage: str) -> bool:
        return stage in self._stages

    def input_of(self, owner: str) -> Any:
        """The description of the input that `owner` saved with its stages, or None."""
        return self._header["inputs"].get(owner)

    def claim(self, owner: str, description: dict[str, Any]) -> None:
        """Tie the file to an input. Refuse if it was written for another."""
        description = json.loads(json.dumps(description))
        saved = self._header["inputs"].setdefault(owner, description)
        differing = [key for key in description if saved.get(key) != description[key]]
        if differing:
            raise self.refuse(f"was written for other input (it differs in {', '.join(differing)})")

    def load(self, stage: str, kind: Any) -> Any:
        with h5py.File(self.path, "r", locking=False) as file:
            group = file["stages"][stage]
            arrays = [_get(group["arrays"][str(k)]) for k in range(len(group["arrays"]))]
            return rebuild(kind, _get_json(group["record"]), arrays)

    def bulk(self, stage: str) -> Iterator[np.ndarray]:
        """The large arrays of a stage, one at a time."""
        with h5py.File(self.path, "r", locking=False) as file:
            group = file["stages"][stage]["bulk"]
            for k in range(len(group)):
                yield _get(group[str(k)])

    def save(self, stage: str, record: Any = None, bulk: Iterable[np.ndarray] = ()) -> None:
        """Add a stage to a copy of the file, which then takes the file's place."""
        with replacing(self.path) as draft:
            if self._stages:
                shutil.copyfile(self.path, draft)
            with draft.open("r+b" if self._stages else "w+b", buffering=0) as raw:
                target = _DeferredErrors(raw)
                with h5py.File(target, "r+" if self._stages else "w", libver="v110") as file:
                    self._write(file, stage, record, bulk)
                if target.error is not None:
                    raise target.error
        self._stages.append(stage)

    def _write(self, file: h5py.File, stage: str, record: Any, bulk: Iterable[np.ndarray]) -> None:
        stages = file.require_group("stages")
        stages.pop(stage, None)
        file.pop("header", None)
        _put_json(file, "header", self._header)
        group, arrays = stages.create_group(stage), list[np.ndarray]()
        _put_json(group, "record", flatten(record, arrays))
        for name, items in (("arrays", arrays), ("bulk", bulk)):
            subgroup = group.create_group(name)
            for k, array in enumerate(items):
                _put(subgroup, str(k), array)
