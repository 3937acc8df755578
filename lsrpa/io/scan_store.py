"""The file of a scan: versioned JSON, replaced atomically after each point."""

from __future__ import annotations

import base64
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lsrpa.errors import InputError
from lsrpa.result import Result
from lsrpa.runtime.atomic import write_text

FORMAT, VERSION = "lsrpa-scan", 1


def _encode(array: np.ndarray) -> dict[str, Any]:
    return {"shape": array.shape, "data": base64.b64encode(array.astype("<f8").tobytes()).decode()}


def _decode(record: dict[str, Any]) -> np.ndarray:
    return np.frombuffer(base64.b64decode(record["data"], validate=True), "<f8").reshape(
        record["shape"]
    )


@dataclass
class ScanStore:
    path: Path
    settings: dict[str, Any]
    points: list[dict[str, Any]] = field(default_factory=list)
    carried: dict[str, np.ndarray] = field(default_factory=dict)  # from the last converged point

    @classmethod
    def open(cls, path: Path, settings: dict[str, Any], geometries: list[str]) -> ScanStore:
        """The saved scan if it is the start of this one, or a new one if there is no file."""
        store = cls(path, json.loads(json.dumps(settings)))
        if not path.exists():
            return store
        try:
            saved = json.loads(path.read_bytes())
            if saved["format"] != FORMAT:
                raise ValueError
            if saved["version"] > VERSION:
                raise store._refuse("was written by a newer lsrpa")
            differing = [k for k, v in store.settings.items() if saved["settings"].get(k) != v]
            if [point["geometry"] for point in saved["points"]] != geometries[
                : len(saved["points"])
            ]:
                differing.append("geometries, which may only be added at the end")
            if differing:
                raise store._refuse(f"holds a scan with other settings ({', '.join(differing)})")
            for point in saved["points"]:
                for result in point["results"]:
                    Result.from_dict(result)
            store.points = saved["points"]
            store.carried = {name: _decode(array) for name, array in saved["carried"].items()}
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise store._refuse("is not an lsrpa scan, or is damaged") from error
        return store

    def _refuse(self, why: str) -> InputError:
        return InputError(
            f"{self.path} {why}. It was left untouched: choose another --output, or delete it."
        )

    def document(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "version": VERSION,
            "settings": self.settings,
            "points": self.points,
        }

    def add(self, point: dict[str, Any], carried: dict[str, np.ndarray] | None) -> None:
        self.points.append(point)
        self.carried = carried or self.carried
        arrays = {name: _encode(array) for name, array in self.carried.items()}
        write_text(self.path, json.dumps(self.document() | {"carried": arrays}))
