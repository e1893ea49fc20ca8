import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from clsgd_lightning.compute.threads import jobs_abreast, on_threads, serial_torch, threads_for_steps_of


@pytest.fixture(autouse=True)
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


def test_nested_calls_keep_their_order_and_let_go_of_their_results():
    def outer(start):
        arrays = on_threads(lambda step: np.full(3, start + step), range(4))
        values, references = [int(array[0]) for array in arrays], [weakref.ref(array) for array in arrays]
        del arrays
        return values, [reference() for reference in references]

    assert on_threads(outer, range(0, 40, 4)) == [(list(range(i, i + 4)), [None] * 4) for i in range(0, 40, 4)]
    assert torch.get_num_threads() == 2


def test_nested_calls_know_how_many_jobs_there_are():
    assert on_threads(lambda _: on_threads(lambda _: jobs_abreast(), range(3)), range(2)) == [[6] * 3] * 2
    assert jobs_abreast() == 1


def test_helpers_write_to_tensors_of_a_caller_in_inference_mode():
    both_threads = threading.Barrier(2, timeout=30)

    def fill(row):
        both_threads.wait()
        row.add_(1)

    with torch.inference_mode():
        rows = torch.zeros(2, 3)
        on_threads(fill, rows)
    assert rows.sum() == 6


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        on_threads(lambda n: 1 / n, range(-20, 20))
    assert torch.get_num_threads() == 2


@pytest.mark.parametrize(("points", "threads"), [(1024, 1), (80_000, 2)])
def test_only_large_steps_take_every_thread(points, threads):
    with threads_for_steps_of(points):
        assert torch.get_num_threads() == threads
    assert torch.get_num_threads() == 2


def test_concurrent_calls_leave_new_threads_their_count():
    inside, may_leave = threading.Barrier(3), threading.Event()

    def call():
        with serial_torch() as threads:
            inside.wait()
            may_leave.wait()
        return threads, torch.get_num_threads()

    def count_on_a_new_thread():
        with ThreadPoolExecutor(1) as new:
            return new.submit(torch.get_num_threads).result()

    with ThreadPoolExecutor(2) as pool:
        calls = [pool.submit(call) for _ in range(2)]
        inside.wait()
        meanwhile = count_on_a_new_thread()
        may_leave.set()
    assert [call.result() for call in calls] == [(2, 2), (2, 2)]
    assert meanwhile == count_on_a_new_thread() == 2
