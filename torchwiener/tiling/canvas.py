"""Blend tiles into a result, holding only the rows that are not finished."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchwiener.tiling.spans import Span


class Canvas:
    """Takes tiles row by row. As it writes late, ``result`` may be the image that they read."""

    def __init__(self, result: Tensor) -> None:
        self.result, self._top = result, 0
        dtype = torch.promote_types(result.dtype, torch.float32)
        self._open = result.new_zeros((*result.shape[:-2], 0, result.shape[-1]), dtype=dtype)

    def add(self, tile: Tensor, rows: Span, columns: Span) -> None:
        self._write_above(rows.read.start)
        if missing := rows.kept.stop - self._top - self._open.shape[-2]:
            self._open = F.pad(self._open, (0, 0, 0, missing))
        down, across = (torch.from_numpy(s.weights).to(tile.device) for s in (rows, columns))
        kept = tile[..., rows.kept_of_read, columns.kept_of_read]
        target = self._open[..., rows.kept.start - self._top :, columns.kept]
        target.addcmul_(kept, torch.outer(down, across))

    def finish(self) -> Tensor:
        self._write_above(self.result.shape[-2])
        return self.result

    def _write_above(self, row: int) -> None:
        if count := row - self._top:
            self.result[..., self._top : row, :] = self._open[..., :count, :]
            self._open, self._top = self._open[..., count:, :].clone(), row
