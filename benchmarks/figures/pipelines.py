"""Masks, a PSF for each channel, and ONNX Runtime."""

from collections.abc import Callable, Iterator
from functools import partial
from statistics import fmean

import torch
from torch import Tensor

import torchwiener as tw
from benchmarks.figures import Bench, Figure, Task, quality, speed
from benchmarks.protocol import COLOUR, score
from torchwiener.ops.borders import fill_missing

_LAYERS: dict[str, Callable[[], torch.nn.Module]] = {
    "awf": tw.AWF,
    "cawf": tw.CAWF,
    "cascade-instant": lambda: tw.WienerCascade.pretrained("instant"),
    "cascade-best": lambda: tw.WienerCascade.pretrained("best"),
}


def _scattered(share: float) -> Callable[[Tensor], Tensor]:
    def draw(image: Tensor) -> Tensor:
        return torch.rand(image.shape[-2:], generator=torch.Generator().manual_seed(0)) > share

    return draw


def _dead_columns(image: Tensor) -> Tensor:
    return (torch.arange(image.shape[-1]) % 32 >= 2).expand(image.shape[-2:])


def _bayer(image: Tensor) -> Tensor:
    rows, columns = (torch.arange(side) % 2 for side in image.shape[-2:])
    return rows.unsqueeze(1) + columns == torch.arange(3).reshape(3, 1, 1)


@quality
def masks(bench: Bench) -> Iterator[Figure]:
    grey, colour = Task("Set12", 10, images=range(3)), Task("CBSD68", 10, images=(0, 34))
    methods = {name: make() for name, make in _LAYERS.items() if name != "cascade-instant"}
    for title, task, draw in (
        ("2 dead columns in 32", grey, _dead_columns),
        ("50% missing", grey, _scattered(0.5)),
        ("80% missing", grey, _scattered(0.8)),
        ("Bayer mosaic", colour, _bayer),
    ):
        filled = bench.quality(lambda x, sigma, draw=draw: fill_missing(x, draw(x)), task)
        yield Figure(f"{title}: local mean", filled.psnr)
        for name, layer in methods.items():
            if not bench.leaves_out(name):
                found = bench.quality(
                    lambda x, sigma, f=layer, m=draw: f(x, sigma, mask=m(x)), task
                )
                yield Figure(f"{title}: {name}", found.psnr)


@quality
@torch.no_grad()
def channel_psfs(bench: Bench) -> Iterator[Figure]:
    """Channels with their own PSFs are deblurred apart. Equal PSFs show what that costs."""
    if bench.leaves_out("cascade-fast"):
        return
    layer = tw.WienerCascade.pretrained("fast")
    unequal = torch.stack([tw.psf.gaussian(width, 15) for width in (1.0, 1.5, 2.2)])[None]
    middle = unequal[0, 1]
    for title, true, assumed in (
        ("one blur, one PSF", middle, middle),
        ("one blur, a PSF for each channel", middle, middle.expand(1, 3, -1, -1)),
        ("three blurs, the middle PSF", unequal, middle),
        ("three blurs, a PSF for each channel", unequal, unequal),
    ):
        scores = [
            score(layer(tw.degrade(each.clean, 2.55, true, seed=0), 2.55, psf=assumed), each.clean)[
                0
            ]
            for each in bench.samples(COLOUR)
        ]
        yield Figure(title, fmean(scores))


@speed
@torch.no_grad()
def onnx(bench: Bench) -> Iterator[Figure]:
    import onnxruntime

    image, sigma = bench.speed_sample().degraded, torch.tensor(25.0)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    for name, make in _LAYERS.items():
        if bench.leaves_out(name) or name == "cascade-best":  # its export takes many minutes
            continue
        layer = make().eval()
        model = torch.onnx.export(layer, (image, sigma), verbose=False).model_proto
        runtime = onnxruntime.InferenceSession(model.SerializeToString(), options)

        def run(runtime: onnxruntime.InferenceSession = runtime) -> Tensor:
            given = {"image": image.numpy(), "sigma": sigma.numpy()}
            return torch.from_numpy(runtime.run(None, given)[0])

        gap = (run() - layer(image, sigma)).square().mean().sqrt() / sigma
        yield Figure(f"{name}: from eager", float(gap), "sigma", at_most=0.03)
        seconds = bench.time(run)
        yield Figure(f"{name}: ONNX Runtime", seconds, "s")
        yield Figure(
            f"{name}: against eager",
            seconds / bench.time(lambda f=layer: f(image, sigma)),
            "x the time",
        )


@speed
def estimating_in_a_step(bench: Bench) -> Iterator[Figure]:
    side, layer = 64 if bench.data else 16, tw.CAWF(stride=3).to(bench.device)
    features = torch.randn(8, 16, side, side, device=bench.device, requires_grad=True)

    def step(sigma: float | None) -> None:
        with torch.enable_grad():
            layer(features, sigma).square().mean().backward()

    blind, given = bench.time_in_turns(lambda: step(None), lambda: step(1.0))
    name = f"CAWF's step on 8 x 16 x {side} x {side} features, without sigma over with it"
    yield Figure(name, blind / given, "x", at_most=1.3 if bench.data else None)


@speed
@torch.no_grad()
def masked_time(bench: Bench) -> Iterator[Figure]:
    layer = tw.CAWF().to(bench.device)
    clean = bench.speed_sample().clean.to(bench.device)
    mask = _scattered(0.5)(clean).to(bench.device)
    for sigma in (25, 10):
        whole_call = partial(layer, tw.degrade(clean, sigma, seed=0), sigma)
        masked, whole = bench.time_in_turns(partial(whole_call, mask=mask), whole_call)
        name = f"CAWF with half the pixels masked, over its usual time, sigma {sigma}"
        yield Figure(name, masked / whole, "x", at_most=10 if bench.data else None)
