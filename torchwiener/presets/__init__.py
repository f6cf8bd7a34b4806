"""The weights that ship with the library: ``<name>.safetensors`` in this folder."""

import os
from pathlib import Path

__all__ = ["names", "path"]

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    """Names of the shipped presets."""
    return sorted(file.stem for file in _FOLDER.glob("*.safetensors"))


def path(name: str) -> Path:
    """The file of a shipped preset."""
    if name not in names():
        raise ValueError(f"there is no preset {name!r}; the presets are {', '.join(names())}")
    return _FOLDER / f"{name}.safetensors"


def locate(source: str | os.PathLike[str]) -> Path:
    """The file of that name if there is one, or else the preset."""
    if Path(source).is_file():
        return Path(source)
    if os.fspath(source) in names():
        return path(os.fspath(source))
    raise FileNotFoundError(
        f"{source}: not a file, nor the name of a preset ({', '.join(names())})"
    )
