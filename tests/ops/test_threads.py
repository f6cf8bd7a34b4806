import multiprocessing

import pytest
import torch

from torchwiener.ops.simd.threads import run_tasks


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("count", [1, 3, 100])
def test_results_keep_their_order_and_errors_come_through(count):
    assert list(run_tasks(lambda n: n * n, range(count))) == [n * n for n in range(count)]
    with pytest.raises(ZeroDivisionError):
        list(run_tasks(lambda n: 1 / (n - count + 1), range(count)))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_forked_child_can_use_threads_after_its_parent():
    def add_up():
        assert [sum(run_tasks(abs, range(count))) for count in (3, 100)] == [3, 4950]

    add_up()
    child = multiprocessing.get_context("fork").Process(target=add_up, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0
