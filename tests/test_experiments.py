import json
import subprocess
import sys
from pathlib import Path

import pytest

EXPERIMENTS = Path(__file__).parents[1] / "experiments"


@pytest.mark.parametrize(
    "name, flags, column",
    [
        ("urban_registration", [], "mean (m)"),
        ("pair_registration", [], "within 0.3 m and 1 deg"),
        ("rosette_registration", [], "ATE (m)"),
        ("moving_objects", [], "trails gone (%)"),
        ("adjustment", ["--parts=sigma"], "median error / sigma"),
        ("slam_loops", [], "ATE (m)"),
        ("robustness", ["--parts=cases"], "ATE (m)"),
        ("slam_ablation", [], "adaptive"),
        ("depth_correction", [], "ATE after (mm)"),
        ("normals", [], "at edges (deg)"),
        ("benchmark", ["--parts=normals"], "times faster"),
    ],
)
def test_a_quick_run_gives_figures(request, tmp_path, name, flags, column):
    if name == "robustness":
        request.getfixturevalue("data")
    if name.endswith(("_registration", "_loops")):
        pytest.importorskip(
            "open3d", reason="Open3D needs libusb, libGL and libEGL", exc_type=ImportError
        )
    script = EXPERIMENTS / f"{name}.py"
    (tmp_path / "flags").write_text("\n".join(["--quick", "--seed=1", *flags]))
    subprocess.run(
        [sys.executable, script, f"--flagfile={tmp_path / 'flags'}", f"--out={tmp_path}"],
        check=True,
    )
    first_table = next(iter(json.loads((tmp_path / "tables.json").read_text()).values()))
    assert first_table and all(float(row[column]) > 0 for row in first_table)
