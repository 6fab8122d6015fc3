"""The units of work of an experiment, each computed once and kept on disk."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from experiments.harness import machine
from ngdag_jax.core.files import atomic_path

Row = dict[str, Any]


@dataclass(frozen=True)
class Cell:
    """A call of `function(**settings, **context)`, which returns rows of results.

    `settings` identify the cell and become columns. `context` holds what leaves the result
    unchanged, such as the folder of the reference files.
    """

    function: Callable[..., list[Row]]
    settings: dict[str, Any]
    context: dict[str, Any] = field(default_factory=dict)
    uses_sampler: bool = True

    def __str__(self) -> str:
        return " ".join([self.function.__name__, *(f"{k}={v}" for k, v in self.settings.items())])

    def path(self, folder: Path) -> Path:
        key = hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode()).hexdigest()
        return folder / f"{self.function.__name__}-{key[:16]}.json"

    def load(self, folder: Path) -> dict[str, Any] | None:
        try:
            return json.loads(self.path(folder).read_text(encoding="utf-8"))
        except (FileNotFoundError, ValueError):
            return None

    def compute(self, folder: Path) -> dict[str, Any]:
        code = machine.code_digest() if self.uses_sampler else None
        rows = self.function(**self.settings, **self.context)
        record = {
            "rows": [self.settings | row for row in rows],
            "machine": machine.describe(with_jax=self.uses_sampler),
            "code": code,
        }
        text = json.dumps(record, default=lambda array: array.tolist())
        with atomic_path(self.path(folder)) as path:
            path.write_text(text, encoding="utf-8")
        return json.loads(text)
