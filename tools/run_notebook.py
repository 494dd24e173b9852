"""Run examples/tour.ipynb in an empty folder, and store its outputs in it."""

import tempfile

import nbformat
from nbclient import NotebookClient

from tools.pages import ROOT

NOTEBOOK = ROOT / "examples/tour.ipynb"

if __name__ == "__main__":
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, record_timing=False, resources=resources).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Progress and warnings go to standard error, and name the machine's paths.
            cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
    notebook.metadata.language_info = {"name": "python"}
    notebook.metadata.pop("widgets", None)
    nbformat.write(notebook, NOTEBOOK)
