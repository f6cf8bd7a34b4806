import numpy as np
import pytest
import torch
from PIL import Image

import torchwiener as tw
from tests import videos
from tests.files import pixels_of, psnr, samples
from tests.images import photograph
from tests.videos import frame_with, planes_of, random_frames
from torchwiener.pipeline.fields import field_psf


def grey_clip(path, frames, **how):
    return videos.write(path, [frame_with("gray", [f], *f.shape) for f in frames], **how)


@pytest.mark.parametrize("method", ["lee", "video-awa", "cascade-fast", "cascade-video"])
@pytest.mark.parametrize(("pixel_format", "fields"), [("yuv420p", "tff"), ("yuva422p10le", None)])
def test_at_sigma_zero_a_lossless_clip_comes_back_bit_for_bit(cli, method, pixel_format, fields):
    videos.write("in.mkv", random_frames(pixel_format, 2, 19, 21), fields=fields)
    outcome = cli(f"denoise in.mkv out.mkv --sigma 0 --method {method}")
    assert (outcome.status, "warning" in outcome.err) == (0, False)
    np.testing.assert_equal(planes_of("out.mkv"), planes_of("in.mkv"))


@pytest.mark.parametrize("level", [8, 245])
def test_values_beyond_black_and_white_are_denoised_like_any_other(cli, level):
    luma = np.random.default_rng(0).normal(level, 2, (64, 64)).round().clip(0, 255)
    videos.write("in.mkv", [frame_with("yuv420p", [luma, 128, 128])])
    cli("denoise in.mkv out.mkv --sigma 3 --method lee")
    restored = planes_of("out.mkv")[0]
    assert (abs(restored.mean() - level) < 0.1, restored.std() < 1) == (True, True)


@pytest.mark.parametrize("method", ["lee", "video-awa"])
@pytest.mark.parametrize("rotation", [0, 90])
def test_each_field_is_filtered_as_a_clip_of_its_own(cli, method, rotation):
    def turn(file, stream):
        stream.set_display_rotation(rotation)

    frames, mask = samples(3, 21, 16), samples(21, 16, seed=1) > 20
    for name, rows, fields in (
        ("both", np.s_[:], "tff"),
        ("top", np.s_[0::2], None),
        ("bottom", np.s_[1::2], None),
    ):
        grey_clip(f"{name}.mkv", frames[:, rows], fields=fields, prepare=turn)
        Image.fromarray(np.rot90(mask[rows], rotation // 90)).save(f"{name}.png")
        line = f"denoise {name}.mkv {name}-out.mkv --sigma 60 --method {method} --mask {name}.png"
        assert cli(line).status == 0
    (both,), (top,), (bottom,) = (planes_of(f"{n}-out.mkv") for n in ("both", "top", "bottom"))
    np.testing.assert_equal([both[:, 0::2], both[:, 1::2]], [top, bottom])
    assert both.std() < 0.8 * frames.std()
    assert all(frame.interlaced_frame for frame in videos.read("both-out.mkv"))


def test_fields_are_deblurred_with_the_blur_that_a_field_has(cli):
    sharp = 40 + 170 * photograph(96, 110)[0, 0]
    blurred = tw.degrade(sharp, 0, psf=tw.psf.gaussian(1.5))

    def woven(image):  # the camera pans between the fields
        return np.where(np.arange(96)[:, None] % 2, image[:, 10:], image[:, :100]).round()

    grey_clip("in.mkv", [woven(blurred.numpy())], fields="tff")
    cli("deblur in.mkv out --psf gaussian:1.5 --sigma 1 --method wiener-deconvolution")
    before, after = woven(blurred.numpy()), pixels_of("out/000001.png")
    assert psnr(after, woven(sharp.numpy())) > psnr(before, woven(sharp.numpy())) + 2


def test_a_fields_blur_is_half_as_tall():
    def spread(psf, axis):
        weights = psf.sum(axis)
        return float((weights * (torch.arange(len(weights)) - len(weights) // 2) ** 2).sum()) ** 0.5

    halved = field_psf(tw.psf.gaussian(2.0), -2)
    assert (spread(halved, 1), spread(halved, 0)) == pytest.approx((1, 2), rel=0.03)
    shift = torch.zeros(6, 1).index_fill(0, torch.tensor(1), 1)  # two rows above the centre
    assert field_psf(shift, -2).flatten().tolist() == [0, 1, 0, 0, 0]
