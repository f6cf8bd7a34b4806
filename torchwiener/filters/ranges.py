"""Parametrisations that hold a learnable constant in its range."""

import math
from numbers import Real

import torch
from torch import Tensor, nn

from torchwiener.core.checks import HostRead, check, is_deferring_checks
from torchwiener.core.tracing import is_eager, unmapped

_MARGIN = 1e-6
_MAX_HOST_VALUES = 256  # a larger tensor, such as a map, is checked on its device


class Range(nn.Module):
    """Maps an unconstrained tensor into a range, for ``torch.nn.utils.parametrize``."""

    description: str

    def contains(self, value: Tensor | float) -> Tensor | bool:
        raise NotImplementedError

    def require(self, name: str, value: Tensor | float) -> None:
        """Raise a ValueError unless every entry of ``value`` is in range."""
        if isinstance(value, Tensor):
            outside = ~torch.as_tensor(self.contains(value))

            def complain() -> None:
                first = unmapped(value)[unmapped(outside)][0].item()
                raise ValueError(f"{name} must be {self.description}, got {first}")

            check(outside, complain)
        elif not isinstance(value, Real):
            raise TypeError(f"{name} must be a number or a tensor, got {value!r}")
        elif not self.contains(value):
            raise ValueError(f"{name} must be {self.description}, got {value}")

    def admit(self, name: str, value: Tensor | float) -> Tensor | float:
        """A call's argument, checked. A tensor may lie at an end, as a saturated sigmoid does."""
        if is_deferring_checks():
            return self._clamp_and_require(name, value)
        return RangedArgument(name, value, self).get_value()

    def _clamp_and_require(self, name: str, value: Tensor | float) -> Tensor | float:
        if isinstance(value, Tensor):
            value = self._off_the_ends(value if value.dtype == torch.float64 else value.float())
        self.require(name, value)
        return value

    def _off_the_ends(self, value: Tensor) -> Tensor:
        return value

    def _is_interior(self, value: float) -> bool:
        """Return whether ``value`` is in range, and `_off_the_ends` leaves it unchanged."""
        return bool(self.contains(value))


class RangedArgument:
    """A call's argument, whose range is checked on the host once ``read`` is complete."""

    def __init__(self, name: str, value: Tensor | float, within: Range) -> None:
        self.name, self._value, self._range = name, value, within
        self.read: HostRead | None = None
        if (
            not isinstance(value, Tensor)
            or not is_eager(value)
            or not 0 < value.numel() <= _MAX_HOST_VALUES
        ):
            self._value = within._clamp_and_require(name, value)
        else:
            self._value = value if value.dtype == torch.float64 else value.float()
            self.read = HostRead(self._value)

    def get_value(self) -> Tensor | float:
        """Return what `Range.admit` does."""
        if self.read is not None and not all(
            map(self._range._is_interior, self.read.get_values().tolist())
        ):
            self._value, self.read = self._range._clamp_and_require(self.name, self._value), None
        return self._value

    def get_host_values(self) -> tuple[float, ...] | None:
        """Return the values, or None for a tensor that was not read or has been clamped."""
        self.get_value()
        if self.read is not None:
            return tuple(self.read.get_values().tolist())
        return None if isinstance(self._value, Tensor) else (float(self._value),)


class Positive(Range):
    description = "positive and finite"

    def contains(self, value: Tensor | float) -> Tensor | bool:
        return (value > 0) & (value < math.inf)

    def _off_the_ends(self, value: Tensor) -> Tensor:
        return value.where(value < 0, value.clamp_min(_MARGIN**2))

    def _is_interior(self, value: float) -> bool:
        return _MARGIN**2 < value < math.inf

    def forward(self, raw: Tensor) -> Tensor:
        return raw.clamp(-80, 80).exp()

    def right_inverse(self, value: Tensor) -> Tensor:
        return value.log()


class NonNegative(Range):
    description = "finite and not negative"

    def contains(self, value: Tensor | float) -> Tensor | bool:
        return (value >= 0) & (value < math.inf)

    def forward(self, raw: Tensor) -> Tensor:
        # Unlike abs, this has slope 1 at zero, so a value that starts there still learns.
        return torch.where(raw >= 0, raw, -raw)

    def right_inverse(self, value: Tensor) -> Tensor:
        return value


class Fraction(Range):
    description = "strictly between 0 and 1"

    def contains(self, value: Tensor | float) -> Tensor | bool:
        return (value > 0) & (value < 1)

    def _off_the_ends(self, value: Tensor) -> Tensor:
        return value.where((value < 0) | (value > 1), value.clamp(_MARGIN, 1 - _MARGIN))

    def _is_interior(self, value: float) -> bool:
        return _MARGIN < value < 1 - _MARGIN

    def forward(self, raw: Tensor) -> Tensor:
        margin = torch.finfo(raw.dtype).eps
        return raw.sigmoid().clamp(margin, 1 - margin)

    def right_inverse(self, value: Tensor) -> Tensor:
        return value.logit()
