"""What to learn from and how: the checked settings of a fit."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from torchwiener.learn.blurs import fixed_psf
from torchwiener.learn.degradations import NOISES, RANDOM_PSFS
from torchwiener.learn.images import ImageSet
from torchwiener.noise.changes import MOST_PERSISTENCE

_MOST_PIXELS = 2**28  # in one batch, or in the validation set: a gigabyte for each channel


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


OneOrMore = BeforeValidator(_listed)
Side = Annotated[int, Field(ge=1, le=8192)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Share = Annotated[float, Field(ge=0, le=1)]
Decay = Annotated[float, Field(ge=0, lt=1)]


class Table(BaseModel):
    model_config = ConfigDict(
        extra="forbid", strict=True, allow_inf_nan=False, arbitrary_types_allowed=True
    )


class Source(Table):
    """One ``[[data]]`` table. docs/learning.md explains each key."""

    clean: ImageSet | None = None
    noisy: ImageSet | None = None
    sigma: Annotated[list[Annotated[float, Field(gt=0)]], OneOrMore] = []
    noise: str = "white"
    psf: Annotated[list[Any], OneOrMore] = []
    sigma_error: float = Field(default=0.0, ge=0, le=10)
    psf_error: float = Field(default=0.0, ge=0, le=1)
    crop: Side = 64
    shot: Side = 512
    least_saturation: float = Field(default=1.0, ge=0, le=1)
    border: int = Field(default=0, ge=0)
    frames: int | None = Field(default=None, ge=1, le=1024)
    frame_step: int = Field(default=1, ge=1, le=64)
    cuts: Share = 0.0
    flashes: Share = 0.0
    persistence: float = Field(default=0.0, ge=0, le=MOST_PERSISTENCE)
    iterations: int = Field(default=0, ge=0, le=1000)
    grey: bool = False
    flips: bool | None = None
    weight: float = Field(default=1.0, gt=0)

    @property
    def simulated(self) -> bool:
        return self.noisy is None

    @field_validator("clean", "noisy", mode="plain")
    @classmethod
    def _check_images(cls, images: Any) -> Any:
        if isinstance(images, list | tuple) and any(isinstance(x, str) for x in images):
            raise ValueError("must be a folder; give each of several its own [[data]] table")
        if images is None or isinstance(images, ImageSet):
            return images
        raise ValueError(f"must be a folder, a tensor or a list of tensors, got {images!r}")

    @field_validator("psf")
    @classmethod
    def _make_psfs(cls, psfs: list[Any]) -> list[Any]:
        """Leaves tensors, and the names of random families."""
        return [p if isinstance(p, str) and p in RANDOM_PSFS else fixed_psf(p) for p in psfs]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.clean is None and self.noisy is None:
            raise ValueError("give `clean` images, `noisy` images, or both")
        if self.noise == "camera" and self.sigma:
            raise ValueError("camera noise draws its own level, so it takes no sigma")
        if self.simulated and not self.sigma and self.noise != "camera":
            raise ValueError("`clean` images alone need the `sigma` of the noise to simulate")
        if len(self.sigma) > 2 or self.sigma != sorted(self.sigma):
            raise ValueError(f"sigma must be a number or [low, high], got {self.sigma}")
        if self.noise not in NOISES:
            raise ValueError(f"noise must be one of {', '.join(NOISES)}, got {self.noise!r}")
        if not self.simulated and (self.psf or self.noise != "white" or len(self.sigma) > 1):
            raise ValueError(
                "`psf`, `noise` and a range of `sigma` are for simulation, so cannot go with "
                "`noisy` images; the blur of real images belongs in the layer's psf"
            )
        if (self.sigma_error or self.psf_error) and not self.simulated:
            raise ValueError("`sigma_error` and `psf_error` are for simulation")
        if (self.cuts or self.flashes or self.persistence or self.grey) and not self.simulated:
            raise ValueError("`cuts`, `flashes`, `persistence` and `grey` are for simulation")
        if self.persistence and (self.psf or self.noise == "camera"):
            raise ValueError("`persistence` is for white or correlated noise, without a `psf`")
        told_more = self.psf or self.noise != "white" or self.sigma_error or self.psf_error
        if self.iterations and (told_more or not self.simulated):
            raise ValueError(
                "`iterations` draws its own blur and white noise, so cannot go with `noisy`, "
                "`psf`, `noise`, `sigma_error` or `psf_error`"
            )
        if 2 * self.border >= self.crop:
            raise ValueError(f"a border of {self.border} leaves nothing of a crop of {self.crop}")
        return self


class Training(Table):
    """The ``[training]`` table. docs/learning.md explains each key."""

    steps: int = Field(default=200, ge=1, le=10**8)
    batch_size: int = Field(default=4, ge=1, le=2**16)
    optimizer: Literal["adam", "soap"] = "adam"
    learning_rate: float = Field(default=0.05, gt=0)
    warmup: float = Field(default=0.1, ge=0, le=1)
    betas: Annotated[list[Decay], OneOrMore, Field(min_length=2, max_length=2)] = [0.9, 0.99]
    clip_norm: float = Field(default=1.0, gt=0)
    loss: Literal["log-mse", "relative-rms", "mse", "l1"] = "log-mse"
    parameters: Annotated[list[str], OneOrMore, Field(min_length=1)] = ["*"]
    seed: Seed = 0
    validate_every: int = Field(default=50, ge=1)
    validation_fraction: float = Field(default=0.1, gt=0, lt=1)
    validation_size: int = Field(default=16, ge=1, le=2**16)
    validation_crop: Side | None = None
    validation_seed: Seed = 0


class Settings(Table):
    data: Annotated[list[Source], OneOrMore, Field(min_length=1, max_length=64)]
    training: Training = Training()

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        training = self.training
        for source in self.data:
            for name, count, side in (
                ("batch_size", training.batch_size, source.crop),
                ("validation_size", training.validation_size, training.validation_crop),
            ):
                pixels = count * (side or source.crop) ** 2 * (source.frames or 1)
                if pixels > _MOST_PIXELS:
                    raise ValueError(
                        f"{name} x crop x crop is {pixels} pixels, over the limit of {_MOST_PIXELS}"
                    )
        return self


def explain(error: ValidationError, keys: Iterable[str] = ()) -> str:
    """Pydantic's findings in one line, with a guess at each misspelt key."""
    known = [*keys, *Settings.model_fields, *Source.model_fields, *Training.model_fields]
    return "; ".join(_explain_one(finding, known) for finding in error.errors())


def _explain_one(finding: Mapping[str, Any], known: list[str]) -> str:
    where = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in finding["loc"])[1:]
    if finding["type"] == "extra_forbidden":
        key = finding["loc"][-1]
        if key in known:
            return f"{where} is in the wrong table"
        guesses = get_close_matches(key.lower(), known, n=1)
        return f"unknown key {where}" + "".join(f" (did you mean {guess}?)" for guess in guesses)
    if finding["type"] == "missing":
        return f"{where} is missing"
    if finding["type"] == "value_error":
        cause = str(finding["ctx"]["error"])
    else:
        cause = f"{finding['msg'].removeprefix('Input ')}, got {finding['input']!r:.80}"
    return f"{where}: {cause}" if where else cause
