"""The calling convention, for every layer."""

import copy
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchwiener as tw
from tests.images import noise, photograph, rms
from torchwiener.ops import patch_matching, temporal_matching

pytestmark = pytest.mark.usefixtures("no_grad")

MATCHING_FUNCTIONS = [
    (patch_matching, "_cpu_operator"),
    (patch_matching, "_triton_operator"),
    (patch_matching.reference, "match_patches"),
    (temporal_matching, "_cpu_operator"),
    (temporal_matching.reference, "match_temporal"),
]


def assert_alike(a, b, sigma):
    """Equal, but for the few pixels where rounding swaps two nearly tied choices."""
    assert a.shape == b.shape
    assert rms(a, b) < 0.02 * sigma
    assert (a.double() - b.double()).abs().median() < 1e-3 * sigma


def on_the_same_matches(first, second):
    """Both results, the second from the first's patches: one swapped tie moves a small image."""
    found, agreement = [], []

    def record(match, *arguments):
        found.append(match(*arguments))
        return found[-1]

    def replay(match, *arguments):
        own, given = match(*arguments), found.pop(0)
        agreement.append((own[..., None] == given[..., None, :]).any(-1).float().mean())
        return given

    results = []
    for call, wrapper in ((first, record), (second, replay)):
        with pytest.MonkeyPatch.context() as patch:
            for module, name in MATCHING_FUNCTIONS:
                patch.setattr(module, name, partial(wrapper, getattr(module, name)))
            results.append(call())
    assert min(agreement, default=1) > 0.97
    return results


def test_it_restores_a_photograph(subject, device):
    clean = photograph(64, 64)
    image = subject.degrade(clean)
    subject.layer.to(device)
    for sigma, allowance in ((subject.sigma, 0), (None, 1)):
        restored = subject(image.to(device), sigma)
        assert restored.device.type == device.type
        gain = 20 * np.log10(rms(image, clean) / rms(restored.cpu(), clean))
        assert gain > subject.case.gain - allowance


def test_leading_axes_are_optional(subject):
    image = subject.sample()
    expected = subject(image, subject.sigma)
    assert_close(subject(image[0], subject.sigma), expected[0])
    assert_close(subject(image[0, 0], subject.sigma), expected[0, 0])


@pytest.mark.parametrize(
    "shape", [(1, 1, 45, 45), (1, 1, 1, 1), (1, 1, 1, 64), (2, 3, 3, 2), (0, 3, 8, 8)]
)
def test_any_size(subject, shape):
    for sigma in (0.1, None):
        restored = subject(noise(*shape), sigma)
        assert restored.shape == shape
        assert restored.isfinite().all()


@pytest.mark.parametrize("channels", [2, 4, 7])
def test_memory_layout_does_not_matter(subject, channels):
    if subject.case.video and channels > 4:
        pytest.skip("two frames of more than 4 channels are rejected as a transposed volume")
    image = subject.sample(10, 13, channels)
    expected = subject(image, subject.sigma)
    for other in (image.contiguous(memory_format=torch.channels_last), image.mT.contiguous().mT):
        assert_alike(subject(other, subject.sigma), expected, subject.sigma)


def test_a_batch_equals_the_loop(subject):
    images = subject.degrade(photograph(27, 3, 3).unflatten(2, (3, 9))[0].transpose(0, 1))
    levels = subject.sigma * torch.tensor([0.5, 1.0, 2.0])  # B equals both C and W
    looped = torch.stack([subject(*pair) for pair in zip(images, levels.tolist(), strict=True)])
    for sigma in (levels, levels.reshape(3, 1, 1, 1), nn.Parameter(levels), -levels):
        assert_alike(subject(images, sigma), looped, subject.sigma)
    assert_alike(subject(images), torch.stack([subject(image) for image in images]), subject.sigma)


def test_sigma_may_be_any_kind_of_number(subject):
    image = subject.sample(12, 12)
    expected = subject(image, 0.125)
    for sigma in (np.float64(0.125), np.float32(0.125), torch.tensor(0.125, dtype=torch.float64)):
        assert_close(subject(image, sigma), expected)
    assert_alike(subject(image, torch.full_like(image, 0.125)), expected, 0.125)


@pytest.mark.only(equivariant=True)
@pytest.mark.parametrize(("scale", "shift"), [(1e-4, 0), (50, 60_000), (255, 0), (3, -2)])
def test_scale_and_shift_carry_through(subject, scale, shift):
    moved = subject.sample() * scale + shift
    expected, restored = on_the_same_matches(
        lambda: subject(((moved.double() - shift) / scale).float(), subject.sigma),
        lambda: subject(moved, subject.sigma * scale),
    )
    rounding = np.spacing(np.float32(shift)) / 2  # of the result itself
    assert (
        rms(restored, expected.double() * scale + shift) < 1e-3 * subject.sigma * scale + rounding
    )


def test_precision_follows_the_input(subject):
    image = subject.sample(16, 16)
    expected, double = on_the_same_matches(
        lambda: subject(image, subject.sigma), lambda: subject(image.double(), subject.sigma)
    )
    assert double.dtype == torch.float64
    assert rms(double, expected) < 1e-3 * subject.sigma
    for dtype in (torch.float16, torch.bfloat16):
        low = image.to(dtype)
        assert_close(subject(low, subject.sigma), subject(low.float(), subject.sigma).to(dtype))
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(subject(image, subject.sigma), expected)


def test_bad_input_is_named(subject):
    image = subject.sample(8, 8)
    with pytest.raises(TypeError, match=r"\.float\(\)"):
        subject(image.to(torch.uint8), 0.1)
    with pytest.raises(ValueError, match="negative"):
        subject(image, -0.1)
    with pytest.raises(ValueError, match="sigma"):
        subject(image, torch.ones(5))
    with pytest.raises(TypeError, match=r"torch\.complex\(layer"):
        subject(image.to(torch.complex64), 0.1)
    with pytest.raises(ValueError, match=r"only 0 .* and 1"):
        subject(image, 0.1, mask=torch.full((8, 8), 0.5))
    for broken in (torch.nan, torch.inf):
        image[0, 0, 3, 3] = broken
        with pytest.raises(ValueError, match=r"NaN or Inf.*mask="):
            subject(image, 0.1)


@pytest.mark.only(video=False)
def test_channels_last_memory_format_is_preserved(subject):
    image = subject.sample(32, 32, 3).contiguous(memory_format=torch.channels_last)
    assert subject(image, subject.sigma).is_contiguous(memory_format=torch.channels_last)


def test_trailing_channel_axis_raises(subject):
    with pytest.raises(ValueError, match=r"movedim\(-1, -3\)|transpose\(-4, -3\)"):
        subject(subject.sample(9, 9, 3)[0].movedim(0, -1), subject.sigma)


@pytest.mark.only(video=False)
def test_a_volume_is_refused_with_the_way_to_restore_it(subject):
    with pytest.raises(ValueError, match=r"transpose\(1, 2\) to SequenceCascade"):
        subject(noise(1, 1, 6, 8, 8), 0.1)


@pytest.mark.only(video=True)
def test_transposed_volume_raises(subject):
    with pytest.raises(ValueError, match=r"1 frame\(s\) of 6 channels.*transpose\(-4, -3\)"):
        subject.layer(noise(1, 1, 6, 8, 8), 0.1)


@pytest.mark.only(video=False, equivariant=True)
def test_an_estimated_noise_serves_as_sigma(subject):
    image = subject.sample(40, 40)
    blind = subject(image)
    assert rms(subject(image, tw.estimate_noise(image)), blind) < 0.1 * rms(blind, image)


def test_a_call_changes_nothing(subject):
    image = subject.sample(12, 12)
    before, state = image.clone(), torch.get_rng_state()
    assert torch.equal(subject(image), subject(image))
    assert torch.equal(image, before)
    assert torch.equal(torch.get_rng_state(), state)


def test_copies_behave_alike(subject, with_psf):
    for parameter in subject.layer.parameters():
        parameter += 0.01
    image = subject.sample(12, 12)
    expected = subject(image, subject.sigma)
    loaded = with_psf(None).layer
    loaded.load_state_dict(subject.layer.state_dict())
    for twin in (loaded, copy.deepcopy(subject.layer), pickle.loads(pickle.dumps(subject.layer))):
        assert torch.equal(subject(image, subject.sigma, layer=twin), expected)
    with torch.inference_mode():
        assert torch.equal(subject(image, subject.sigma), expected)


def test_tensors_are_parameters_or_buffers(subject):
    for module in subject.layer.double().modules():
        assert not any(isinstance(value, torch.Tensor) for value in vars(module).values())
    assert subject(subject.sample(8, 8).double(), 0.1).dtype == torch.float64
    assert subject.layer.halo >= 0
