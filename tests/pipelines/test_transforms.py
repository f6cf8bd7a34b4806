import multiprocessing

import numpy as np
import PIL.Image
import pytest
import torch
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchwiener as tw
from tests.images import noise, noisy, photograph

IMAGE = noisy(photograph(24, 28, 3), 0.1)[0]
BYTES = (IMAGE * 255).round().clamp(0, 255).byte()


def test_only_images_are_restored():
    layer = tw.Lee()
    others = {
        "label": torch.tensor([0.2, 0.8]),
        "classes": torch.ones(24, 28, dtype=torch.long),
        "mask": tv_tensors.Mask(BYTES[0]),
        "boxes": tv_tensors.BoundingBoxes([[1.0, 2, 9, 9]], format="XYXY", canvas_size=(24, 28)),
        "palette": PIL.Image.fromarray(BYTES[0].numpy()).convert("P"),
        "name": "astronaut",
    }
    restore = v2.Compose([tw.transforms.Restore(layer, 0.1), v2.Identity()])
    for image, sample in ((tv_tensors.Image(IMAGE), others), (IMAGE, others | {"palette": None})):
        kept, restored = restore(sample, image)
        assert type(restored) is type(image)
        assert not restored.requires_grad
        assert torch.equal(restored, layer(IMAGE, 0.1))
        assert all(kept[key] is value for key, value in sample.items())


@pytest.mark.parametrize("image", [BYTES, IMAGE, BYTES[0]], ids=["uint8", "float32", "grey"])
def test_first_array_is_restored_like_tensor(image):
    restore, labels = tw.transforms.Restore(tw.Lee()), np.ones((24, 28), np.uint8)
    array, expected = (x.movedim(0, -1) if x.ndim == 3 else x for x in (image, restore(image)))
    actual, actual_labels = restore(array.numpy(), labels)
    np.testing.assert_array_equal(actual, expected.numpy(), strict=True)
    assert actual_labels is labels
    assert restore(labels, image)[0] is labels


def test_integers_are_rounded_and_saturated():
    layer = tw.WienerDeconvolution(tw.psf.gaussian(1))
    expected = layer(BYTES.float(), 5)
    assert expected.max() > 256 or expected.min() < -1
    restored = tw.transforms.Restore(layer, 5)(BYTES)
    assert restored.dtype == torch.uint8
    assert (restored - expected.clamp(0, 255)).abs().max() < 0.52


@pytest.mark.parametrize(("channels", "colours"), [(1, 1), (2, 1), (3, 3), (4, 3)])
@pytest.mark.parametrize("sigma", [25, None])
def test_a_pil_image_keeps_its_mode_and_alpha(channels, colours, sigma):
    planes = BYTES[torch.arange(channels) % 3]
    picture = PIL.Image.fromarray(planes.permute(1, 2, 0).squeeze().numpy())
    restore = tw.transforms.Restore(tw.Lee(), sigma)
    restored = restore(picture)
    assert restored.mode == picture.mode
    expected = torch.cat([restore(planes[:colours]), planes[colours:]])
    assert torch.equal(v2.functional.pil_to_tensor(restored), expected)


def test_a_big_endian_16_bit_image_keeps_its_depth():
    deep = BYTES[0].numpy().astype(np.uint16) * 257
    restored = tw.transforms.Restore(tw.Lee(), 6000)(PIL.Image.fromarray(deep.astype(">u2")))
    expected = tw.Lee()(torch.from_numpy(deep).float(), 6000).detach()
    np.testing.assert_allclose(np.asarray(restored), expected, atol=0.6)


@pytest.mark.parametrize("name", ["Lee", "VideoAWA"])
def test_a_batch_of_videos_goes_by_frame_or_by_clip(name):
    layer, clips = getattr(tw, name)(), noise(2, 3, 1, 16, 16)
    restored = tw.transforms.Restore(layer, 0.5)(tv_tensors.Video(clips))
    torch.testing.assert_close(restored, torch.stack([layer(clip, 0.5) for clip in clips]))


def test_gradients_pass_when_the_image_asks_for_them():
    assert tw.transforms.Restore(tw.Lee(), 0.1)(IMAGE.clone().requires_grad_()).requires_grad


@pytest.mark.filterwarnings("ignore:.*use of fork\\(\\) may lead:DeprecationWarning")
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers_restore_after_the_parent_has_used_the_kernels(start):
    if start not in multiprocessing.get_all_start_methods():
        pytest.skip(f"no {start} on this platform")
    restore = tw.transforms.Restore(tw.CAWF(), 0.1)
    samples = [(noisy(photograph(64, 64), 0.1, seed)[0], seed) for seed in range(2)]
    threads = torch.get_num_threads()
    torch.set_num_threads(2)  # so that the parent has a thread pool for the child to inherit
    try:
        expected = [restore(sample) for sample in samples]
        loader = DataLoader(
            samples,
            batch_size=None,
            collate_fn=restore,
            num_workers=1,
            multiprocessing_context=start,
            timeout=200,
        )
        torch.testing.assert_close(list(loader), expected)
    finally:
        torch.set_num_threads(threads)
