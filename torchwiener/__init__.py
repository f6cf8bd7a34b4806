"""Wiener-family image restoration as differentiable PyTorch layers."""

import os as _os

import lazy_loader

# The public names are in __init__.pyi. They load on first use, so `--help` never waits for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.1.0"
_PROCESS = _os.getpid()  # tells a forked child from its parent
