"""A layer of each family, and the script that stores them as a release's fixtures.

    python -m tests.stored.families tests/stored/version-N

Run it with the package of the release that added a family. Stored files are never written again.
Version 1 is from commit 8b231a6, and its sequences and named cascades from b39ee58; "photo"
and "video-fast" are from the commit that stored them.
"""

import sys
from functools import partial
from pathlib import Path

import torch

import torchwiener as tw
from tests.images import noisy, photograph

SIGMA = 0.05
FAMILIES = {
    "anscombe": lambda: tw.Anscombe(tw.Lee(), gain=0.01, pedestal=0.02),
    "awa": tw.AWA,
    "awf": tw.AWF,
    "cascade": lambda: tw.WienerCascade.pretrained("fast"),
    **{
        f"cascade-{name}": partial(tw.WienerCascade.pretrained, name)
        for name in ("instant", "balanced", "large", "photo")
    },
    **{
        f"sequence-{name}": partial(tw.SequenceCascade.pretrained, name)
        for name in ("video", "volume", "video-fast")
    },
    "cawf": tw.CAWF,
    "cawf-blur": lambda: tw.CAWF(psf=torch.nn.Parameter(tw.psf.gaussian(1.0, 5))),
    "combined-awa": tw.CombinedAWA,
    "fir-wiener": tw.FIRWiener,
    "inverse-filter": lambda: tw.InverseFilter(tw.psf.gaussian(0.5, 5)),
    "kuan": tw.Kuan,
    "least-squares": lambda: tw.RegularizedLeastSquares(tw.psf.gaussian(1.0, 5)),
    "lee": tw.Lee,
    "nonlocal-pca": lambda: tw.NonLocalPCA(patch_size=3, search_size=7, num_patches=20),
    # A state dict has no data_range, and the default of version 1 was 1.
    "plow": lambda: tw.PLOW(patch_size=5, search_size=7, num_clusters=2, data_range=1.0),
    "spectral-wiener": tw.SpectralWiener,
    "video-awa": tw.VideoAWA,
    "wavelet-wiener": tw.WaveletWiener,
    "wiener-deconvolution": lambda: tw.WienerDeconvolution(tw.psf.gaussian(1.0, 5)),
}


@torch.no_grad()
def store(folder):
    for name, make in FAMILIES.items():
        if (folder / f"{name}.pt").exists():
            continue
        frames = 4 if name.startswith("sequence") else 1
        image = noisy(photograph(20, 20).expand(frames, -1, -1, -1), SIGMA)
        layer = make()
        for key, parameter in layer.named_parameters():  # moved, so that dropping them shows
            parameter += 0.02 * parameter if key.startswith("relays") else 0.02
        stored = {"layer": layer, "state": layer.state_dict(), "image": image}
        torch.save(stored | {"result": layer(image, SIGMA)}, folder / f"{name}.pt")
        tw.save(layer, folder / f"{name}.safetensors")


if __name__ == "__main__":
    store(Path(sys.argv[1]))
