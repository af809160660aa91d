import functools
import weakref

import dask
import dask.array as da
import numpy as np
import pytest

from xsdeim.numerics.blocks.fusion import fused


@pytest.mark.parametrize("n_files", [1, 3])
def test_a_fused_chain_holds_few_of_its_blocks_at_a_time(n_files):
    alive, counts = weakref.WeakValueDictionary(), []

    def read(block):
        values = block + 0.0
        alive[id(values)] = values
        counts.append(len(alive))
        return values

    # Joining files puts aliases between the reads and the chain.
    files = np.split(np.arange(96.0).reshape(24, 4), n_files)
    arrays = [da.from_array(own, (1, 4)).map_blocks(read, meta=own[:0]) for own in files]
    blocks = da.concatenate(arrays).to_delayed().ravel()
    add = dask.delayed(lambda total, block: total + block.sum())
    chains = [functools.reduce(add, half, 0) for half in np.split(blocks, 2)]
    assert dask.compute(*fused(chains), scheduler="sync") == (sum(range(48)), sum(range(48, 96)))
    assert len(counts) == 24
    assert max(counts) <= 2
