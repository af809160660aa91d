"""Refuse requests whose memory cannot work, before any data is read."""

import psutil
from dask.utils import format_bytes

from xsdeim.numerics.blocks.engine import active_client
from xsdeim.numerics.ridge import N_FOLDS
from xsdeim.numerics.rnn.settings import LSTM, Reservoir

# A pass holds the sketch, its orthonormal form, a running sum and a partial one.
_SKETCH_COPIES = 4


def check_pod_memory(
    n_modes: int, width: int, shape: tuple[int, int], itemsize: int, lazy: bool
) -> None:
    n_steps, n_cells = shape
    client = active_client() if lazy else None
    available = psutil.virtual_memory().total
    if client is not None:
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        # An adaptive cluster may have no workers yet, so never judge by less than this machine.
        available = max(available, sum(worker["memory_limit"] or available for worker in workers))
    needed = _SKETCH_COPIES * width * (n_cells * itemsize + 8 * (n_steps + width))
    _check(
        f"n_modes={n_modes} on {n_cells:,} cells",
        needed,
        available,
        "Ask for fewer modes, coarsen the grid, or use a larger cluster.",
    )


def check_estimator_memory(settings: Reservoir | LSTM) -> None:
    squares = (settings.size or 0) ** 2
    if isinstance(settings, LSTM):
        # Four gates in float32; weights, gradients, two moments and the best copy.
        needed = 4 * 4 * 5 * squares
    else:
        needed = 8 * squares * (N_FOLDS * settings.n_reservoirs + 8)
    what = f"{type(settings).__name__}(size={settings.size})"
    _check(what, needed, psutil.virtual_memory().total, "Choose a smaller size.")


def _check(what: str, needed: int, available: int, remedy: str) -> None:
    if needed > available:
        raise ValueError(
            f"{what} needs about {format_bytes(needed)} of memory, and there is "
            f"{format_bytes(available)}. {remedy}"
        )
