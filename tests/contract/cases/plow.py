import torchwiener as tw
from tests.contract.case import Case

SMALL = {"patch_size": 3, "search_size": 5, "stride": 2, "backend": "portable"}

EIGH = {"not_in_onnx": "eigenvectors"}
CASES = [
    Case("PLOW", tw.PLOW, gain=7, **EIGH),
    Case("PLOW-portable", lambda: tw.PLOW(**SMALL, num_clusters=3), gain=5, **EIGH),
    Case("NonLocalPCA", tw.NonLocalPCA, gain=6, **EIGH),
    Case("NonLocalPCA-portable", lambda: tw.NonLocalPCA(**SMALL, num_patches=20), gain=2, **EIGH),
    Case(
        "GlobalPCA", lambda: tw.NonLocalPCA(basis="global"), gain=5, follows_noise_map=False, **EIGH
    ),
]
