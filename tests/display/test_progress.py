import io
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from synthetic import QUICK

from xsdeim.display import progress


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.drawn = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        self.drawn.set()
        return super().write(text)


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture
def run(monkeypatch):
    """What two stages write to a stream, if a fit counts as long after ``quiet`` seconds."""

    def run(stream, wanted, quiet=0, during=lambda: None):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stream)
            patch.setattr(progress, "QUIET_SECONDS", quiet)
            with progress.stages(2, wanted) as begin:
                begin("first")
                during()
                begin("second")
        return stream.getvalue()

    return run


@pytest.mark.parametrize("stream", [Terminal, Notebook])
@pytest.mark.parametrize(("wanted", "quiet"), [(None, 0), (True, 1e6)])
def test_a_long_fit_or_a_request_draws_each_stage_on_one_line(run, stream, wanted, quiet):
    output = run(stream(), wanted, quiet)
    assert output.index("0/2 first") < output.index("1/2 second") < output.index("2/2 done")
    assert output.count("\n") == 1


@pytest.mark.parametrize(
    ("stream", "wanted", "quiet"),
    [(Terminal, None, 1e6), (Notebook, None, 1e6), (Terminal, False, 0), (io.StringIO, None, 0)],
    ids=["quick", "quick in a notebook", "declined", "log"],
)
def test_silence(run, stream, wanted, quiet):
    assert run(stream(), wanted, quiet) == ""


def test_a_worker_thread_is_silent(run):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(run, Terminal(), None).result() == ""


def test_a_log_that_asks_gets_a_line_for_each_stage_of_a_fit(train, capsys):
    train.sdeim.fit(5, 2, estimator=QUICK, progress=True)
    lines = capsys.readouterr().err.splitlines()
    assert [line.split()[1] for line in lines] == [f"{n}/4" for n in range(5)]
    assert "decomposing" in lines[0]
    assert "done" in lines[-1]


def test_the_bar_is_redrawn_during_a_long_wait(run):
    terminal = Terminal()

    def wait():
        terminal.drawn.clear()
        assert terminal.drawn.wait(60)

    assert run(terminal, None, during=wait).count("0/2 first") > 1


def test_a_warning_starts_on_a_clear_line(run, monkeypatch):
    terminal = Terminal()
    monkeypatch.setattr(warnings, "showwarning", lambda text, *_: terminal.write(f"{text}\n"))
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        output = run(terminal, True, during=lambda: warnings.warn("careful", stacklevel=1))
    assert " \rcareful\n" in output


def test_a_failure_ends_the_line_and_leaves_nothing_behind(run):
    terminal, show_warning = Terminal(), warnings.showwarning
    with pytest.raises(ZeroDivisionError):
        run(terminal, True, during=lambda: 1 / 0)
    assert "done" not in terminal.getvalue()
    assert terminal.getvalue().endswith("\n")
    assert warnings.showwarning is show_warning
    assert "xsdeim-progress" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize("wanted", [None, True])
def test_a_fit_needs_no_standard_error_stream(train, monkeypatch, capsys, wanted):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", None)
        train.sdeim.fit(5, 2, estimator=QUICK, progress=wanted)
    assert capsys.readouterr().out == ""


def test_progress_must_be_a_switch(train):
    with pytest.raises(TypeError, match="progress must be True, False or None"):
        train.sdeim.fit(5, 2, progress="no")


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
@pytest.mark.parametrize("disabled", [False, True])
def test_in_a_real_terminal_that_reports_no_size(disabled):
    code = (
        "import runpy, sys\n"
        f"with runpy.run_path({progress.__file__!r})['stages'](1, True) as begin: begin('work')\n"
        "print('end', file=sys.stderr)"
    )
    screen, device = os.openpty()
    environment = os.environ | ({"TQDM_DISABLE": "1"} if disabled else {})
    subprocess.run([sys.executable, "-c", code], stderr=device, env=environment, check=True)
    output = b""
    while b"end" not in output:
        output += os.read(screen, 4096)
    os.close(screen)
    os.close(device)
    assert (b"0/1 work [" in output and b"1/1 done [" in output) != disabled
