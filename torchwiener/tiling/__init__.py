"""Restore images that are too large to filter in one piece."""

from torchwiener.tiling.chunked import restore_chunked
from torchwiener.tiling.tiled import restore, restore_with_error

__all__ = ["restore", "restore_chunked", "restore_with_error"]
