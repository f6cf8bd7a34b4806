"""Fake tensors carry devices and shapes but no values, so a stray CPU tensor or .item() fails."""

from collections import defaultdict
from graphlib import TopologicalSorter

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from tests.conftest import needs_fake_cuda
from tests.contract.case import all_cases
from tests.learn.layers import example, make


@torch.no_grad()
def gradients(output, slope):
    """Call each node of the backward graph in turn. torch's own engine needs a CUDA driver."""
    following, pending = {}, [output.grad_fn]
    while pending:
        if (node := pending.pop()) not in following:
            following[node] = [child for child, _ in node.next_functions if child is not None]
            pending += following[node]
    arriving, leaves = defaultdict(dict, {output.grad_fn: {output.output_nr: slope}}), {}
    for node in reversed(list(TopologicalSorter(following).static_order())):
        if not (given := arriving.pop(node, None)):
            continue
        if hasattr(node, "variable"):
            leaves[node.variable] = given[0]
            continue
        call = getattr(node, "apply", node)
        results = call(*[given.get(slot) for slot in range(len(node._input_metadata))])
        results = results if isinstance(results, tuple) else (results,)
        edges = node.next_functions
        if hasattr(node, "apply"):  # a Python function also answers for its other arguments
            results = [
                r for r, needed in zip(results, node.needs_input_grad, strict=True) if needed
            ]
            edges = [edge for edge in edges if edge[0] is not None]
        for result, (child, slot) in zip(results, edges, strict=True):
            if child is not None and result is not None:
                wanted = child._input_metadata[slot]
                result = result.sum_to_size(wanted.shape).to(wanted.dtype)
                arriving[child][slot] = result + arriving[child].get(slot, 0)
    return leaves


def grad(output, inputs, slope, materialize_grads):
    """Stands in for torch.autograd.grad, which some backward passes call themselves."""
    found = gradients(output, slope)
    return [found.get(tensor, torch.zeros_like(tensor)) for tensor in inputs]


def test_the_walk_agrees_with_the_engine():
    case = all_cases()[0]
    image = example(case).requires_grad_()
    layer = make(case)
    walked = gradients(layer(image, 0.1).square(), torch.ones_like(image))[image]
    (expected,) = torch.autograd.grad(layer(image, 0.1).square().sum(), image)
    torch.testing.assert_close(walked, expected)


@needs_fake_cuda
@pytest.mark.parametrize("case", all_cases(), ids=lambda case: case.name)
def test_forward_and_backward_stay_on_the_device(case, monkeypatch):
    monkeypatch.setattr(torch.autograd, "grad", grad)
    layer, shape = make(case), example(case, 12).repeat_interleave(2, -3).shape
    with FakeTensorMode():

        def fake(shape, dtype=torch.float32, learned=True):
            return torch.empty(shape, dtype=dtype, device="cuda", requires_grad=learned)

        named = [*layer.named_parameters(), *layer.named_buffers()]
        state = {name: fake(x.shape, x.dtype, x.requires_grad) for name, x in named}
        image, sigma = fake(shape), fake(())
        restored = torch.func.functional_call(layer, state, (image, sigma))
        found = gradients(restored, torch.ones_like(restored))
    assert (restored.device.type, restored.shape) == ("cuda", shape)
    assert found[image].shape == shape
    assert not case.uses_sigma or sigma in found
    assert all(gradient.device.type == "cuda" for gradient in found.values())
