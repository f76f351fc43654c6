import io
import struct
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import jaxlidar
from jaxlidar import InputError

# Runs `info` on each file with 300 MB to spare, and prints the exit codes.
CAPPED = """
import resource, sys
import laspy, lazrs, jaxlidar.io.sequence
from jaxlidar.cli.main import main
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 300_000_000,) * 2)
print(*(main(["info", name]) for name in sys.argv[1:]))
"""


def sparse(path, start, size):
    with open(path, "wb") as file:
        file.write(start)
        file.truncate(size)


def npy_header(rows):
    file = io.BytesIO()
    about = {"descr": "<f4", "fortran_order": False, "shape": (rows, 3)}
    np.lib.format.write_array_header_1_0(file, about)
    return file.getvalue()


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_past_a_limit_nothing_large_is_allocated(tmp_path):
    many = 600_000_000
    ply = "ply\nformat binary_little_endian 1.0\nelement vertex {}\n{}end_header\n"
    ply = ply.format(many, "".join(f"property float {axis}\n" for axis in "xyz"))
    pcd = b"FIELDS x y z\nPOINTS %d\nDATA "
    sparse(tmp_path / "a.ply", ply.encode(), 13 * many)
    sparse(tmp_path / "b.pcd", pcd % many + b"binary\n", 13 * many)
    sparse(tmp_path / "c.pcd", pcd % many + b"binary_compressed\n", many)
    sparse(tmp_path / "d.bin", b"", 16 * many)
    sparse(tmp_path / "e.npy", npy_header(many), 13 * many)
    sparse(tmp_path / "f.ply", b"ply\ncomment ", many)
    sparse(tmp_path / "g.pcd", pcd % (4 * 10**9) + b"ascii\n", many)
    with zipfile.ZipFile(tmp_path / "h.npz", "w") as archive:
        archive.writestr("cloud.npy", npy_header(4 * 10**9))
    jaxlidar.write(tmp_path / "i.laz", np.ones((9, 3)))
    for name, place in (
        ("i.laz", 247),
        ("j.laz", 100),
        ("k.laz", 243),
    ):  # points, and two of records
        data = bytearray((tmp_path / "i.laz").read_bytes())
        struct.pack_into("<I", data, place, 4 * 10**9)
        (tmp_path / name).write_bytes(data)
    names = sorted(path.name for path in tmp_path.iterdir())
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *names], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.split() == ["2"] * len(names)
    causes = ["--max-points"] * 5 + ["--max-header-bytes", *["cut short"] * 2, "--max-points"]
    for name, cause, line in zip(
        names, [*causes, *["cut short"] * 2], done.stderr.splitlines(), strict=True
    ):
        assert name in line and cause in line


@pytest.mark.parametrize("ending", ["ply", "pcd", "laz", "npy", "npz", "bin", "csv"])
def test_the_limit_is_a_flag(cli, ending, rng):
    jaxlidar.write(f"a.{ending}", rng.normal(size=(11, 3)))
    assert cli("info", f"a.{ending}", "--max-points", 11)[0] == 0
    code, _, err = cli("info", f"a.{ending}", "--max-points", 10)
    assert code == 2 and "over the limit of 10" in err


def test_a_far_outlier_in_a_survey_names_the_flag(rng):
    points = np.vstack([rng.uniform(0, 50, (500, 3)), (2000, 2000, 0)]) + 1e5
    with pytest.raises(InputError, match=r"2\.0 x 2\.0 km.*--max-cells"):
        jaxlidar.Survey.prepare(points, max_cells=10**6)
