"""The file of a scan: versioned JSON, replaced atomically after each point."""

from __future__ import annotations

import base64
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lsrpa.errors import InputError, option
from lsrpa.result import Result
from lsrpa.runtime.atomic import write_text

FORMAT = "lsrpa-scan"
VERSION = 1
_DOUBLES = "<f8"


def _encode(array: np.ndarray) -> dict[str, Any]:
    data = base64.b64encode(array.astype(_DOUBLES).tobytes())
    return {"shape": array.shape, "data": data.decode()}


def _decode(record: dict[str, Any]) -> np.ndarray:
    data = base64.b64decode(record["data"], validate=True)
    return np.frombuffer(data, _DOUBLES).reshape(record["shape"])


@dataclass
class ScanStore:
    """A scan's settings and finished points.

    Attributes:
        path: The file; None for a scan that is not saved.
        settings: All that decides the curve.
        points: The record of each finished point.
        carried: The orbitals of the last converged point.
    """

    path: Path | None
    settings: dict[str, Any]
    points: list[dict[str, Any]] = field(default_factory=list)
    carried: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def open(cls, path: Path | None, settings: dict[str, Any], geometries: list[str]) -> ScanStore:
        """The saved scan, or an empty one if there is no file.

        Args:
            path: The file, or None.
            settings: Those of the scan to be run.
            geometries: A fingerprint of each of its points.

        Raises:
            InputError: The file holds anything but the start of this scan.
        """
        store = cls(path, json.loads(json.dumps(settings)))
        if path is None:
            return store
        if not path.parent.is_dir():
            raise InputError(f"The folder of {path} does not exist. Create it.")
        try:
            if path.exists():
                store._adopt(json.loads(path.read_bytes()), geometries)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise store._refuse("is not an lsrpa scan, or is damaged") from error
        return store

    def _adopt(self, saved: dict[str, Any], geometries: list[str]) -> None:
        if saved["format"] != FORMAT:
            raise ValueError("another format")
        if saved["version"] > VERSION:
            raise self._refuse("was written by a newer lsrpa")
        differing = [
            name for name, value in self.settings.items() if saved["settings"].get(name) != value
        ]
        finished = [point["geometry"] for point in saved["points"]]
        if finished != geometries[: len(finished)]:
            differing.append("geometries, which may only be added at the end")
        if differing:
            raise self._refuse(f"holds a scan with other settings ({', '.join(differing)})")
        for point in saved["points"]:
            for result in point["results"]:
                Result.from_dict(result)  # refuses a damaged one
        self.points = saved["points"]
        self.carried = {name: _decode(array) for name, array in saved["carried"].items()}

    def _refuse(self, why: str) -> InputError:
        return InputError(
            f"{self.path} {why}. It was left untouched: choose another {option('output')}, or "
            "delete it."
        )

    def document(self) -> dict[str, Any]:
        """The scan as JSON data, without the carried orbitals."""
        return {
            "format": FORMAT,
            "version": VERSION,
            "settings": self.settings,
            "points": self.points,
        }

    def add(self, point: dict[str, Any], carried: dict[str, np.ndarray] | None) -> None:
        """Save a finished point, with its orbitals if its reference converged."""
        self.points.append(point)
        self.carried = carried or self.carried
        if self.path is not None:
            arrays = {name: _encode(array) for name, array in self.carried.items()}
            write_text(self.path, json.dumps(self.document() | {"carried": arrays}))
