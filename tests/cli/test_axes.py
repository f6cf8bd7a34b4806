import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits

import torchwiener as tw
from tests.files import samples

FILES = {
    ".npy": (np.save, np.load),
    ".tif": (
        lambda name, values: tifffile.imwrite(name, values, photometric="minisblack"),
        tifffile.imread,
    ),
    ".fits": (fits.writeto, lambda name: fits.getdata(name, memmap=False)),
}
LEE = "--method lee --sigma 900"


def filtered(values, rows, columns):
    """Each plane across these two axes, by the layer alone."""
    planes = np.moveaxis(values, (rows, columns), (-2, -1))
    result = tw.Lee()(torch.tensor(planes).reshape(-1, 1, *planes.shape[-2:]), 900)
    return np.moveaxis(result.detach().numpy().reshape(planes.shape), (-2, -1), (rows, columns))


@pytest.mark.parametrize("suffix", FILES)
@pytest.mark.parametrize(
    ("shape", "axes", "read_as", "plane"),
    [
        ((24, 28, 2), None, (1, 2, 24, 28), (0, 1)),
        ((2, 24, 28, 5), None, (2, 5, 24, 28), (1, 2)),
        ((8, 9, 20), "YXC", (1, 20, 8, 9), (0, 1)),
        ((5, 8, 9), "cyx", (1, 5, 8, 9), (1, 2)),
        ((24, 28, 3), "ZYX", (24, 1, 28, 3), (1, 2)),
        ((9, 2, 8, 6), "XTYZ", (12, 1, 8, 9), (2, 0)),
    ],
)
def test_an_array_is_filtered_across_y_and_x_and_keeps_its_shape(
    cli, suffix, shape, axes, read_as, plane
):
    (write, read), values = FILES[suffix], samples(*shape, dtype="f4")
    write(f"in{suffix}", values)
    assert tw.io.read(f"in{suffix}", axes=axes).pixels.shape == read_as
    option = f"--axes {axes}" if axes else ""
    assert cli(f"denoise in{suffix} out{suffix} {LEE} {option}")[::2] == (0, "")
    np.testing.assert_allclose(read(f"out{suffix}"), filtered(values, *plane), atol=0.01)


@pytest.mark.parametrize("shape", [(24, 24, 31), (40, 32, 20), (3, 24, 28)])
def test_ambiguous_shape_requires_axes(cli, shape):
    np.save("in.npy", samples(*shape))
    outcome = cli(f"denoise in.npy out.npy {LEE}")
    assert outcome.status == 1 and "--axes ZYX" in outcome.err
    assert cli(f"denoise in.npy out.npy {LEE} --axes ZYX").status == 0


def test_assumed_axes_are_reported(cli):
    np.save("in.npy", samples(5, 24, 28))
    assert "--axes YXC" in cli(f"denoise in.npy out.npy {LEE}").out
    assert "--axes YXC" in cli("estimate in.npy").err
    assert "--axes" not in "".join(cli("estimate in.npy --axes YXC")[1:])


def test_a_fourth_channel_that_tifffile_marked_as_alpha_can_be_filtered(cli):
    values = samples(12, 14, 4, dtype="f4")
    tifffile.imwrite("in.tif", values, photometric="rgb")
    assert "--axes YXC" in cli(f"denoise in.tif plain.tif {LEE}").out
    assert "not keep the alpha" in cli(f"denoise in.tif out.tif {LEE} --axes YXC").err
    np.testing.assert_allclose(tifffile.imread("out.tif"), filtered(values, 0, 1), atol=0.01)


def test_a_mask_has_the_axes_of_its_array_or_is_one_plane(cli):
    values = np.ones((8, 9, 20), "f4")
    values[3, 4] = 50
    for name, array in (("in", values), ("all", values < 2), ("plane", values[..., 0] < 2)):
        np.save(name, array)
    for mask in ("all", "plane"):
        cli(f"denoise in.npy by-{mask}.npy {LEE} --axes YXC --mask {mask}.npy")
        np.testing.assert_allclose(np.load(f"by-{mask}.npy"), np.ones_like(values), atol=1e-3)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("in.npy out.npy --axes YX", "names 2 axes, but the shape is (5, 8, 9)"),
        ("in.npy out.npy --axes HWC", "takes Y and X"),
        ("in.npy out.npy --axes YXX", "takes Y and X"),
        ("noisy.png out.png --axes YX", "is for .npy, TIFF and FITS"),
    ],
)
def test_axes_that_cannot_be_are_refused(cli, clean, line, cause):
    np.save("in.npy", samples(5, 8, 9))
    outcome = cli(f"denoise {line} {LEE}")
    assert outcome.status == 1 and cause in outcome.err
