import weakref

import numpy as np
import pytest
import torch

from clsgd_lightning.threads import on_threads, threads_for_steps_of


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


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        on_threads(lambda n: 1 / n, range(-20, 20))
    assert torch.get_num_threads() == 2


@pytest.mark.parametrize(("points", "threads"), [(1024, 1), (80_000, 2)])
def test_only_large_steps_take_every_thread(points, threads):
    with threads_for_steps_of(points):
        assert torch.get_num_threads() == threads
    assert torch.get_num_threads() == 2
