"""Calls from several threads do not interact through process-wide state."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchwiener as tw
from tests.conftest import slow
from torchwiener.core.threads import submit_or_run
from torchwiener.filters.base.catalogue import build_layer
from torchwiener.simulate.draws import use_private_generator


def test_layer_construction_does_not_seed_global_generator(monkeypatch):
    observed_seeds, original_init = [], tw.Lee.__init__

    def record_seed(self):
        observed_seeds.append(torch.initial_seed())
        original_init(self)

    monkeypatch.setattr(tw.Lee, "__init__", record_seed)
    torch.manual_seed(7)
    build_layer("Lee", {})
    assert observed_seeds == [7]


def test_private_generator_reproduces_global_sequence():
    def draw_samples():
        rates = torch.rand(20) + 1
        return [
            torch.randn_like(rates),
            torch.poisson(rates),
            torch.randperm(9),
            torch.randint(9, (3,)),
            torch.multinomial(rates, 1),
            torch.empty(3).exponential_(),
            torch.distributions.Gamma(2.0, 2.0).sample([3]),
            torch.randn(3, generator=torch.default_generator),
        ]

    torch.manual_seed(5)
    expected, state = draw_samples(), torch.get_rng_state()
    with use_private_generator(5):
        actual = draw_samples()
        assert torch.equal(torch.get_rng_state(), state)
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)


def test_eager_checks_run_while_another_thread_compiles():
    errors = []

    def compile_graph(graph, example_inputs):
        with ThreadPoolExecutor(1) as executor:
            future = executor.submit(tw.Lee(), torch.full((8, 8), torch.nan), 0.1)
            errors.append(future.exception())
        return graph

    torch.compile(lambda x: x + 1, backend=compile_graph)(torch.ones(1))
    assert "64 NaN" in str(errors[0])


def test_rejected_task_runs_in_calling_thread():
    executor = ThreadPoolExecutor(1)
    executor.shutdown()
    assert submit_or_run(executor, lambda: 3).result() == 3
    with pytest.raises(ZeroDivisionError):
        submit_or_run(executor, lambda: 1 / 0).result()


@slow
def test_layer_runs_after_main_thread_exits():
    program = """
import threading, torch, torchwiener as tw
torch.set_num_threads(2)
def restore_image():
    threading.main_thread().join()
    print(tuple(tw.WienerCascade.pretrained("instant")(torch.rand(2, 1, 64, 64), 0.1).shape))
threading.Thread(target=restore_image).start()
"""
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert output.strip() == "(2, 1, 64, 64)"
