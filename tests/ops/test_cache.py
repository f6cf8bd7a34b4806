import pytest
import torch

from torchwiener.core import cache, tracing
from torchwiener.core.flags import read_flags


@cache.cache_by_size
def make_ones(length, like):
    return like.new_ones(length)


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch):
    monkeypatch.setattr(cache, "_BY_SIZE", cache.TensorCache(1024))


def test_cache_key_includes_size_and_dtype():
    like = torch.ones(())
    assert make_ones(3, like) is make_ones(3, like)
    assert make_ones(4, like).shape == (4,)
    assert make_ones(3, like.double()).dtype == torch.float64


def test_cache_evicts_least_recently_used_entries():
    like, length = torch.ones(()), cache.MAX_ENTRY_BYTES // 8
    reused, unused = make_ones(1, like), make_ones(2, like)
    for extra in range(10):
        make_ones(length + extra, like)
        assert make_ones(1, like) is reused
    assert make_ones(2, like) is not unused


def test_cache_skips_large_entries_and_graph_capture(monkeypatch):
    arguments = cache.MAX_ENTRY_BYTES // 4 + 1, torch.ones(())
    assert make_ones(*arguments) is not make_ones(*arguments)
    cached = make_ones(3, torch.ones(()))
    monkeypatch.setattr(tracing, "_is_capturing", lambda tensor: True)
    assert make_ones(3, torch.ones(())) is not cached


def test_entry_from_inference_mode_supports_autograd():
    like = torch.ones(3, requires_grad=True)
    with torch.inference_mode():
        make_ones(3, like)
    (make_ones(3, like) * like).sum().backward()
    assert like.grad.tolist() == [1, 1, 1]


def test_read_flags_reduces_each_tensor_and_is_true_under_tracing():
    flags = torch.tensor([False, True]), torch.zeros(2, 3).bool(), torch.tensor(True)
    assert read_flags(*flags) == [True, False, True]
    assert read_flags(*(tensor.to("meta") for tensor in flags)) == [True, True, True]
