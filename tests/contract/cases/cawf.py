import torchwiener as tw
from tests.contract.case import Case

SMALL = {"patch_size": 3, "search_size": 5, "num_patches": 4}

CASES = [
    Case("CAWF", tw.CAWF, gain=7),
    Case("CAWF-portable", lambda: tw.CAWF(**SMALL, stride=2, backend="portable"), gain=5),
    Case("CAWF-deblur", lambda psf: tw.CAWF(psf=psf), gain=2, deblurs=True),
    Case("AWF", tw.AWF, gain=5),
    Case("AWF-deblur", lambda psf: tw.AWF(psf=psf), gain=2, deblurs=True),
]
