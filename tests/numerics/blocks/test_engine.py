import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest

from xsdeim.numerics.blocks import engine
from xsdeim.numerics.blocks.engine import Engine, as_dask, limit_blas, mark_constant


@pytest.fixture
def two_blas_threads():
    pools = engine._thread_pools().lib_controllers
    # A thread that has ended does not keep others from changing the count.
    before = engine._blas_threads()

    def set_counts(counts):
        thread = threading.Thread(
            target=lambda: [pool.set_num_threads(n) for pool, n in zip(pools, counts, strict=True)]
        )
        thread.start()
        thread.join()

    set_counts([2] * len(pools))
    if set(engine._blas_threads()) != {2}:
        pytest.skip("This BLAS has no count for the whole process.")
    yield
    set_counts(before)


@pytest.mark.parametrize("first_to_end", [0, 1])
@pytest.mark.parametrize("other", [limit_blas, lambda: engine._thread_pools().limit(limits=1)])
def test_overlapping_limits_leave_blas_as_it_was(two_blas_threads, other, first_to_end):
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as two:
        calls = [(one, ExitStack()), (two, ExitStack())]
        for (thread, stack), limit in zip(calls, (other, limit_blas), strict=True):
            thread.submit(lambda s, enter: s.enter_context(enter()), stack, limit).result()
        assert set(engine._blas_threads()) == {1}
        for thread, stack in (calls[first_to_end], calls[1 - first_to_end]):
            thread.submit(stack.close).result()
    assert set(engine._blas_threads()) == {2}


def test_an_error_ends_the_limit(two_blas_threads):
    with pytest.raises(KeyError), limit_blas(1), limit_blas():
        raise KeyError
    assert set(engine._blas_threads()) == {2}


def test_arrays_are_named_by_their_values():
    square = np.arange(4.0).reshape(2, 2)
    distinct = [square, square.T, square.ravel(), square.view("i8"), square + 1]
    distinct += [square.view([(name, "f8")]) for name in "ab"]
    assert len({as_dask(each, -1).name for each in distinct}) == len(distinct)
    assert as_dask(np.asfortranarray(square), -1).name == as_dask(square, -1).name


def test_an_array_that_changes_gets_a_new_name():
    values = np.zeros(4)
    before = as_dask(values, 2).name
    values[3] = 1
    assert as_dask(values, 2).name != before


def test_the_tokens_of_a_constant_end_with_it():
    values = np.arange(6.0)
    mark_constant(values[:4])
    np.testing.assert_array_equal(as_dask(values, 2), values)
    assert as_dask(values, 2).name == as_dask(values.copy(), 2).name
    assert len(engine._TOKENS[key := id(values)]) == 3
    del values
    assert key not in engine._TOKENS


@dataclass(frozen=True)
class Pair:
    left: np.ndarray
    right: np.ndarray

    @cached_property
    def total(self):
        return self.left + self.right


def test_objects_are_named_by_their_values():
    square, share = np.arange(4.0).reshape(2, 2), Engine(lazy=True).share_object
    used = Pair(square, square)
    assert used.total.any()
    assert share(used).key == share(Pair(square.copy("F"), square.copy())).key
    assert share(used).key != share(Pair(square, square.T)).key
