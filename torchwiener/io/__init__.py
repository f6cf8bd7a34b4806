"""Image and video files, read and written without losing what they hold."""

from torchwiener.io.conversion import LossWarning
from torchwiener.io.folders import image_files
from torchwiener.io.images import read, read_series, write
from torchwiener.io.picture import Metadata, Picture
from torchwiener.io.video import Clip, write_video

__all__ = [
    "Clip",
    "LossWarning",
    "Metadata",
    "Picture",
    "image_files",
    "read",
    "read_series",
    "write",
    "write_video",
]
