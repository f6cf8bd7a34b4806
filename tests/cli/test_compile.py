import torchwiener as tw
from tests.images import noisy, photograph
from torchwiener.ops.simd import disk_cache


def test_after_it_no_method_looks_for_a_kernel(cli, monkeypatch):
    monkeypatch.setattr(disk_cache, "UNSTORED", set())
    assert "ready" in cli("compile").out
    sought = []
    monkeypatch.setattr(disk_cache.DiskCache, "load_overload", lambda *a: sought.append(a))
    for method in "cascade-fast", "awf":
        tw.denoise(noisy(photograph(32, 32, 3), 0.1), method=method)
    assert not sought


def test_it_fails_if_a_kernel_was_not_stored(cli, monkeypatch):
    monkeypatch.setattr(disk_cache, "UNSTORED", {"stage"})
    result = cli("compile")
    assert result.status == 1
    assert "could not be stored" in result.err
