import re
import subprocess
import sys
import zipfile
from pathlib import Path
from unittest import mock

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "colabs").glob("*.ipynb"))

# Run last: saves the simulated data as a reader's own files, whose names then go in the last cell.
SCANS = "for k, points in enumerate(scans[:12]): jaxlidar.write(f'scans/{k}.npy', points)"
OWN_FILES = {
    "mapping": (SCANS, {"YOUR_SCANS": "scans"}),
    "depth_correction": (
        f"{SCANS}\nnp.savetxt('poses.txt', poses[:, :3].reshape(-1, 12))",
        {"YOUR_SCANS": "scans", "YOUR_POSES": "poses.txt"},
    ),
    "learned_weights": (
        "assert np.median(errors[:, 1] / errors[:, 0]) < 0.6, errors\n"
        f"scans, poses = jams[0]\n{SCANS}\nnp.savetxt('poses.txt', poses[:, :3].reshape(-1, 12))",
        {"YOUR_SCANS": "scans", "YOUR_POSES": "poses.txt"},
    ),
    "normals": ("jaxlidar.write('a.pcd', sweep.points)", {"YOUR_SCAN": "a.pcd"}),
    "rosette": (SCANS, {"YOUR_SCAN": "scans/0.npy", "YOUR_SCANS": "scans"}),
    "urban_registration": (
        "jaxlidar.write('a.ply', scan); jaxlidar.write('b.las', airborne)",
        {"YOUR_SCAN": "a.ply", "YOUR_SURVEY": "b.las"},
    ),
}


def pictures(cells):
    return sum(
        bool({"image/png", "text/html"} & set(o.get("data", ())))
        for c in cells
        for o in c.get("outputs", ())
    )


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_has_small_outputs_and_runs_also_on_a_readers_files(path, tmp_path):
    notebook = nbformat.read(path, 4)
    assert pictures(notebook.cells) and path.stat().st_size < 300_000
    (saving, names), own = OWN_FILES[path.stem], notebook.cells[-1].source
    for key, value in names.items():
        own = own.replace(f'{key} = ""', f"{key} = {value!r}")
    notebook.cells += map(nbformat.v4.new_code_cell, (saving, own))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert (
        re.search(r"device: \w+", notebook.cells[3].outputs[0].text)
        and not notebook.cells[2].outputs
    )
    assert pictures(notebook.cells[:-2]) >= 2 and pictures(notebook.cells[-1:]) >= 1


@pytest.mark.parametrize(
    "source, target",
    [
        ("https://example.org/a.git", "git+https://example.org/a.git"),
        ("a.whl", "a.whl"),
        ("a.zip", "repository"),
        ("upload", "a.whl"),
        ("jaxlidar", None),
        ("", None),
    ],
)
def test_the_install_cell_takes_a_url_a_file_or_an_upload_but_never_a_name(
    source, target, tmp_path, monkeypatch
):
    (cell,) = {nbformat.read(path, 4).cells[2].source for path in NOTEBOOKS}
    commands = []
    if source == "upload":
        monkeypatch.setitem(sys.modules, "google.colab", mock.Mock())
        monkeypatch.setitem(
            sys.modules, "google.colab.files", mock.Mock(upload=lambda: {"a.whl": b""})
        )
    else:
        cell = cell.replace('SOURCE = ""', f"SOURCE = {source!r}")
    monkeypatch.chdir(tmp_path)
    Path("a.whl").touch()
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("repository/setup.py", "")
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    monkeypatch.setattr(subprocess, "run", lambda command, **_: commands.append(command))
    if target is None:
        with pytest.raises(ValueError, match="Set SOURCE"):
            exec(cell, {})
    else:
        exec(cell, {})
        assert commands[0][0] == sys.executable and commands[0][-1].endswith(target)
