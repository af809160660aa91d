"""A progress bar over the stages of a fit."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Fits shorter than this many seconds stay silent unless progress was asked for.
QUIET_SECONDS = 2.0
_TICK_SECONDS = 0.5


@contextmanager
def stages(n_stages: int, progress: bool | None) -> Iterator[Callable[[str], None]]:
    """Yields a function to call with the name of each stage as it begins."""
    if not (_someone_is_watching() if progress is None else progress):
        yield lambda name: None
        return
    from tqdm import tqdm

    bar = tqdm(
        total=n_stages,
        delay=0 if progress else QUIET_SECONDS,
        mininterval=0,
        miniters=0,
        bar_format="xsdeim |{bar:12}| {n}/{total} {desc} [{elapsed}]",
    )
    finished = threading.Event()

    def tick() -> None:
        # A stage may be one long wait on a cluster, during which nothing else would redraw.
        while not finished.wait(_TICK_SECONDS):
            bar.update(0)

    def begin(name: str) -> None:
        done = int(bool(bar.desc))
        bar.set_description_str(name, refresh=False)
        bar.update(done)

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield begin
        begin("done")
    finally:
        finished.set()
        ticker.join()
        bar.close()


def _someone_is_watching() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
