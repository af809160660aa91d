from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "examples").glob("*.ipynb"))


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    assert not outputs(notebook), "Clear the outputs before committing."

    monkeypatch.delenv("MPLBACKEND", raising=False)
    # With no directory to search, the only kernel is this interpreter's.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    resources = {"metadata": {"path": tmp_path}}
    NotebookClient(notebook, kernel, timeout=300, resources=resources).execute(cleanup_kc=True)

    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    assert not list(tmp_path.iterdir())
