"""The checked contents of configs/noise-model.toml."""

from typing import Annotated

from pydantic import Field, field_validator

from torchwiener.learn.settings import Table
from torchwiener.simulate.files import KINDS


class Phase(Table):
    steps: int = Field(ge=1)
    batch_size: int = Field(ge=1)
    learning_rate: float = Field(gt=0)
    caution: float = Field(default=0.0, ge=0)  # how much more an error that does harm counts


class Simulation(Table):
    files: int = Field(ge=1)
    kinds: dict[str, Annotated[float, Field(gt=0)]] = Field(min_length=1)  # and their shares

    @field_validator("kinds")
    @classmethod
    def _check_kinds(cls, kinds: dict[str, float]) -> dict[str, float]:
        if unknown := sorted(set(kinds) - set(KINDS)):
            raise ValueError(f"there is no kind {unknown[0]!r}; the kinds are {', '.join(KINDS)}")
        return kinds


class Correction(Phase, Simulation):
    """It has files of its own."""


class NoiseRecipe(Simulation):
    photographs: list[str] = Field(min_length=1)  # folders of clean RGB images
    measure: Phase
    temper: Phase | None = None  # more of the same, on other settings
    correct: Correction | None = None
    finish: Phase  # on fresh files
