"""Find the device that a command was asked to use."""

import os

import torch


def find_device(name: str) -> torch.device:
    """Check that a device is there. Under torchrun, ``cuda`` means a GPU for each process."""
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"{name!r} is not a device; try cpu, cuda, cuda:1 or mps") from None
    if device.type == "cpu":
        return device
    if device.index is None and "LOCAL_RANK" in os.environ:
        device = torch.device(device.type, int(os.environ["LOCAL_RANK"]))
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    count = (
        torch.accelerator.device_count() if accelerator and accelerator.type == device.type else 0
    )
    if (device.index or 0) >= count:
        raise ValueError(
            f"device {device} is not available: this machine has {count} of type {device.type}; "
            "use --device cpu"
        )
    return device
