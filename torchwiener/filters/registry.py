"""Every method, by name. The command line, checkpoints, contract tests and benchmarks read this.

It imports nothing heavy, so that ``--help`` does not wait for torch.
"""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Method:
    layer: str  # its class, as torchwiener exports it
    denoises: bool = True
    deblurs: bool = False
    takes_clips: bool = False
    pretrained: bool = False  # whether it is the preset of the method's name
    # Arguments whose own default is of no use on a real file.
    on_files: dict[str, Any] = field(default_factory=dict)


METHODS = {
    "cascade-large": Method("WienerCascade", deblurs=True, pretrained=True),
    "cascade-best": Method("WienerCascade", deblurs=True, pretrained=True),
    "cascade-balanced": Method("WienerCascade", deblurs=True, pretrained=True),
    "cascade-fast": Method("WienerCascade", deblurs=True, pretrained=True),
    "cascade-instant": Method("WienerCascade", deblurs=True, pretrained=True),
    "cascade-photo": Method("WienerCascade", deblurs=True, pretrained=True),
    "cascade-video": Method("SequenceCascade", takes_clips=True, pretrained=True),
    "cascade-video-fast": Method("SequenceCascade", takes_clips=True, pretrained=True),
    "cascade-volume": Method("SequenceCascade", deblurs=True, takes_clips=True, pretrained=True),
    "cawf": Method("CAWF", deblurs=True),
    "awf": Method("AWF", deblurs=True),
    "plow": Method("PLOW"),
    "non-local-pca": Method("NonLocalPCA"),
    "lee": Method("Lee"),
    "kuan": Method("Kuan"),
    "awa": Method("AWA"),
    "wavelet-wiener": Method("WaveletWiener"),
    "combined-awa": Method("CombinedAWA"),
    "video-awa": Method("VideoAWA", takes_clips=True),
    "spectral-wiener": Method("SpectralWiener"),
    "fir-wiener": Method("FIRWiener"),
    "inverse-filter": Method(
        "InverseFilter", denoises=False, deblurs=True, on_files={"cutoff": 0.15}
    ),
    "wiener-deconvolution": Method("WienerDeconvolution", denoises=False, deblurs=True),
    "regularized-least-squares": Method("RegularizedLeastSquares", denoises=False, deblurs=True),
    "richardson-lucy": Method("RichardsonLucy", denoises=False, deblurs=True),
}
# Anscombe wraps a method, and is none itself.
LAYERS = {method.layer: method for method in METHODS.values()} | {"Anscombe": Method("Anscombe")}
