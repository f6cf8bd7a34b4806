"""The checkpoint format, which docs/learning.md specifies.

It lives beside the filters because pretrained layers read it too.
"""

import json
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

import torchwiener
from torchwiener.core.renamed import STORED_NAMES
from torchwiener.filters.base.catalogue import build_layer
from torchwiener.filters.layer import Layer

FORMAT_VERSION = 1


def layer_bytes(layer: nn.Module) -> bytes:
    """The contents of a layer's checkpoint."""
    tensors = {f"state.{name}": value for name, value in layer.state_dict().items()}
    with torch.no_grad():
        description = _describe_layer(layer, "arguments", tensors)
    _require_finite(tensors)
    frozen = [name for name, value in layer.named_parameters() if not value.requires_grad]
    metadata = {
        "format": "torchwiener",
        "format_version": str(FORMAT_VERSION),
        "class": description["class"],
        "arguments": json.dumps(description["arguments"]),
        "frozen": json.dumps(frozen),
    }
    # Copies, as safetensors refuses tensors that share memory.
    copies = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    return safetensors.torch.save(copies, metadata)


def read_layer(path: Path, **overrides: Any) -> Layer:
    """Rebuild the layer in a checkpoint. ``overrides`` replace constructor arguments."""
    metadata, tensors = read_tensors(path)
    if metadata.get("format") != "torchwiener":
        raise ValueError(f"{path}: a safetensors file, but not one written by torchwiener.save")
    if metadata.get("format_version") != str(FORMAT_VERSION):
        raise ValueError(
            f"{path}: has format version {metadata.get('format_version')}, and this torchwiener "
            f"reads version {FORMAT_VERSION}; upgrade torchwiener"
        )
    overrides = {STORED_NAMES.get(name, name): value for name, value in overrides.items()}
    try:
        _require_finite(tensors)
        arguments = _rebuild_all(json.loads(metadata["arguments"]), tensors)
        layer = build_layer(metadata["class"], arguments | overrides)
        _restore_state(layer, tensors, json.loads(metadata["frozen"]), skip=set(overrides))
    except KeyError as error:
        raise ValueError(f"{path}: damaged checkpoint, {error} is missing") from error
    except (ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{path}: {error}") from error
    return layer


def read_tensors(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    """The metadata and tensors of a safetensors file."""
    path.open("rb").close()  # safetensors reports an unreadable file as a missing one
    try:
        with torch.device("cpu"), safetensors.safe_open(path, "pt") as file:
            names = file.keys()
            return file.metadata() or {}, {name: file.get_tensor(name).clone() for name in names}
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path}: truncated, or not a safetensors file ({error})") from error


def _describe_layer(layer: nn.Module, key: str, tensors: dict[str, Tensor]) -> dict[str, Any]:
    kind = type_before_parametrizations(layer)
    if not isinstance(layer, Layer) or getattr(torchwiener, kind.__name__, None) is not kind:
        raise TypeError(
            f"only torchwiener's own layers can be saved, got {kind.__name__}; for another "
            "module, use safetensors.torch.save_model"
        )
    arguments = {
        name: _describe(value, f"{key}.{name}", tensors)
        for name, value in layer._arguments().items()
    }
    return {"class": kind.__name__, "arguments": arguments}


def _describe(value: Any, key: str, tensors: dict[str, Tensor]) -> Any:
    """An argument as JSON. Its tensors are added to ``tensors``."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, list | tuple):
        return [_describe(entry, f"{key}.{index}", tensors) for index, entry in enumerate(value)]
    if isinstance(value, Tensor):
        tensors[key] = value
        return {"tensor": key, "parameter": isinstance(value, nn.Parameter)}
    if isinstance(value, nn.Module):
        return _describe_layer(value, key, tensors)
    raise TypeError(f"{key} is a {type(value).__name__}, which a checkpoint cannot hold")


def _rebuild_all(arguments: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Any]:
    return {name: _rebuild(value, tensors) for name, value in arguments.items()}


def _rebuild(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, list):
        return [_rebuild(entry, tensors) for entry in value]
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        tensor = tensors[value["tensor"]].to(torch.get_default_device())
        return nn.Parameter(tensor) if value["parameter"] else tensor
    return build_layer(value["class"], _rebuild_all(value["arguments"], tensors))


def _restore_state(
    layer: Layer, tensors: dict[str, Tensor], frozen: list[str], skip: set[str]
) -> None:
    stored = {
        name.removeprefix("state."): value
        for name, value in tensors.items()
        if name.startswith("state.")
    }
    held = layer.state_dict(keep_vars=True)
    skip = skip | {f"parametrizations.{name}.original" for name in skip}
    if unmatched := (stored.keys() ^ held.keys()) - skip:
        raise ValueError(f"the tensors do not match the layer: {', '.join(sorted(unmatched))}")
    for name in held.keys() - skip:
        if stored[name].shape != held[name].shape:
            raise ValueError(
                f"{name} has shape {tuple(stored[name].shape)}, "
                f"where the layer needs {tuple(held[name].shape)}"
            )
        # Unlike load_state_dict, this keeps the stored dtype.
        held[name].data = stored[name].to(held[name].device)
    for name, parameter in layer.named_parameters():
        if name not in skip:
            parameter.requires_grad_(name not in frozen)


def _require_finite(tensors: dict[str, Tensor]) -> None:
    for name, value in tensors.items():
        if not value.isfinite().all():
            raise ValueError(f"{name} holds NaN or Inf")
