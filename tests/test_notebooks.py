import itertools
import re
from pathlib import Path

import nbclient
import nbformat
import pytest

# This search would take minutes, and one of its steps for two fabrics runs the same code.
SHORTER = {"in range(30):": "in range(1):", "(8, 4)))": "(2, 4)))", "0.05], (8, 1))": "0.05], (2, 1))"}


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb")), ids=lambda path: path.stem
)
def test_it_runs_on_the_public_api_and_draws(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(re.search(r"(from|import) jaxsar\.|jaxsar\.[a-z_]+\.", cell.source) for cell in cells)
    for cell, (long, short) in itertools.product(cells, SHORTER.items()):
        cell.source = cell.source.replace(long, short)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell.outputs)
