"""The inputs of the GPU suite, and the calls that it times."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

import torchwiener as tw
from benchmarks.methods import OURS
from benchmarks.peers import PEERS, dncnn_shape
from benchmarks.protocol import Sample, speed_sample
from torchwiener.filters.registry import METHODS

DNCNN = "dncnn-shape"
SIGMA = 25.0
# On a CPU the suite is a dry run, at the second shape.
_SHAPES = {
    "grey": ((1, 1, 512, 512), (1, 1, 32, 32)),
    "colour": ((1, 3, 2160, 3840), (1, 3, 32, 40)),
    "colour-crop": ((1, 3, 256, 256), (1, 3, 32, 32)),
    "grey-crop": ((1, 1, 256, 256), (1, 1, 24, 24)),
    "batch": ((16, 1, 128, 128), (2, 1, 24, 24)),
}


def make_sample(workload: str, data: Path | None, device: torch.device) -> Sample:
    """Return crops of the protocol's tiled speed image, with noise, on ``device``."""
    batch_size, channel_count, height, width = _SHAPES[workload][device.type == "cpu"]
    image = speed_sample(data, colour=channel_count == 3, side=512).clean.to(device)
    tiled = image.tile(height // 512 + 2, width // 512 + 2)
    offsets = [(23 * index % 512, 41 * index % 512) for index in range(batch_size)]
    clean = torch.cat([tiled[..., y : y + height, x : x + width] for y, x in offsets])
    generator = torch.Generator(device).manual_seed(0)
    noise = torch.randn(clean.shape, device=device, generator=generator)
    return Sample(clean, clean + SIGMA * noise, SIGMA)


def make_inference_call(
    method: str, sample: Sample, device: torch.device, *, blind: bool = False
) -> Callable[[], object]:
    """Return the call that restores ``sample``. With ``blind``, a layer estimates sigma."""
    if method == DNCNN:
        network = _build_dncnn(sample, device).half()
        return partial(network, _convert_for_dncnn(sample.degraded).half())
    if method in PEERS:
        return PEERS[method](sample, device)
    return partial(_build_layer(method, device), sample.degraded, None if blind else sample.sigma)


def make_training_step(method: str, sample: Sample, device: torch.device) -> Callable[[], None]:
    """Return a forward pass, and the mean squared error's backward pass to the parameters."""
    is_dncnn = method == DNCNN
    if is_dncnn:
        model, inputs = _build_dncnn(sample, device), (_convert_for_dncnn(sample.degraded),)
        target = _convert_for_dncnn(sample.clean)
    else:
        model, inputs = _build_layer(method, device), (sample.degraded, sample.sigma)
        target = sample.clean

    @torch.enable_grad()
    def run_step() -> None:
        model.zero_grad()
        with torch.autocast(device.type, torch.bfloat16, enabled=is_dncnn):
            loss = nn.functional.mse_loss(model(*inputs), target)
        loss.backward()

    return run_step


@contextmanager
def configure_cudnn(method: str) -> Iterator[None]:
    """Enable cuDNN's autotuner for DnCNN only: the other methods run with torch's defaults."""
    previous = torch.backends.cudnn.benchmark
    torch.backends.cudnn.benchmark = method == DNCNN
    try:
        yield
    finally:
        torch.backends.cudnn.benchmark = previous


def _build_layer(method: str, device: torch.device) -> nn.Module:
    return OURS[method](None if METHODS[method].denoises else tw.psf.gaussian(1.5)).to(device)


def _build_dncnn(sample: Sample, device: torch.device) -> nn.Module:
    return dncnn_shape(sample.degraded.shape[1]).to(device, memory_format=torch.channels_last)


def _convert_for_dncnn(image: Tensor) -> Tensor:
    return (image / 255).to(memory_format=torch.channels_last)
