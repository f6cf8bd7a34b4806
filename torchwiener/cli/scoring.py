"""Score the restoration of a real or a degraded picture, and set out the scores."""

import csv
import math
import re
import statistics
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchwiener as tw
from torchwiener.filters.layer import CIRCULAR, psf_of
from torchwiener.io import Metadata, Picture
from torchwiener.io.atomic import atomic_write
from torchwiener.pipeline.pictures import restore_picture
from torchwiener.pipeline.restorer import Restorer

# Where a spreadsheet would start a formula, with any delimiter. An apostrophe there makes it text.
_FORMULA_START = re.compile(r'^(?=[\t\r\n])|(?:^|(?<=[;,\t\r\n]))(?=[ "]*[=+@-])')
_COLUMNS = {"input_psnr": "input PSNR", "psnr": "PSNR", "ssim": "SSIM", "seconds": "seconds"}
_SSIM_WINDOW = 7


class Scorer:
    def __init__(self, restorer: Restorer, blind: bool) -> None:
        self._restorer = replace(restorer, sigma=None if blind else restorer.sigma)
        self._sigma, self._warm = restorer.sigma or 0.0, False

    def score(self, picture: Picture, seed: int) -> dict[str, float]:
        if self._restorer.blur_kind is not None:
            raise ValueError("to blur a clean image, --psf needs a width, as in gaussian:1.5")
        clean = picture.tensor()
        layer, blurred = self._restorer.layer, clean
        if psf_of(layer) is not None:
            # Blur as the method expects, or the borders would decide the score.
            circular = layer._tiling.indivisible == CIRCULAR
            boundary = "circular" if circular else "mirror"
            blurred = tw.degrade(clean, 0.0, layer.psf.detach().cpu(), boundary=boundary)
        pages, channels, height, width = clean.shape
        noise = np.random.default_rng(seed).standard_normal((pages, height, width, channels))
        noisy = (blurred + self._sigma * torch.from_numpy(noise).movedim(-1, 1)).to(clean.dtype)
        degraded = replace(picture, pixels=noisy.numpy(), alpha=None, metadata=Metadata())
        restorer = self._restorer
        if picture.pixels.dtype == np.uint8 or restorer.is_fitted_on_unit_range:
            restorer = replace(restorer, data_range=picture.data_range)
        return self._restore_and_score(restorer, degraded, picture)

    def score_pair(self, noisy: Picture, clean: Picture) -> dict[str, float]:
        shapes, types = zip(
            *((x.pixels.shape, x.pixels.dtype) for x in (noisy, clean)), strict=True
        )
        if shapes[0] != shapes[1]:
            raise ValueError(f"is of shape {shapes[0]}, but its clean image of {shapes[1]}")
        if types[0] != types[1]:
            raise ValueError(
                f"holds {types[0]}, but its clean image {types[1]}: their units differ"
            )
        return self._restore_and_score(self._restorer, noisy, clean)

    def _restore_and_score(
        self, restorer: Restorer, degraded: Picture, picture: Picture
    ) -> dict[str, float]:
        noisy, clean, (black, white) = degraded.tensor(), picture.tensor(), picture._levels()
        if any(each.valid() is not None for each in (degraded, picture)):
            raise ValueError("holds NaN or other no-data, which has no score; crop it out")
        restorer = restorer.suited_to(degraded)
        if not self._warm:  # kernels load outside the timing
            restore_picture(restorer, Picture(degraded.pixels[:1, :, :64, :64]))
            self._warm = True
        started = time.perf_counter()
        restored = restore_picture(restorer, degraded)[0].tensor()
        seconds = time.perf_counter() - started

        # A float file may hold values beyond its nominal range.
        restored.clamp_(min(black, float(clean.min())), max(white, float(clean.max())))
        span, ssim = white - black, math.nan
        if min(clean.shape[2:]) >= _SSIM_WINDOW:
            ssim = float(tw.metrics.ssim(restored, clean, span).mean())
        return {
            "input_psnr": float(tw.metrics.psnr(noisy, clean, span).mean()),
            "psnr": float(tw.metrics.psnr(restored, clean, span).mean()),
            "ssim": ssim,
            "seconds": seconds,
        }


def mean(rows: list[dict[str, Any]]) -> dict[str, float]:
    known = {key: [row[key] for row in rows if not math.isnan(row[key])] for key in _COLUMNS}
    return {key: statistics.fmean(values or [math.nan]) for key, values in known.items()}


def table(rows: list[dict[str, Any]]) -> list[str]:
    width = max(len(row["file"]) for row in rows)
    lines = ["file".ljust(width) + "".join(f"{title:>12}" for title in _COLUMNS.values())]
    for row in rows:
        cells = (f"{row[key]:12.{4 if key == 'ssim' else 2}f}" for key in _COLUMNS)
        lines.append(row["file"].ljust(width) + "".join(cells))
    return lines


def write_csv(path: Path, rows: list[dict[str, Any]], *, overwrite: bool) -> None:
    with (
        atomic_write(path, overwrite=overwrite) as partial,
        partial.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        writer = csv.DictWriter(file, ["file", *_COLUMNS])
        writer.writeheader()
        for row in rows:
            writer.writerow(row | {"file": _FORMULA_START.sub("'", row["file"])})
