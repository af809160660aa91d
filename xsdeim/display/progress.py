"""Show which stage a long fit has reached."""

import shutil
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

Begin = Callable[[str], None]

# Fits shorter than this many seconds stay silent unless progress was asked for.
QUIET_SECONDS = 2.0
_TICK_SECONDS = 0.5


def stages(n_stages: int, progress: bool | None) -> AbstractContextManager[Begin]:
    """A context that gives a function to call with the name of each stage as it begins."""
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, not {progress!r}.")
    if progress in (None, True) and _someone_is_watching():
        return _bar(n_stages, 0 if progress else QUIET_SECONDS)
    return _lines(n_stages) if progress else nullcontext(lambda name: None)


def _someone_is_watching() -> bool:
    # A dask worker inherits its client's terminal, but runs tasks outside its main thread.
    if threading.current_thread() is not threading.main_thread():
        return False
    in_notebook = any(kind.__module__.startswith("ipykernel") for kind in type(sys.stderr).__mro__)
    try:
        return in_notebook or sys.stderr.isatty()
    except (AttributeError, ValueError):  # No stream, a logger's stand-in, or a closed one.
        return False


@contextmanager
def _lines(n_stages: int) -> Iterator[Begin]:
    """A line for each stage, since a log would keep every redrawing of a bar."""
    start, counts = time.monotonic(), iter(range(n_stages + 1))

    def begin(name: str) -> None:
        if sys.stderr is not None:
            elapsed = time.monotonic() - start
            line = f"xsdeim {next(counts)}/{n_stages} {name} [{elapsed:.0f} s]"
            print(line, file=sys.stderr, flush=True)

    yield begin
    begin("done")


@contextmanager
def _bar(n_stages: int, delay: float) -> Iterator[Begin]:
    """Plain text, which unlike a widget works in every terminal and Jupyter front end."""
    from tqdm import tqdm

    bar = tqdm(
        total=n_stages,
        # Even without a delay, the first drawing waits for the first stage's name.
        delay=max(delay, 1e-9),
        # A container's terminal may report a size of zero, at which tqdm would draw nothing.
        ncols=shutil.get_terminal_size().columns - 1,
        nrows=24,
        mininterval=0,
        miniters=0,
        bar_format="xsdeim |{bar:12}| {n}/{total} {desc} [{elapsed}]",
    )
    drawing, finished = threading.RLock(), threading.Event()
    started = visible = False

    def advance(steps: int) -> None:
        nonlocal visible
        with drawing:
            visible = bool(bar.update(steps)) or visible

    def begin(name: str) -> None:
        nonlocal started
        with drawing:
            bar.set_description_str(name, refresh=False)
            advance(int(started))
        started = True

    def tick() -> None:
        # A stage may be one long wait on a cluster, during which nothing else would redraw.
        while not finished.wait(_TICK_SECONDS):
            advance(0)

    def warn_on_a_clear_line(*args: Any, **kwargs: Any) -> None:
        with drawing:
            if visible:
                bar.clear()
            show_warning(*args, **kwargs)

    ticker = threading.Thread(target=tick, name="xsdeim-progress", daemon=True)
    ticker.start()
    show_warning, warnings.showwarning = warnings.showwarning, warn_on_a_clear_line
    try:
        yield begin
        begin("done")
    finally:
        warnings.showwarning = show_warning
        finished.set()
        ticker.join()
        bar.close()
