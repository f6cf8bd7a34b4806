"""What a user may choose. `cli/options.py` describes each field."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeAlias

if TYPE_CHECKING:
    from torch import Tensor

# The method for each task, where none is named.
DEFAULT_METHODS = {
    "image": "cascade-balanced",
    "large photograph": "cascade-photo",  # in colour, with no sigma given
    "video": "cascade-video",
    "large video": "cascade-video-fast",
    "blur": "cascade-best",
    "large blur": "cascade-balanced",
    "counts": "cascade-volume",  # stacks with a PSF in depth, star fields and beads
    "settings": "cascade-best",  # `--set` and `--anscombe` were released as options of this one
}
LARGE_PHOTOGRAPH, LARGE_FRAME = 10**7, 1280 * 720  # pixels

Dtype = Literal["uint8", "uint16", "int16", "int32", "float32", "float64"]
# None to denoise, and empty to deblur with the blur that the weights hold, or else the shake.
Blur: TypeAlias = "Tensor | str | None"


@dataclass(frozen=True, kw_only=True)
class MethodOptions:
    method: str | None = None
    weights: str | None = None
    set: tuple[str, ...] = ()
    strength: float | None = None
    anscombe: bool = False
    gain: float | None = None
    device: str = "cpu"
    tile_size: int | None = None

    def chosen(self, psf: Blur) -> str:
        """The method that was named, or the default for denoising or for this blur."""
        task = "blur" if psf is not None else "image" if self.leave_method_open else "settings"
        if psf is not None and any(each.startswith("offset=") for each in self.set):
            task = "counts"
        return self.method or DEFAULT_METHODS[task]

    def remark_on_method(self, psf: Blur) -> str | None:
        """Where settings alone have changed the method from the usual one, that."""
        if self.method or self.weights or self.leave_method_open or psf is not None:
            return None
        option = "--set" if self.set else "--anscombe"
        return f"with {self.chosen(psf)}, as {option} names no --method"

    @property
    def leave_method_open(self) -> bool:
        """Whether nothing was said that is meant for one method."""
        return not (self.method or self.weights or self.set or self.anscombe)


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    axes: str | None = None
    mask: Path | None = None
    fill_nodata: bool = False
    dtype: Dtype | None = None
    error_map: Path | None = None
    compare: Path | None = None
    save_psf: Path | None = None
    frame_rate: float | None = None
    overwrite: bool = False
    max_pixels: int | None = None
