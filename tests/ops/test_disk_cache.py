import errno
import os
import sys
import types

import numba
import pytest

from torchwiener.ops.simd import disk_cache
from torchwiener.ops.simd.compiling import kernel

STEPS, KERNELS = "torchwiener.ops.trial_steps", "torchwiener.ops.trial_kernels"
SOURCES = {
    STEPS: "from torchwiener.ops.simd.compiling import step\n"
    "@step\ndef factor():\n    return {factor}\n",
    KERNELS: "from torchwiener.ops.simd.compiling import kernel\n"
    f"from {STEPS} import factor\n"
    "@kernel\ndef scale(x):\n    return factor() * x + {offset}\n",
}


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Install a kernel in tmp_path/package, and import it as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    (tmp_path / "package").mkdir()

    def start(factor=2, offset=0):
        disk_cache._source_digest.cache_clear()
        disk_cache._say_once.cache_clear()
        for name, template in SOURCES.items():
            path = tmp_path / "package" / name
            source = template.format(factor=factor, offset=offset)
            path.write_text(source)
            module = types.ModuleType(name)
            module.__file__ = str(path)
            monkeypatch.setitem(sys.modules, name, module)
            exec(compile(source, path, "exec"), vars(module))
        return module.scale

    return start


def was_loaded(called):
    return bool(called.compiled.stats.cache_hits) and not called.compiled.stats.cache_misses


def stored(folder):
    return [path for path in folder.rglob("*") if path.is_file() and "scale" in path.name]


def refuse_writes(monkeypatch, folder, code, larger_than=-1):
    """Permission bits would not stop root."""

    def guard(name, size):
        original = getattr(os, name)

        def guarded(path, *rest, **options):
            if str(path).startswith(str(folder)) and size(path) > larger_than:
                raise OSError(code, os.strerror(code))
            return original(path, *rest, **options)

        monkeypatch.setattr(os, name, guarded)

    guard("open", lambda path: 0)
    guard("replace", os.path.getsize)


def test_each_signature_is_compiled_once(start):
    first = start()
    assert (first(4), first(0.25)) == (8, 0.5)
    again = start()
    assert (again(0.25), again(4)) == (0.5, 8)
    assert was_loaded(again)


@pytest.mark.parametrize("change", [{"factor": 3}, {"offset": 4}], ids=["step", "kernel"])
def test_a_stale_kernel_never_runs_even_after_a_failed_write(start, change, tmp_path, caplog):
    assert start()(4) == 8
    with pytest.MonkeyPatch.context() as patch:
        refuse_writes(patch, tmp_path, errno.ENOSPC, larger_than=4000)
        assert start(**change)(4) == 12
    assert "No space left" in caplog.text
    assert start(**change)(4) == 12
    assert len(stored(tmp_path)) == 1


def test_a_running_process_does_not_store_its_old_kernel_for_new_source(start):
    running = start()
    start(factor=3)
    assert running(4) == 8
    assert start(factor=3)(4) == 12


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-100], lambda data: data[:900] + bytes(99) + data[999:]],
    ids=["empty", "cut", "overwritten"],
)
def test_a_damaged_file_is_replaced(start, tmp_path, damage):
    start()(4)
    for path in stored(tmp_path):
        path.write_bytes(damage(path.read_bytes()))
    for loaded in (False, True):
        scale = start()
        assert (scale(4), was_loaded(scale)) == (8, loaded)


def test_a_read_only_install_is_read_and_the_users_folder_takes_the_rest(
    start, tmp_path, monkeypatch
):
    start()(4)
    refuse_writes(monkeypatch, tmp_path / "package", errno.EROFS)
    scale = start()
    assert (scale(4), was_loaded(scale)) == (8, True)
    assert scale(0.25) == 0.5
    assert len(stored(tmp_path / "home")) == 1
    scale = start()
    assert (scale(4), scale(0.25), was_loaded(scale)) == (8, 0.5, True)


def test_a_chosen_folder_is_the_only_one_used(start, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "chosen"))
    start()(4)
    assert stored(tmp_path) == stored(tmp_path / "chosen") != []


def test_a_kernel_with_no_source_file_still_runs(start, caplog):
    start()
    names = {}
    exec("def double(x):\n    return 2 * x", names)
    assert kernel(names["double"])(4) == 8
    assert "Cannot store" in caplog.text
