"""``torch.export`` with free sizes, and ONNX Runtime, against eager results."""

import subprocess
import sys

import onnxruntime
import pytest
import torch
from torch import nn
from torch.export import Dim, export

import torchwiener as tw
from tests.conftest import FULL, slow, slow_unless
from tests.images import noisy, photograph, rms

# Tracing takes seconds for each layer, so an ordinary run takes these, and smaller layers below.
QUICK = ("Lee",)
pytestmark = pytest.mark.usefixtures("no_grad")


class Network(nn.Module):
    def __init__(self, layer, restore=None, sigma=0.1):
        super().__init__()
        self.layer, self.restore, self.sigma = layer, restore or layer, sigma

    def forward(self, image):
        return self.restore(image.relu(), self.sigma)


def network_of(subject, blind=False):
    if not (FULL or subject.case.name in QUICK):
        pytest.skip(slow.kwargs["reason"])
    return Network(subject.layer, subject, None if blind else subject.sigma).eval()


def images(batch, height, width, channels=1):
    """With a flat area, where a lost epsilon shows."""
    image = noisy(photograph(height, width, channels).expand(batch, -1, -1, -1), 0.1)
    image[0, :, :12, :12] = 0.5
    return image


def check_free_sizes(network, free_sides=True, channels=1):
    free = dict.fromkeys((0, 2, 3) if free_sides else (0,), Dim.DYNAMIC)
    graph = export(network, (images(2, 40, 48, channels),), dynamic_shapes=(free,)).module()
    other = images(3, *((131, 139) if free_sides else (40, 48)), channels)
    assert rms(graph(other), network(other)) < 0.003


def check_onnx(network, channels=1):
    image = images(2, 34, 36, channels)
    model = torch.onnx.export(network, (image.flip(-1),), verbose=False).model_proto
    runtime = onnxruntime.InferenceSession(model.SerializeToString())
    found = torch.from_numpy(runtime.run(None, {"image": image.numpy()})[0])
    assert rms(found, network(image)) < 0.003  # 0.03 sigma


@pytest.mark.feature("`export`, any size")
def test_export_with_free_sizes(subject, record_property):
    if not (free_sides := subject.case.free_sides and not subject.case.deblurs):
        record_property("limit", "batch only")
    check_free_sizes(network_of(subject), free_sides)


@pytest.mark.feature("ONNX")
def test_onnx(subject, record_property):
    network = network_of(subject)
    if reason := "complex spectra" if subject.case.deblurs else subject.case.not_in_onnx:
        record_property("limit", f"no: {reason}")
        with pytest.raises(Exception, match=f"cannot export this to ONNX: .*{reason}"):
            check_onnx(network)
    else:
        check_onnx(network)


SMALL = {
    "CAWF": lambda: tw.CAWF(patch_size=3, search_size=3, num_patches=3),
    "cascade": lambda: tw.WienerCascade([[3, 3, 3, 3]], hidden=2, context=2),  # no rim to crop
}


@pytest.mark.parametrize("check", [check_free_sizes, pytest.param(check_onnx, marks=slow)])
@pytest.mark.parametrize("name", slow_unless(["CAWF"], SMALL))
def test_the_patch_layers_export_in_colour(name, check):
    check(Network(SMALL[name]()).eval(), channels=3)


@slow
@pytest.mark.parametrize("name", SMALL)
def test_the_estimate_of_the_noise_goes_to_onnx_too(name):
    check_onnx(Network(SMALL[name](), sigma=None).eval())


def test_onnx_says_why_it_cannot_deblur():
    with pytest.raises(Exception, match="cannot export this to ONNX: deblurring works on complex"):
        check_onnx(Network(tw.InverseFilter(tw.psf.gaussian(1.0))).eval())


def test_an_export_may_be_the_first_call_of_a_process():
    """Numba must not load while ``max`` is replaced, and the cached weights must not be fakes."""
    program = """
import sys, torch, torchwiener as tw
class Network(torch.nn.Module):
    def forward(self, image):
        return tw.functional.wiener_cascade(image, 0.1, weights="instant")
image = torch.rand(16, 16)
graph = torch.export.export(Network(), (image,)).module()
assert "numba" not in sys.modules
# An eager call spreads the weights in a kernel, which sums in another order than the graph.
torch.testing.assert_close(graph(image), Network()(image))
"""
    subprocess.run([sys.executable, "-c", program], check=True)
