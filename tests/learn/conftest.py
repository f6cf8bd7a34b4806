import PIL.Image
import pytest
import skimage.data
import torch

from tests.images import noisy


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """A working folder with data/clean and data/noisy: six 8-bit pairs, at sigma 15."""
    monkeypatch.chdir(tmp_path)
    photo = torch.from_numpy(skimage.data.camera()).float() * 0.6 + 50
    for index in range(6):
        clean = photo[100 + 30 * index :, 170 + 15 * index :][:40, :48]
        for name, image in (("clean", clean), ("noisy", noisy(clean, 15, seed=index))):
            (tmp_path / "data" / name).mkdir(parents=True, exist_ok=True)
            pixels = image.round().clamp(0, 255).byte().numpy()
            PIL.Image.fromarray(pixels).save(f"data/{name}/{index}.png")
    return tmp_path
