import pickle
import tracemalloc

import numpy as np

from xsdeim.numerics.blocks.buffers import Buffers

FLOAT = np.dtype(float)


def test_memory_is_reused_only_after_its_last_view_is_gone():
    buffers = Buffers()
    first = buffers.empty((4, 1000), FLOAT)
    first[:] = 1
    address, view = first.ctypes.data, first[1:][::2].T
    del first
    second = buffers.empty((4, 1000), FLOAT)
    second[:] = 2
    assert (view == 1).all()
    del view
    assert buffers.empty((3, 1000), FLOAT).ctypes.data == address


def test_arrays_outlive_their_buffers_and_travel_without_them():
    total = Buffers().add(np.ones(5, "float32"), np.arange(5.0))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(total)), [1, 2, 3, 4, 5])
    buffers = Buffers()
    buffers.empty((10_000,), FLOAT)
    assert len(pickle.dumps(buffers)) < 1000


def test_the_copies_that_tasks_carry_to_a_worker_hold_no_memory():
    copies = [pickle.loads(pickle.dumps(Buffers())) for _ in range(10)]
    tracemalloc.start()
    try:
        for buffers in copies:
            buffers.empty((1_000_000,), FLOAT)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held < 1_000_000 * FLOAT.itemsize
