import dask.array as da
import numpy as np
import pytest
import torch
import zarr
from distributed import Client, LocalCluster

import torchwiener as tw
from tests.conftest import slow
from tests.images import noise, noisy, photograph


def whole(layer, array, sigma):
    with torch.no_grad():
        return layer(torch.from_numpy(array), sigma).numpy()


@pytest.mark.parametrize("sigma", [0.5, None])
@pytest.mark.parametrize("shape", [(5, 7), (99, 130), (3, 20, 130), (2, 2, 99, 70)])
def test_chunks_equal_the_whole_image(shape, sigma):
    array = (noise(*shape) * torch.linspace(0.5, 1, shape[-1])).numpy()
    if len(shape) == 4:
        array[1] *= 5  # each image has its own level
    lazy = da.from_array(array, chunks=(1,) * (len(shape) - 2) + (37, 41))
    result = tw.tiling.restore_chunked(tw.Lee(), lazy, sigma, tile_size=40)
    assert (result.chunks, result.dtype) == (lazy.chunks, lazy.dtype)
    expected = whole(tw.Lee(), array, sigma)
    np.testing.assert_allclose(result.compute(scheduler="synchronous"), expected, atol=1e-5)


def test_chunks_blend_as_tiles_do():
    layer, image = (
        tw.PLOW(patch_size=3, search_size=5, num_clusters=2, stride=2),
        noisy(photograph(160, 160), 0.1)[0, 0],
    )
    lazy = tw.tiling.restore_chunked(layer, image.numpy(), 0.1, tile_size=80)
    expected = tw.tiling.restore(layer, image, 0.1, tile_size=80).detach()
    np.testing.assert_allclose(lazy.compute(), expected, atol=1e-5)


@pytest.mark.parametrize(("width", "tolerance"), [(300, 1e-5), (4000, 0.01)])
def test_chunks_share_one_model_even_from_a_sample(width, tolerance):
    ramp = torch.linspace(0, 1, width)
    array = (torch.arange(width).div(3).sin() * ramp + 0.2 * noise(24, width)).numpy()
    lazy = tw.tiling.restore_chunked(tw.FIRWiener(), array, 0.2, tile_size=width // 4)
    assert (lazy.compute() - whole(tw.FIRWiener(), array, 0.2)).std() < tolerance


@pytest.mark.parametrize("width", [330, 2600])
def test_blind_chunks_score_as_the_whole_image_does(width):
    layer, clean = tw.WienerCascade.pretrained("fast"), photograph(64, 330)[0, 0].repeat(1, 8)
    clean = clean[:, :width].numpy()
    array = clean + (noise(64, width) * torch.linspace(0.03, 0.12, width)).numpy()
    lazy = tw.tiling.restore_chunked(layer, array, tile_size=width // 2)
    errors = [(each - clean).std() for each in (lazy.compute(), whole(layer, array, None))]
    assert abs(20 * np.log10(errors[0] / errors[1])) < 0.05


def test_a_corner_reads_only_its_neighbourhood_and_the_noise_windows():
    read = []

    def chunk(block_id):
        read.append(block_id)
        return np.random.default_rng(block_id).normal(0, 1, (64, 512)).astype("f4")

    huge = da.map_blocks(chunk, chunks=((64,), (512,) * 100), meta=np.empty((0, 0), "f4"))
    lazy = tw.tiling.restore_chunked(tw.Lee(), huge, tile_size=512)
    assert not read
    assert lazy[:, :100].compute(scheduler="synchronous").std() < 0.4
    assert 0 < len(read) <= 10


@slow
def test_zarr_to_zarr_on_real_workers(tmp_path):
    pixels = (noisy(photograph(150, 170), 0.1)[0, 0].clamp(0, 1) * 65535).numpy().astype("u2")
    source = zarr.create_array(tmp_path / "in.zarr", data=pixels, chunks=(64, 64))
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster):
        tw.tiling.restore_chunked(tw.Lee(), source, tile_size=50).to_zarr(tmp_path / "out.zarr")
    result = zarr.open_array(tmp_path / "out.zarr")
    assert result.dtype == source.dtype
    np.testing.assert_allclose(result[:], whole(tw.Lee(), pixels.astype("f4"), None), atol=0.55)


def test_bad_input_is_refused_before_any_work():
    with pytest.raises(ValueError, match="shape"):
        tw.tiling.restore_chunked(tw.Lee(), np.zeros(9))
    with pytest.raises(ValueError, match="sigma"):
        tw.tiling.restore_chunked(tw.Lee(), np.zeros((9, 9)), -1)
    circular = tw.SpectralWiener(boundary="circular")
    with pytest.raises(ValueError, match="circular"):
        tw.tiling.restore_chunked(circular, np.zeros((9, 900)), tile_size=100)
