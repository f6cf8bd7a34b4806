"""One function decides what sigma means, and every caller gets the same answer."""

import pytest
import torch
from torch.testing import assert_close

import torchwiener as tw
from tests.images import noisy, photograph, rms
from torchwiener.noise.resolve import resolve_noise

pytestmark = pytest.mark.usefixtures("no_grad")


def counted(frames=1):
    light = 30 * photograph(64, 64).expand(frames, -1, -1, -1) ** 2
    return light, torch.poisson(light, torch.Generator().manual_seed(0))


def unevenness(image):
    dark, bright = (part.diff(dim=2).std() for part in image.chunk(4, 3)[::3])
    return bright / dark


def test_photon_noise_is_stabilised_and_is_undone_without_bias():
    light = torch.linspace(2, 60, 128).expand(1, 1, 128, 128)
    image = torch.poisson(light, torch.Generator().manual_seed(0))
    stable = resolve_noise(image, None, model="full").stabilise(image, None, spectral=True)
    assert unevenness(image) > 2.2
    assert unevenness(stable.image) < 1.5  # the map of levels has the rest
    assert unevenness(stable.image / stable.sigma.mean(2, True)) == pytest.approx(1, abs=0.15)
    smooth = stable.image.mean(2, keepdim=True).expand_as(image)
    assert abs(stable.undo(smooth)[..., :32].mean() / image[..., :32].mean() - 1) < 0.01


@pytest.mark.parametrize("make", [tw.CAWF, tw.PLOW])
def test_an_estimate_gives_one_error_map_with_and_without_tiling(make):
    _, image = counted()
    layer, found = make(patch_size=3, search_size=7), tw.estimate_noise(image)
    assert_close(layer.with_error(image, found), tw.tiling.restore_with_error(layer, image, found))


def test_the_frames_of_a_clip_take_their_estimates():
    light, clip = counted(3)
    layer, found = tw.VideoAWA(levels=2), tw.estimate_noise(clip)
    assert_close(layer(clip, found), tw.tiling.restore(layer, clip, found))
    assert rms(layer(clip, found), light) < 0.7 * rms(clip, light)


def test_a_level_for_each_image_meets_a_map_of_strength():
    images = noisy(photograph(24, 24).expand(2, -1, -1, -1), 0.1)
    sigma, strength = torch.tensor([0.1, 0.2]), torch.linspace(0.5, 1, 24).expand(24, 24)
    stable = resolve_noise(images, sigma, strength=strength).stabilise(images, None, False)
    assert_close(stable.sigma, sigma[:, None, None, None] * strength)


def test_a_subclass_sees_plain_levels_in_blind_tiles():
    class Gentle(tw.WienerCascade):
        def forward(self, image, sigma=None, *, mask=None):
            return super().forward(image, 0 * sigma, mask=mask)

    image = noisy(photograph(64, 100), 0.1)
    assert rms(tw.tiling.restore(Gentle(), image, tile_size=64), image) < 0.01


def test_subclasses_of_anscombe_and_of_its_denoiser_see_plain_levels_in_tiles():
    class Outer(tw.Anscombe):
        def forward(self, image, sigma=None, *, mask=None):
            return super().forward(image, sigma * 1.0, mask=mask)

    class Inner(tw.FIRWiener):
        def forward(self, image, sigma=None, *, mask=None):
            return super().forward(image, sigma * 1.0, mask=mask)

    image = noisy(photograph(64, 100), 0.1)
    layers = Outer(Inner()), tw.Anscombe(tw.FIRWiener())
    derived, plain = (tw.tiling.restore(each, image, tile_size=64) for each in layers)
    assert rms(derived, plain) == 0 < rms(plain, image)


def test_a_subclass_of_a_filter_that_pools_sees_plain_levels_in_tiles():
    class Halved(tw.FIRWiener):
        def forward(self, image, sigma=None, *, mask=None):
            return super().forward(image, sigma / 2, mask=mask)

    image = noisy(photograph(64, 100), 0.1)
    tiled = tw.tiling.restore(Halved(), image, 0.1, tile_size=64)
    assert rms(tiled, tw.FIRWiener()(image, 0.1)) < 1e-4  # its kernel is pooled at the given level
