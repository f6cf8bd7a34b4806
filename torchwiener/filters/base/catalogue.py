"""Build a layer from a class name and arguments that came out of a file."""

import inspect
from typing import Any

import torchwiener
from torchwiener.filters.layer import Layer
from torchwiener.filters.registry import LAYERS
from torchwiener.simulate.draws import use_private_generator


def layer_class(name: str) -> type[Layer]:
    """One of the library's own layers. A file can name nothing else, so it runs no code."""
    if name not in LAYERS:
        raise ValueError(f"{name!r} is not a layer; the layers are {', '.join(sorted(LAYERS))}")
    return getattr(torchwiener, name)


def build_layer(name: str, arguments: dict[str, Any], seed: int = 0) -> Layer:
    """Check the arguments' names, then construct the layer."""
    kind = layer_class(name)
    known = inspect.signature(kind).parameters
    for argument in arguments:
        if argument not in known:
            raise ValueError(f"{name} has no argument {argument!r}; it takes {', '.join(known)}")
    with use_private_generator(seed):
        return kind(**arguments)
