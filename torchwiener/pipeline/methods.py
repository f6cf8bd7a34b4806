"""Build the layer that the options describe."""

import ast
from typing import Any

from torch import Tensor
from torch.nn.utils.parametrize import type_before_parametrizations

import torchwiener as tw
from torchwiener import presets
from torchwiener.filters.base.catalogue import build_layer
from torchwiener.filters.base.serialization import read_layer
from torchwiener.filters.layer import Layer, clip_radius, psf_of
from torchwiener.filters.registry import LAYERS, METHODS
from torchwiener.learn.blurs import fixed_psf
from torchwiener.pipeline.found_blur import SHAKE
from torchwiener.pipeline.options import Blur, MethodOptions
from torchwiener.psf.width import KINDS


def make_layer(options: MethodOptions, psf: Blur) -> Layer:
    method = method_name(options.chosen(psf))
    arguments = dict(map(_setting, options.set))
    if isinstance(psf, Tensor):
        arguments["psf"] = psf
    elif kind_to_find(options, psf):  # a stand-in, until each file shows its own
        arguments["psf"] = fixed_psf("gaussian:1")
    elif psf:
        arguments["psf"] = fixed_psf(psf)
    name, weights, saved = METHODS[method].layer, None, None
    if options.weights:
        weights = presets.locate(options.weights)
        saved = read_layer(weights)
        name = class_name(saved)
        if options.method and name != METHODS[method].layer:
            raise ValueError(f"{options.weights} holds a {name} layer, not one for {method}")
    elif METHODS[method].pretrained:
        weights = presets.path(method)
        if name == "WienerCascade":  # as in `pretrained`; the presets store "extend"
            arguments.setdefault("boundary", "auto")
    if psf is not None and not LAYERS[name].deblurs:
        able = [each for each in METHODS if METHODS[each].deblurs]
        raise ValueError(f"{name} cannot deblur; use {', '.join(able)}")
    if psf is None and not LAYERS[name].denoises:
        raise ValueError(f"{name} undoes a blur; use it with `torchwiener deblur`")

    try:
        if weights is None:
            layer = build_layer(name, METHODS[method].on_files | arguments)
        else:
            layer = read_layer(weights, **arguments)
    except TypeError as error:
        raise ValueError(f"--set {' '.join(options.set)} does not suit {name}: {error}") from error
    if psf is None and psf_of(layer) is not None:
        raise ValueError(f"{options.weights} holds a blur; use it with `torchwiener deblur`")
    if options.gain is not None and not options.anscombe:
        raise ValueError("--gain needs --anscombe")
    if options.anscombe:
        if name == "Anscombe" or (clip_radius(layer) is not None and psf is None):
            raise ValueError("--anscombe works around a filter of single images only")
        if psf is None:  # a blur is linear in the light, so deblurring gets a noise map instead
            layer = tw.Anscombe(layer, gain=options.gain)
    return layer.eval()


def kind_to_find(options: MethodOptions, psf: Blur) -> str | None:
    """The kind of blur that each picture is to show, if neither ``psf`` nor the weights fix it."""
    if not isinstance(psf, str):
        return None
    if psf or (options.weights and psf_of(read_layer(presets.locate(options.weights))) is not None):
        return psf if psf in KINDS else None
    return SHAKE


def class_name(layer: Layer) -> str:
    return type_before_parametrizations(layer).__name__


def method_name(given: str) -> str:
    spellings = {name.replace("-", ""): name for name in METHODS}
    name = spellings.get(given.lower().replace("-", "").replace("_", ""))
    if name is None:
        raise ValueError(f"there is no method {given!r}; the methods are {', '.join(METHODS)}")
    return name


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    name = name.replace("-", "_")
    if not equals or not value:
        raise ValueError(f"--set takes NAME=VALUE, such as stride=3, got {text!r}")
    if name in ("psf", "data_range"):
        raise ValueError(f"{name} is not for --set: it comes from --psf, or from the image")
    words = {"true": True, "false": False, "none": None, "inf": float("inf")}
    try:
        return name, words[value.lower()] if value.lower() in words else ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value
