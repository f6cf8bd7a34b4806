"""The adaptive Wiener filter: CAWF with one patch, not aggregated."""

from typing import Any

from torch import Tensor

from torchwiener.filters.cawf import CorrelationFilter, cawf, settle
from torchwiener.filters.convention import Sigma
from torchwiener.filters.ranges import Fraction

_ONE_PATCH: dict[str, Any] = {"search_size": 1, "num_patches": 1, "aggregate": False}


def awf(
    image: Tensor,
    sigma: Sigma = None,
    *,
    mask: Tensor | None = None,
    psf: Tensor | None = None,
    rho: Tensor | float | None = None,
    patch_size: int | None = None,
    stride: int = 1,
    backend: str = "auto",
    return_error: bool = False,
) -> Any:
    """Estimate each pixel from the window about it, with weights ``(R + nu I)^-1 p``.

    The noise-to-signal ratio nu follows the window's variance, and the weights are scaled to sum
    to one. The arguments, their defaults and the source are those of `cawf`.

    Examples
    --------
    >>> import torch, torchwiener as tw
    >>> tw.functional.awf(torch.rand(3, 20, 30), 0.1).shape
    torch.Size([3, 20, 30])
    """
    settings = {**_ONE_PATCH, "rho": rho, "patch_size": patch_size, "stride": stride}
    return cawf(
        image, sigma, mask=mask, psf=psf, backend=backend, return_error=return_error, **settings
    )


class AWF(CorrelationFilter):
    """The adaptive Wiener filter, with learnable ``rho``. See `torchwiener.functional.awf`."""

    _function = staticmethod(awf)
    rho: Tensor

    def __init__(
        self,
        rho: Tensor | float | None = None,
        *,
        psf: Tensor | None = None,
        patch_size: int | None = None,
        stride: int = 1,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        settings = settle(psf, stride, 2.0, backend, rho=rho, patch_size=patch_size, **_ONE_PATCH)
        self._learn("rho", settings["rho"].get_value() if rho is None else rho, Fraction())
        self._hold("psf", psf)
        self.patch_size: int = settings["patch_size"]
        self.stride, self.backend = stride, backend

    @property
    def halo(self) -> int:
        return self.patch_size // 2 + self.stride
