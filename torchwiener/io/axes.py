"""The meaning of an array's axes, in tifffile's letters: ``"ZYX"``, or ``"YXC"``."""

from dataclasses import replace

import numpy as np

from torchwiener.io.picture import Picture

_ARRAY_FORMATS = ("NPY", "TIFF", "FITS")
_PAGE_LETTERS = "TZCIQAEHLMPRV"
_MOST_GUESSED_CHANNELS = 16  # a page so narrow would hardly be an image


def with_axes(picture: Picture, axes: str | None) -> Picture:
    """A file's picture as ``axes`` describe its array. Without them, as its shape suggests."""
    if axes is None:
        shape = _unlabelled_shape(picture)
        if not shape or shape[-1] > min(_MOST_GUESSED_CHANNELS, min(shape[-3:-1]) / 4):
            return picture
        axes = picture.stack_axes[:-1] + "YXS"
    picture = in_stored_order(picture)
    if not _is_array(picture):
        raise ValueError("--axes is for .npy, TIFF and FITS arrays, with no mask page or rotation")
    picture = _with_alpha_as_channel(picture)
    native, stored = picture.metadata._native, picture.stack_axes + "YX"
    if picture.pixels.shape[1] > 1 or native.get("channel_axis"):
        planar = native.get("planar") and picture.pixels.shape[1] > 1
        stored = picture.stack_axes + ("SYX" if planar else "YXS")
    array = to_array(picture, stored)
    meant = checked_axes(axes, array.shape)
    metadata = replace(picture.metadata, _axes=(stored, meant))
    return replace(from_array(array, meant), metadata=metadata)


def in_stored_order(picture: Picture) -> Picture:
    """The inverse of `with_axes`, so that a file keeps its shape in its own format."""
    if picture.metadata._axes is None:
        return picture
    stored, meant = picture.metadata._axes
    metadata = replace(picture.metadata, _axes=None)
    if picture.stack_axes != _of_pages(meant) or picture.alpha is not None:  # no longer that array
        return replace(picture, metadata=metadata)
    return replace(from_array(to_array(picture, meant), stored), metadata=metadata)


def assumed_axes(picture: Picture) -> str | None:
    """For an array that does not label its axes: how it was read. Raises if that is ambiguous."""
    native = picture.metadata._native
    if picture.alpha is not None and "shaped" in native:  # tifffile takes any 4 channels for RGBA
        axes = picture.stack_axes + ("CYX" if native["planar"] else "YXC")
        return f"alpha left unfiltered (--axes {axes} if it is a channel)"
    if not (shape := _unlabelled_shape(picture)):
        return None
    first, second, last = shape[-3:]
    pages = "Q" * (len(shape) - 3)
    may_be_transposed = last < min(first, second) or first == second != last
    may_be_planar_rgb = first == 3 and picture.metadata.format == "NPY"
    if may_be_transposed or may_be_planar_rgb:
        others = ("YXZ", "YXC") if may_be_transposed else ("CYX",)
        raise ValueError(
            f"the axes of shape {shape} are ambiguous; name them with "
            + " or ".join(f"--axes {pages}{axes}" for axes in ("ZYX", "TYX", *others))
        )
    return (
        f"shape {shape} read as {len(picture.pixels)} pages of {last}x{second} "
        f"(--axes {pages}YXC if the last axis is channels)"
    )


def _is_array(picture: Picture) -> bool:
    plain = picture.mask is None and picture.metadata.orientation == 1
    return plain and picture.metadata.format in _ARRAY_FORMATS


def _with_alpha_as_channel(picture: Picture) -> Picture:
    if picture.alpha is None:
        return picture
    metadata = picture.metadata
    pixels = np.insert(picture.pixels, [metadata._native["alpha_at"]], picture.alpha, axis=1)
    dropped = (*metadata._dropped, "the alpha (it is a channel like the others)")
    metadata = replace(metadata, premultiplied=False, _dropped=dropped)
    return replace(picture, pixels=pixels, alpha=None, metadata=metadata)


def _unlabelled_shape(picture: Picture) -> tuple[int, ...]:
    """The shape of an array whose last axis could be columns or channels; else empty."""
    metadata, (_, channels, height, width) = picture.metadata, picture.pixels.shape
    settled = metadata._axes or channels > 1 or metadata._native.get("channel_axis")
    if settled or picture.alpha is not None or not _is_array(picture):
        return ()
    is_open = picture.stack_axes.endswith("Q") and picture.stack_shape[-1] > 1
    return (*picture.stack_shape, height, width) if is_open else ()


def checked_axes(axes: str, shape: tuple[int, ...]) -> str:
    """In capitals, and with S for the channels. Beside an S, C counts pages, as in a TIFF."""
    letters = axes.upper()
    repeated = any(letters.count(letter) > 1 for letter in set(letters) - {"Q"})
    if repeated or not {*"YX"} <= set(letters) <= {*"YXS", *_PAGE_LETTERS}:
        raise ValueError(
            "--axes takes Y and X, with any of C (channels), Z, T and Q (other pages), "
            f"such as YXC or TZYX; got {axes!r}"
        )
    if len(letters) != len(shape):
        raise ValueError(f"--axes {axes} names {len(letters)} axes, but the shape is {shape}")
    return letters if "S" in letters else letters.replace("C", "S")


def _of_pages(axes: str) -> str:
    return "".join(letter for letter in axes if letter not in "SYX")


def _order(axes: str) -> list[int]:
    return sorted(range(len(axes)), key=lambda axis: "SYX".find(axes[axis]))


def from_array(array: np.ndarray, axes: str) -> Picture:
    """Y is the rows, X the columns and S the channels. All other axes are pages."""
    array = array.transpose(_order(axes))
    array = array if "S" in axes else array[..., None, :, :]
    return Picture(array.reshape(-1, *array.shape[-3:]), None, array.shape[:-3], _of_pages(axes))


def to_array(picture: Picture, axes: str) -> np.ndarray:
    """The inverse of `from_array`."""
    page = picture.pixels.shape[1 if "S" in axes else 2 :]
    return picture.pixels.reshape(picture.stack_shape + page).transpose(np.argsort(_order(axes)))
