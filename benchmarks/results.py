"""Saved results. Each is a file of its own, so runs add up and may overlap."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchwiener.io.atomic import atomic_write

# Results under "kind/name". A time's name ends with its `platform`.
Saved = dict[str, Any]


def platform(device: torch.device) -> str:
    """Times are compared only within one of these."""
    return torch.backends.cpu.get_cpu_capability() if device.type == "cpu" else device.type


@dataclass(frozen=True)
class Results:
    folder: Path

    def save(self, kind: str, name: str, value: Any) -> None:
        with atomic_write(self.folder / kind / f"{name}.json", overwrite=True) as path:
            path.write_text(json.dumps(value, indent=1) + "\n")

    def load(self, kind: str, name: str, default: Any = None) -> Any:
        path = self.folder / kind / f"{name}.json"
        return json.loads(path.read_text()) if path.exists() else default

    def everything(self) -> Saved:
        return {
            path.relative_to(self.folder).with_suffix("").as_posix(): json.loads(path.read_text())
            for path in sorted(self.folder.rglob("[!.]*.json"))
        }


def machines(saved: Saved) -> dict[str, str]:
    """The description of each platform that has times."""
    return {
        key.partition("/")[2]: saved[key] for key in sorted(saved) if key.startswith("machine/")
    }
