"""Where the reference patches lie, and how far the image is mirrored to hold them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchwiener.core.tracing import is_free
from torchwiener.ops.borders import mirror_pad, top_left


@dataclass(frozen=True)
class PatchGrid:
    """One reference patch centred on each ``stride`` x ``stride`` block of an image.

    A patch is named by its *position*: the flat index of its first pixel in the padded image.
    Groups are numbered row by row. Every patch of the padded image is a candidate for matching.
    """

    height: int
    width: int
    patch_size: int
    stride: int = 1
    search_size: int = 1
    num_patches: int = 1
    reach: int = 0  # rows from a reference to its furthest match, where that is outside the window

    @property
    def rows(self) -> int:
        return (self.height + self.stride - 1) // self.stride

    @property
    def columns(self) -> int:
        return (self.width + self.stride - 1) // self.stride

    @property
    def margin(self) -> int:
        """Extra padding that gives a corner enough candidates; zero in ordinary use."""
        radius = self.search_size // 2
        if is_free(self.height, self.width):  # any image that is larger than the window's radius
            torch._check(self.height >= radius + self.stride)
            torch._check(self.width >= radius + self.stride)
            rows = columns = radius + 1
        elif radius == 0:
            return 0
        else:
            rows, columns = self.rows, self.columns
        for margin in range(radius):
            down = min((rows - 1) * self.stride + margin, radius) + margin + 1
            across = min((columns - 1) * self.stride + margin, radius) + margin + 1
            if down * across >= self.num_patches:
                return margin
        return radius

    @property
    def border(self) -> int:
        """Padding above and to the left of the image."""
        return (self.patch_size - self.stride) // 2 + self.margin

    @property
    def padded_shape(self) -> tuple[int, int]:
        rim = self.patch_size - self.stride + 2 * self.margin
        return self.rows * self.stride + rim, self.columns * self.stride + rim

    def pad(self, image: Tensor) -> Tensor:
        (height, width), border = self.padded_shape, self.border
        below, right = height - self.height - border, width - self.width - border
        return mirror_pad(image, border, below, border, right)

    def crop(self, padded: Tensor) -> Tensor:
        border, height, width = self.border, self.height, self.width
        if is_free(height, width):
            return top_left(padded[..., border:, border:], height, width)
        return padded[..., border : border + height, border : border + width]

    def rows_reached(self, groups: slice) -> slice:
        """The rows of the padded image that these groups' patches can touch."""
        if is_free(groups.stop):
            return slice(0, self.padded_shape[0])
        first, last = groups.start // self.columns, (groups.stop - 1) // self.columns
        radius = max(self.search_size // 2, self.reach)
        top = first * self.stride + self.margin - radius
        bottom = last * self.stride + self.margin + radius + self.patch_size
        return slice(max(top, 0), min(bottom, self.padded_shape[0]))

    def sizes(self) -> list[int]:
        """The constructor's arguments, in a form that a registered operator can take."""
        sizes = [self.patch_size, self.stride, self.search_size, self.num_patches, self.reach]
        return [self.height, self.width, *sizes]
