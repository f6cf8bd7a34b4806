"""The ``demo`` command."""

import time
from pathlib import Path

from torchwiener.cli.console import say


def demo(*, out: Path = Path("demo"), method: str | None = None, device: str = "cpu") -> None:
    """Restore a noisy and a blurred sample photograph, and draw them before and after.

    Parameters
    ----------
    out
        The folder for torchwiener-demo.png, which replaces the sheet of an earlier demo.
    method
        A method that both denoises and deblurs: a cascade, cawf or awf.
    device
        Where to compute, such as cpu or cuda.
    """
    import numpy as np
    import skimage.data
    import torch

    import torchwiener as tw
    from torchwiener.io.atomic import require_writable
    from torchwiener.learn.blurs import fixed_psf
    from torchwiener.pipeline.comparison import for_display, sheet
    from torchwiener.pipeline.devices import find_device
    from torchwiener.pipeline.methods import make_layer
    from torchwiener.pipeline.options import MethodOptions

    path, place = out / "torchwiener-demo.png", find_device(device)
    require_writable(path, overwrite=True)
    options, rows = MethodOptions(method=method), []
    # The patch filters undo only a blur that fits inside their patch.
    blur = "motion:15,30" if options.chosen("").startswith("cascade") else "gaussian:1.5"
    samples = (("Noisy", "astronaut", None, 25.0), ("Blurred", "camera", blur, 2.55))
    layers = [make_layer(options, psf).to(place) for _, _, psf, _ in samples]
    for layer, (label, photograph, psf, sigma) in zip(layers, samples, strict=True):
        pixels = np.atleast_3d(getattr(skimage.data, photograph)())
        clean = torch.from_numpy(pixels).permute(2, 0, 1).float()
        degraded = tw.degrade(clean, sigma, fixed_psf(psf) if psf else None, seed=0)
        with torch.no_grad():
            layer(degraded[:, :64, :64].to(place), sigma)  # kernels load outside the timing
            started = time.perf_counter()
            restored = layer(degraded.to(place), sigma).cpu().clamp(0, 255)
            seconds = time.perf_counter() - started
        before, after = (float(tw.metrics.psnr(x, clean, 255)) for x in (degraded, restored))
        name = options.chosen(psf)
        cause = f"{psf}, sigma {sigma:g}" if psf else f"sigma {sigma:g}"
        say(f"{label} ({cause}): PSNR {before:.2f} dB -> {after:.2f} dB in {seconds:.2f} s, {name}")
        panels = {
            f"{label} ({cause}): {before:.2f} dB": degraded,
            f"Restored by {name}: {after:.2f} dB in {seconds:.2f} s": restored,
            "Original": clean,
        }
        rows.append([(text, for_display(x.numpy(), 0, 255)) for text, x in panels.items()])
    tw.io.write(path, sheet(rows), overwrite=True)
    say(f"Wrote {path}")
