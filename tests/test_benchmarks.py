"""The harness measures what it says. No test here depends on a time."""

import json
import math
import shutil
import sys
from importlib.machinery import ModuleSpec
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image

from benchmarks import publishing, report
from benchmarks.__main__ import main
from benchmarks.bench import Bench
from benchmarks.cuda import cold_start, measurements, workloads
from benchmarks.figures import Figure, Task
from benchmarks.results import Results, platform
from tests.conftest import slow


@pytest.fixture
def data(tmp_path):
    (tmp_path / "Set12").mkdir()
    for name, level in ("b.png", 250), ("a.png", 100):
        Image.new("L", (20, 16), level).save(tmp_path / "Set12" / name)
    return tmp_path


def test_quality_follows_the_protocol(data):
    expected = []
    for seed, level in enumerate([100, 250]):
        noisy = level + 25 * np.random.default_rng(seed).standard_normal((16, 20))
        expected.append(10 * np.log10(255**2 / np.mean((noisy.clip(0, 255) - level) ** 2)))
    bench = Bench(Results(data), data)
    for images, psnr in (None, np.mean(expected)), ((1,), expected[1]):
        score = bench.quality(lambda image, sigma: image, Task("Set12", 25, images))
        assert score.psnr == pytest.approx(psnr, abs=1e-4)
    with pytest.raises(ArithmeticError, match="NaN"):
        bench.quality(lambda image, sigma: image * torch.nan, Task("Set12", 25))


def test_saved_quality_stands_only_on_request_and_saved_times_never(data):
    results, task = Results(data), Task("Set12", 25)
    results.save("quality", f"{task.key}/lee", {"psnr": 99, "ssim": 1})
    timed = f"comparison.noise_time/{platform(torch.device('cpu'))}"
    results.save("figures", timed, [{"name": "lee", "value": 1.0}])
    idle = Bench(results, data, methods=frozenset(), reuse=frozenset(["lee"]))
    assert idle.quality("lee", task).psnr == 99
    assert math.isnan(idle.seconds("lee"))
    assert Bench(results, data).quality("lee", task).psnr < 50


def test_runs_add_up_to_one_table_and_plot(tmp_path):
    def run(*options):
        threads = ["--threads", str(torch.get_num_threads())]
        assert main(["--out", str(tmp_path), *threads, *options]) == 0
        return (tmp_path / "small-cpu" / "comparison.md").read_text()

    for method in "lee", "scipy-wiener":
        table = run("--only", "comparison.noise", "comparison.noise_time", "--methods", method)
    assert run("--only", "local.lee_against_scipy") == table  # which times both again
    assert "| lee | " in table
    assert "| *scipy-wiener* | " in table
    assert (tmp_path / "small-cpu" / "quality-against-time.png").exists()


@pytest.mark.parametrize("page", publishing.PAGES, ids=lambda page: page.parent.name)
def test_the_tables_of_a_page_are_those_of_the_published_results(page):
    text, saved = page.read_text(), publishing.published()
    assert publishing.with_tables(text, saved) == text
    assert "| --- |\n\n" not in text  # a table without rows
    saved["quality/Set12_sigma25/cawf"]["psnr"] += 1
    saved["figures/cawf.set12"][0]["value"] += 1
    assert publishing.with_tables(text, saved) != text


def test_no_figure_hides_another_of_its_name():
    saved = {f"figures/{name}": [{"name": "ratio", "value": 1.0}] for name in ("a", "b")}
    with pytest.raises(ValueError, match="share a name"):
        report.figures(saved, "a", "b")


@pytest.mark.parametrize(("value", "verdict"), [(0.4, "MISSED"), (1, "met"), (2.1, "MISSED")])
def test_a_figure_is_judged_by_both_bounds(value, verdict):
    assert report.line(Figure("", value, at_least=0.5, at_most=2), judged=True).endswith(verdict)


@pytest.mark.parametrize("arguments", [["--only", "nothing"], ["--data", "no-such-folder"]])
def test_a_mistyped_argument_is_named(arguments, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert arguments[1] in capsys.readouterr().err


@pytest.fixture
def run_gpu_suite(tmp_path, monkeypatch):
    """Dry-run experiments on the CPU, with identity functions for the GPU peers."""
    for name, attributes in {
        "bm3d_triton": {"denoise": lambda image, sigma: image.clamp(0, 1)},
        "bm3d_cupy": {"bm3d_gpu": lambda pixels, sigma: pixels.numpy()},
        "cupy": {},
    }.items():
        module = SimpleNamespace(__spec__=ModuleSpec(name, None), **attributes)
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.setattr(measurements, "_MAX_REPEAT_COUNT", 1)
    monkeypatch.setattr(workloads, "dncnn_shape", lambda count: torch.nn.Conv2d(count, count, 1))

    def run_experiments(experiments, methods):
        options = ["--out", str(tmp_path), "--threads", str(torch.get_num_threads())]
        only = [f"cuda.{name}" for name in experiments]
        status = main([*options, "--only", *only, "--methods", *methods])
        saved = Results(tmp_path / "small-cpu").everything()
        return status, {
            (key.split("/")[1].removeprefix("cuda."), figure["name"]): figure["value"]
            for key in saved
            if key.startswith("figures/")
            for figure in saved[key]
        }

    return run_experiments


def test_gpu_suite_computes_ratios_from_its_own_times(run_gpu_suite):
    experiments = "grey_512", "colour_4k", "training", "photograph", "bm3d", "host", "graphs"
    methods = "dncnn-shape", "cawf", "cascade-instant", "inverse-filter", "bm3d-triton", "bm3d-cupy"
    status, values = run_gpu_suite(experiments, methods)
    assert status == 0
    for name in "grey_512", "colour_4k", "training":
        expected = values[name, "cawf: time"] / values[name, "dncnn-shape: time"]
        assert values[name, "cawf: time / DnCNN's"] == pytest.approx(expected)
    expected = values["bm3d", "bm3d-cupy: 4K colour"] / values["bm3d", "cascade-instant: 4K colour"]
    assert values["bm3d", "bm3d-cupy: 4K colour / instant's"] == pytest.approx(expected)
    assert values["host", "cawf: operators"] > 0
    for peer in "bm3d-triton", "bm3d-cupy":  # the adapters' conversions are inverted exactly
        expected = values["photograph", "input: PSNR"]
        assert values["photograph", f"{peer}: PSNR"] == pytest.approx(expected, abs=1e-3)


def test_failed_gpu_measurement_keeps_the_others(run_gpu_suite, capsys):
    del sys.modules["bm3d_triton"].denoise
    status, values = run_gpu_suite(["photograph"], ["bm3d-triton", "bm3d-cupy"])
    assert status == 1
    assert "Failed to run: bm3d-triton on the photograph\n" in capsys.readouterr().err
    assert ("photograph", "bm3d-cupy: warm call") in values


@slow
def test_gpu_suite_runs_its_subprocesses(run_gpu_suite, tmp_path):
    pytest.importorskip("triton")
    status, values = run_gpu_suite(["cold_start", "photograph"], ["cascade-balanced"])
    assert status == 0
    assert ("cold_start", "cascade-balanced: first call") in values
    assert values["photograph", "torchwiener denoise: PSNR"] > values["photograph", "input: PSNR"]
    assert values["photograph", "torchwiener denoise: Triton launches"] == 0  # on a CPU
    assert (tmp_path / "small-cpu" / "photograph-restored.png").exists()


def test_merged_triton_cache_outlives_its_source(tmp_path, monkeypatch):
    cache = pytest.importorskip("triton.runtime.cache")
    source, destination = tmp_path / "source", tmp_path / "destination"
    monkeypatch.setenv("TRITON_CACHE_DIR", str(source))
    manager = cache.FileCacheManager("key")
    manager.put_group("kernel.json", {"kernel.cubin": manager.put(b"code", "kernel.cubin")})
    for _ in range(2):  # two processes may compile the same kernel
        cold_start.merge_cache(source, destination)
    shutil.rmtree(source)
    monkeypatch.setenv("TRITON_CACHE_DIR", str(destination))
    expected = {"kernel.cubin": str(destination / "key" / "kernel.cubin")}
    assert cache.FileCacheManager("key").get_group("kernel.json") == expected


def test_gpu_results_publish_without_a_gpu_and_keep_the_cpu_tables(tmp_path, monkeypatch):
    saved = {key: value for key, value in publishing.published().items() if "/cuda." not in key}
    saved.pop(report.GPU_MACHINE_KEY, None)
    store, page = tmp_path / "published.json", tmp_path / "page.md"
    store.write_text(json.dumps(saved))
    cpu_tables = publishing.with_tables("<!-- timed_on -->\n<!-- end -->\n", saved)
    page.write_text(
        f'{cpu_tables}<!-- gpu -->\n<!-- end -->\n<!-- gpu crossed cuda.a ": " -->\n<!-- end -->\n'
    )
    monkeypatch.setattr(publishing, "STORE", store)
    monkeypatch.setattr(publishing, "PAGES", [page])
    monkeypatch.setattr(publishing, "ROOT", None)  # the plot must not be redrawn
    results = Results(tmp_path / "full-cuda")
    results.save("machine", "cuda", "Test card")
    results.save("figures", "cuda.a/cuda", [{"name": "cawf: time", "value": 1.5, "unit": "ms"}])
    results.save("quality", "Set12_sigma25/cascade-instant", {"psnr": 99, "ssim": 1})
    options = ["--out", str(tmp_path), "--threads", str(torch.get_num_threads())]
    options += ["--device", "cuda", "--data", str(tmp_path), "--report", "--publish"]
    assert main(options) == 0
    assert page.read_text().startswith(cpu_tables)
    assert "Measured on Test card." in page.read_text()
    assert "| cawf | 1.50 ms |" in page.read_text()
    assert saved.items() <= publishing.published().items()
