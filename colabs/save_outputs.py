"""Runs the notebooks and saves their text and pictures in them. The 3D views are too large to keep."""

import base64
import io
import sys
import tempfile
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient
from PIL import Image

_KEPT = ("image/png", "text/plain")


def _is_kept(output: Any) -> bool:
    return output.get("name") != "stderr" and "text/html" not in output.get("data", ())


def _smaller(png: str) -> str:
    file = io.BytesIO()
    picture = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    picture.quantize(128, Image.Quantize.FASTOCTREE).save(file, "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def save_outputs(path: Path) -> None:
    notebook: Any = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        options: Any = {"resources": {"metadata": {"path": folder}}, "record_timing": False}
        NotebookClient(notebook.copy(), timeout=900, **options).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = list(filter(_is_kept, cell.outputs))
        for data in (output.data for output in cell.outputs if "data" in output):
            for kind in set(data) - set(_KEPT):
                del data[kind]
            if "image/png" in data:
                data["image/png"] = _smaller(data["image/png"])
    notebook.metadata.pop("language_info", None)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        save_outputs(Path(name))
