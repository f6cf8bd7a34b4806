"""Rotate channels into components that are nearly uncorrelated and equally noisy."""

from dataclasses import dataclass

from torch import Tensor

from torchwiener.ops.cosine import cosine_basis, mix_channels


@dataclass
class Components:
    """Brightness first, then colour differences: for RGB, the opponent colour space."""

    analysis: Tensor | None  # (B, C, C); None for a single channel
    synthesis: Tensor | None

    @classmethod
    def of(cls, image: Tensor, sigma: Tensor) -> "Components":
        """The transform for ``(B, C, H, W)`` with noise levels ``(B, 1 or C, ., .)``."""
        channels = image.shape[1]
        if channels == 1:
            return cls(None, None)
        basis = cosine_basis(channels, image).expand(image.shape[0], -1, -1)
        if sigma.shape[1] == 1:
            return cls(basis, basis.mT)
        level = sigma.square().mean((2, 3)).sqrt()
        level = (level / level.amax(1, keepdim=True)).clamp_min(0.01)
        # Dividing by the levels tilts grey towards the quiet channels. Reflect the basis with it.
        grey = 1 / level
        axis = grey / grey.norm(dim=1, keepdim=True) + basis[:, 0]
        axis = (axis / axis.norm(dim=1, keepdim=True)).unsqueeze(1)
        basis = 2 * (basis * axis).sum(-1, keepdim=True) * axis - basis
        return cls(basis / level.unsqueeze(1), basis.mT * level.unsqueeze(2))

    def split(self, image: Tensor) -> Tensor:
        return _mix(self.analysis, image, 1)

    def merge(self, components: Tensor) -> Tensor:
        return _mix(self.synthesis, components, 1)

    def split_variance(self, variance: Tensor) -> Tensor:
        """Each component's variance, from that of independent channels."""
        return variance if variance.shape[1] == 1 else _mix(self.analysis, variance, 2)

    def merge_variance(self, variance: Tensor) -> Tensor:
        """Each channel's variance, from that of independent components."""
        return _mix(self.synthesis, variance, 2)


def _mix(matrix: Tensor | None, planes: Tensor, power: int) -> Tensor:
    if matrix is None:
        return planes
    return mix_channels(matrix if power == 1 else matrix**power, planes)
