"""Run the Python blocks of each page in order, as a reader who pastes them would."""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^ *(`{3,})python\b.*\n((?:.*\n)*?) *\1 *$", re.MULTILINE)


def script_of(page):
    """The page's code, with blank lines for all else, so that tracebacks give its line numbers."""
    script = ""
    for block in BLOCK.finditer(page):
        script += "\n" * (page.count("\n", 0, block.start(2)) - script.count("\n"))
        script += textwrap.dedent(block[2])
    return script


def test_blocks_keep_their_order_and_line_numbers():
    page = "text\n```python\na\n```\n```sh\nb\n```\n- item\n  ```python\n  c\n  ```\n"
    assert script_of(page).splitlines() == ["", "", "a", *[""] * 6, "c"]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in page.read_text("utf-8")],
    ids=lambda page: page.name,
)
def test_page_runs(page, tmp_path):
    # A process of its own, since a page may start a cluster or change dask's settings.
    script = script_of(page.read_text("utf-8"))
    assert script.strip()
    code = f"import sys; exec(compile(sys.stdin.buffer.read(), {str(page)!r}, 'exec'))"
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=script,
        cwd=tmp_path,
        env=os.environ | {"MPLBACKEND": "agg"},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
