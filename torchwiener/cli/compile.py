"""The ``compile`` command."""

from torchwiener.cli.console import say


def compile_kernels(*, training: bool = False) -> None:
    """Fill the cache of CPU kernels now, so that no later command waits for one.

    Run it while building a container image. Kernels suit one model of processor; another compiles
    its own at first use. The exit status is 1 if they cannot be compiled or stored.

    Parameters
    ----------
    training
        Also compile the kernels for gradients.
    """
    import time

    import torch

    import torchwiener as tw

    started = time.perf_counter()
    clip = torch.rand(2, 3, 24, 24, generator=torch.Generator().manual_seed(0))
    layers = (
        tw.WienerCascade.pretrained("instant", backend="fused"),
        tw.SequenceCascade.pretrained(backend="fused"),
        tw.CAWF(backend="fused"),
        tw.AWF(backend="fused"),
        tw.PLOW(backend="fused"),
        tw.NonLocalPCA(backend="fused"),
    )
    for layer in layers:
        with torch.no_grad():
            layer(clip, 0.1)
        if training:
            layer(clip.clone().requires_grad_(), 0.1).sum().backward()

    from torchwiener.ops.simd.disk_cache import UNSTORED

    if UNSTORED:
        raise OSError(f"{len(UNSTORED)} kernel(s) were compiled, but could not be stored")
    say(f"The CPU kernels are ready, after {time.perf_counter() - started:.1f} s")
