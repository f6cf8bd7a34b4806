import json
import pickle
import subprocess
import sys

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils.parametrize import type_before_parametrizations

import torchwiener as tw
from tests.contract.case import all_cases
from tests.images import noisy, photograph
from tests.learn.layers import example, make
from torchwiener import presets
from torchwiener.filters.base.catalogue import build_layer
from torchwiener.filters.base.serialization import layer_bytes, read_layer, read_tensors
from torchwiener.filters.convention import SIZE_LIMITS

every_layer = pytest.mark.parametrize("case", all_cases(), ids=lambda case: case.name)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "layer.safetensors"


def edit(path, tensors=None, **metadata):
    old_metadata, old_tensors = read_tensors(path)
    kept = {k: v for k, v in (old_tensors | (tensors or {})).items() if v is not None}
    safetensors.torch.save_file(kept, path, old_metadata | metadata)


@every_layer
def test_a_changed_layer_comes_back_exactly(case, path):
    layer = make(case)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter.add_(0.01)
    tw.save(layer, path)
    random_state = torch.get_rng_state()
    loaded = tw.load(path)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert repr(loaded) == repr(layer)
    with torch.no_grad():
        assert torch.equal(loaded(example(case), 0.1), layer(example(case), 0.1))


@every_layer
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_dtype_and_what_is_learned_are_kept(case, dtype, path):
    layer = make(case).to(dtype)
    for parameter in list(layer.parameters())[::2]:
        parameter.requires_grad_(False)
    tw.save(layer, path)
    loaded = tw.load(path)
    torch.testing.assert_close(loaded.state_dict(), layer.state_dict(), rtol=0, atol=0)
    learned = [{n: p.requires_grad for n, p in x.named_parameters()} for x in (loaded, layer)]
    assert learned[0] == learned[1]


@every_layer
def test_every_structural_argument_has_a_limit(case):
    sizes = {name for name, value in make(case)._arguments().items() if type(value) is int}
    layer = make(case)
    for name in sizes:
        value = (SIZE_LIMITS[name] + 1) | 1
        with pytest.raises(ValueError, match=f"{name} = {value} is over the limit"):
            type_before_parametrizations(layer)(**layer._arguments() | {name: value})


@pytest.mark.parametrize("learned", [False, True])
def test_a_psf_stays_a_buffer_or_a_parameter(learned, path):
    psf = tw.psf.motion(4, 30).T  # not contiguous
    tw.save(tw.CAWF(psf=nn.Parameter(psf) if learned else psf), path)
    loaded = tw.load(path)
    assert isinstance(loaded.psf, nn.Parameter) == learned
    torch.testing.assert_close(loaded.psf, psf)


def test_overrides_replace_stored_arguments(path):
    tw.save(tw.CAWF(rho=0.4, alpha=3.0), path)
    layer = read_layer(path, psf=tw.psf.gaussian(1), alpha=2.0, stride=2)
    assert (layer.rho.item(), layer.alpha.item(), layer.stride) == pytest.approx((0.4, 2, 2))
    assert layer.psf.shape == (9, 9)


@pytest.mark.parametrize("name", presets.names())
def test_presets_load_by_name_and_restore(name):
    layer, clean = tw.load(name), photograph(40, 40)
    psf = getattr(layer, "psf", None)
    degraded = tw.degrade(clean, 0.03, psf, seed=0)
    with torch.no_grad():
        assert tw.metrics.isnr(layer(degraded, 0.03), clean, degraded) > 1.5


def test_an_unknown_name_lists_the_presets():
    with pytest.raises(FileNotFoundError, match=r"cawf-haevy.*cawf-heavy"):
        tw.load("cawf-haevy")


def test_loading_imports_nothing_heavy():
    code = "import sys, torchwiener as tw; tw.load('cawf-heavy'); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pydantic", "torchvision", "torch._dynamo", "matplotlib", "numba"} & set(modules)


@given(share=st.floats(0, 1, exclude_max=True))
def test_a_truncated_file_is_named(tmp_path_factory, share):
    path = tmp_path_factory.getbasetemp() / "cut.safetensors"
    contents = layer_bytes(tw.Lee())
    path.write_bytes(contents[: int(share * len(contents))])
    with pytest.raises(ValueError, match=r"cut\.safetensors: truncated"):
        tw.load(path)


def test_a_pickle_is_not_opened(path):
    path.write_bytes(pickle.dumps(tw.Lee()))
    with pytest.raises(ValueError, match="not a safetensors file"):
        tw.load(path)


RAW = "state.parametrizations.strength.original"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": "pt"}, "not one written by torchwiener.save"),
        ({"format_version": "2"}, "format version 2"),
        ({"class": "save"}, "'save' is not a layer"),
        ({"class": "torch.nn.Identity"}, "is not a layer"),
        ({"arguments": "{"}, "Expecting property name"),
        ({"arguments": "[" * 100_000}, "recursion"),
        ({"arguments": '{"size": 3}'}, "no argument 'size'"),
        ({"arguments": '{"window_size": "3"}'}, "window_size must be an integer"),
        ({"arguments": '{"window_size": 1000000001}'}, "over the limit of 255"),
        ({"tensors": {"arguments.strength": None}}, "is missing"),
        ({"tensors": {RAW: None}}, "do not match the layer"),
        ({"tensors": {RAW: torch.zeros(2)}}, r"shape \(2,\)"),
        ({"tensors": {RAW: torch.tensor(torch.nan)}}, "NaN"),
    ],
)
def test_a_damaged_file_is_named_with_the_cause(change, cause, path):
    tw.save(tw.Lee(), path)
    edit(path, **change)
    with pytest.raises(ValueError, match=rf"layer\.safetensors: .*{cause}"):
        tw.load(path)


@pytest.mark.parametrize(
    "arguments",
    [{"hidden": 10**9}, {"stages": [[7, 21, 16, 3]] * 1000}, {"stages": [[10**5, 21, 16, 3]]}],
)
def test_absurd_cascades_are_refused_before_they_are_built(arguments):
    with pytest.raises(ValueError, match="over the limit"):
        build_layer("WienerCascade", arguments)


def test_a_nested_layer_has_the_same_limits(path):
    tw.save(tw.Anscombe(tw.Lee(), gain=0.01), path)
    arguments = json.loads(read_tensors(path)[0]["arguments"])
    arguments["denoiser"]["arguments"]["window_size"] = 10**9 + 1
    edit(path, arguments=json.dumps(arguments))
    with pytest.raises(ValueError, match="over the limit"):
        tw.load(path)


def test_a_refused_save_leaves_the_old_file(path):
    class Lee(tw.Lee):
        pass

    diverged = tw.Lee()
    next(diverged.parameters()).data.fill_(torch.nan)
    tw.save(tw.Lee(7), path)
    for layer in (Lee(), nn.Sequential(tw.Lee())):
        with pytest.raises(TypeError, match="own layers"):
            tw.save(layer, path)
    with pytest.raises(ValueError, match="NaN"):
        tw.save(diverged, path)
    with pytest.raises(FileExistsError):
        tw.save(tw.Lee(), path, overwrite=False)
    assert tw.load(path).window_size == 7
    assert list(path.parent.iterdir()) == [path]


def test_version_1_opens_for_ever(request):
    layer = tw.load(request.path.with_name("version-1.safetensors"))
    assert isinstance(layer, tw.CAWF)
    assert isinstance(layer.psf, nn.Parameter)
    assert [name for name, p in layer.named_parameters() if not p.requires_grad] == [
        "parametrizations.alpha.original"
    ]
    expected = tw.functional.cawf(
        image := noisy(photograph(20, 20), 0.05),
        0.05,
        rho=0.6,
        alpha=2.5,
        d0=0.25,
        psf=torch.tensor([[0.25, 0.5, 0.25]]),
        patch_size=5,
        search_size=7,
        num_patches=4,
        stride=2,
        aggregate=True,
    )
    torch.testing.assert_close(layer(image, 0.05), expected)
