import torchwiener as tw
from tests.contract.case import Case

# centre_weight and floor start off zero here: their range has a kink there, which gradcheck sees.
CASES = [
    Case("AWA", lambda: tw.AWA(centre_weight=0.1)),
    Case("WaveletWiener", lambda: tw.WaveletWiener("db2", 2, adaptive=False)),
    Case("WaveletWiener-adaptive", lambda: tw.WaveletWiener("db2", 2)),
    Case("CombinedAWA", lambda: tw.CombinedAWA("db2", 2, centre_weight=0.1)),
    Case(
        "VideoAWA",
        lambda: tw.VideoAWA(3, 1, 8, search_size=3, wavelet="db2", levels=1),
        video=True,
    ),
    Case("FIRWiener", tw.FIRWiener, follows_noise_map=False),
    Case(
        "SpectralWiener",
        lambda: tw.SpectralWiener(8, floor=0.01),
        gain=2.0,
        uses_sigma=False,
        not_in_onnx="complex spectra",
        free_sides=False,
        follows_noise_map=False,
    ),
]
