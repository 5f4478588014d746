"""The notebook, in short form and in a real kernel."""

import base64
import os
import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NOTEBOOK = ROOT / "examples" / "own_transmitter.ipynb"
SHORT = "STEPS, VALIDATION_BLOCKS, TEST_BLOCKS = 15, 256, 2000"
# Lightning imports pyplot, so only a plot from before the training shows that none is needed.
EARLY_PLOT = """
import sys
figure = plot_curves([torchicc.results.Point("a", 0, "ber", 0.2, 0.1, 0.3, 20, 100)], "ber")
display(figure)
assert "matplotlib.pyplot" not in sys.modules
"""
CHECKS = """
assert torch.equal(loaded.transmitter.points(), mine.transmitter.points())
torch.testing.assert_close(mine.receiver.state_dict(), baseline.receiver.state_dict())
"""


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_the_notebook_has_no_outputs_and_no_set_up_for_plots():
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbformat.validate(notebook)
    for cell in code_cells(notebook):
        assert not cell.outputs and cell.execution_count is None
        assert "matplotlib" not in cell.source


@pytest.mark.slow
def test_the_notebook_goes_from_a_module_to_plots_and_required_snrs(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))  # no settings of the user's
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    (parameters,) = (cell for cell in notebook.cells if cell.metadata.get("tags"))
    parameters.source = SHORT + EARLY_PLOT
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS))
    # With no folder of installed kernels, python3 is the interpreter that runs the tests.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    NotebookClient(notebook, manager, timeout=600).execute(cwd=str(tmp_path), cleanup_kc=True)

    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    shown = [output.get("data", {}) for output in outputs]
    images = [base64.b64decode(data["image/png"]) for data in shown if "image/png" in data]
    assert len(images) == len(set(images)) == 3
    assert all(image.startswith(b"\x89PNG") for image in images)
    text = "".join(output.get("text", "") for output in outputs)
    assert re.findall(r"(\w+) needs \S+ dB \[", text) == ["mine", "baseline"]
    assert "did not improve" not in text and "lightning" not in text.lower()
    assert "IProgress" not in text
    assert sorted(os.listdir(tmp_path)) == ["ipython", "outputs"]
