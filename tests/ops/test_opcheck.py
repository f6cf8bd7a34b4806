"""``torch.library.opcheck`` on every registered operator, with arguments recorded from layers.

A new operator fails here until a call in `run_layers` reaches it.
"""

import pkgutil
from functools import cache
from importlib import import_module

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

import torchwiener as tw
from tests.conftest import slow
from tests.images import noisy, photograph
from torchwiener import ops
from torchwiener.filters.registry import LAYERS
from torchwiener.ops import dispatch
from torchwiener.ops.fourier.periodic import continue_periodically
from torchwiener.ops.fourier.spectra import squared_frequency
from torchwiener.ops.hot_pixels import repair_hot_pixels
from torchwiener.stats.blurred_spectrum import Power
from torchwiener.stats.power_law import PowerLaw

NAMESPACE = "torchwiener::"
DIFFERENTIABLE_OPERATORS = "blend_patches", "spread_patches", "patch_distances"


def list_operator_names():
    for module in pkgutil.iter_modules(ops.__path__, f"{ops.__name__}."):
        import_module(module.name)
    for name in LAYERS:
        getattr(tw, name)
    names = torch._C._dispatch_get_all_op_names()
    return sorted(name.removeprefix(NAMESPACE) for name in names if name.startswith(NAMESPACE))


class CallRecorder(TorchDispatchMode):
    """Records each operator's first call."""

    def __init__(self):
        super().__init__()
        self.calls = {}

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name = operator.name()
        if name.startswith(NAMESPACE) and name.removeprefix(NAMESPACE) not in self.calls:
            copies = tree_map_only(torch.Tensor, lambda tensor: tensor.detach().clone(), args)
            self.calls[name.removeprefix(NAMESPACE)] = operator, copies
        return operator(*args, **(kwargs or {}))


def run_layers(device):
    crop = noisy(photograph(10, 12), 0.1).to(device)
    psf = crop.new_ones(1, 1, 1)
    for layer in (
        tw.CAWF(patch_size=3, search_size=3, num_patches=3, stride=3),
        tw.WienerCascade([[3, 3, 3, 3]], hidden=2, context=2),
        tw.PLOW(patch_size=3, search_size=5, num_clusters=2, prefilter=False),
        tw.NonLocalPCA(patch_size=3, search_size=5, num_patches=10),
        tw.Lee(),
    ):
        layer.to(device)(crop.clone().requires_grad_(), 0.1).sum().backward()
        with torch.no_grad():
            layer(crop, 0.1)
    with torch.no_grad():
        clip = torch.stack([crop, crop.flip(-1)], 1)
        tw.SequenceCascade([[3, 3, 3, 3, 1]], window_size=3).to(device)(clip, 0.1)
        tw.estimate_sigma(crop)
        PowerLaw.fit(crop, psf, crop.new_ones(1, 1, 1, 1))
        Power([crop]).explain(psf, crop.new_ones(1, 1, 10, 7))
        precision = squared_frequency((7, 9), crop)[None, None] + 0.01
        continue_periodically(crop[..., :4, :5], (7, 9), precision)
        repair_hot_pixels(crop, torch.full_like(crop, 0.1))
    # Only compiled graphs call these.
    torch.ops.torchwiener.assert_false(torch.tensor(False), "message")
    torch.ops.torchwiener.geometric_clusters(crop[0], 3, 2, "auto")


@cache
def record_calls(uses_triton):
    with pytest.MonkeyPatch.context() as patch, CallRecorder() as recorder:
        if uses_triton and dispatch.is_interpreted():
            patch.setattr(dispatch, "_select_for_device", lambda *args: "triton")
        run_layers("cuda" if uses_triton and not dispatch.is_interpreted() else "cpu")
    return recorder.calls


def require_gradient(tensor):
    return tensor.clone().requires_grad_(tensor.is_floating_point())


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")  # raised by opcheck itself
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=slow if "triton" in name else ()) for name in list_operator_names()],
)
def test_opcheck(name):
    if "triton" in name:
        pytest.importorskip("triton")
    calls = record_calls("triton" in name)
    assert name in calls, f"no call in run_layers reaches {name}"
    operator, args = calls[name]
    torch.library.opcheck(operator, args)
    if name in DIFFERENTIABLE_OPERATORS or f"{name}_backward" in calls:
        torch.library.opcheck(operator, tree_map_only(torch.Tensor, require_gradient, args))
