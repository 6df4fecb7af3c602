"""The notebooks in examples/, run from top to bottom. `make notebooks` runs this."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_mathematics_verified_results_and_figures(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": EXAMPLES}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [output.get("data", {}) for output in outputs]
    pages = "".join(data.get("text/html", "") for data in shown)
    assert "<math" in pages and "verified" in pages and "unverified" not in pages
    assert sum("image/png" in data for data in shown) == sum("epiopt.plot(" in cell.source for cell in notebook.cells)
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
