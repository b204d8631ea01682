import nbformat
import pytest
from nbclient import NotebookClient

from tests.docs.pages import ROOT


@pytest.mark.parametrize("file", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda f: f.stem)
@pytest.mark.slow
def test_a_notebook_runs_and_draws_its_plots(file, new_user):
    notebook = nbformat.read(file, as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": new_user}}).execute()
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    # A `!command` that fails does not stop a notebook.
    printed = "".join(each.get("text", "") for cell in code for each in cell.outputs)
    assert "Traceback" not in printed and "error:" not in printed, printed[-3000:]
    plots = [cell for cell in code if ".plot" in cell.source]
    assert plots
    for cell in plots:
        pictures = [each for each in cell.outputs if "image/png" in each.get("data", {})]
        assert len(pictures) == 1, cell.source
