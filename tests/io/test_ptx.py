import laspy
import numpy as np
import pytest

import jaxlidar
from jaxlidar import InputError
from jaxlidar.workflows.examination import in_sensor_frame

PLAIN = "0 0 0\n1 0 0\n0 1 0\n0 0 1\n1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\n"
TURNED = "10 20 30\n0 1 0\n-1 0 0\n0 0 1\n0 1 0 0\n-1 0 0 0\n0 0 1 0\n10 20 30 1\n"
RAYS = "1 0 0 0.25 255 128 0\n0 0 0 0.5\n2 0 1 0.75 1 2 3\n0 0 0 0.5 0 0 0\n"
TWO_SCANS = f"2\n2\n{PLAIN}{RAYS}\n2\n2\n{TURNED}{RAYS}"


@pytest.mark.parametrize(
    "encoding, end", [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")]
)
def test_several_scans_come_in_the_files_frame(tmp_path, encoding, end):
    path = tmp_path / "a.ptx"
    path.write_bytes(TWO_SCANS.replace("\n", end).encode(encoding))
    cloud = jaxlidar.read(path)
    assert cloud.points[cloud.valid].tolist() == [[1, 0, 0], [2, 0, 1], [10, 21, 30], [10, 22, 31]]
    assert cloud.fields["green"].tolist() == [128, 0, 2, 0] * 2
    _, second = jaxlidar.read_sequence(path)
    assert second.shape == (2, 2)
    np.testing.assert_allclose(in_sensor_frame(second)[0].points[2], (2, 0, 1), atol=1e-12)


@pytest.mark.parametrize(
    "content, cause",
    [
        (f"2\n3\n{PLAIN}{RAYS}", "claims 6 points"),
        (f"1\n3\n{PLAIN}{RAYS}", "wrong count of points"),
        (f"2\n3\n{PLAIN}{RAYS}2\n2\n{PLAIN}{RAYS}", "point of 1 values, expected 7"),
        (f"70000\n70000\n{PLAIN}{RAYS}", "claims 4900000000 points"),
        (f"2\n2\n{PLAIN.replace('1 0 0 0', '0 0 0 0')}{RAYS}", "no rigid motion"),
        (".version 7.0\n.target sm_50\n", "not a PTX file"),
    ],
)
def test_bad_files_name_their_cause(tmp_path, content, cause):
    (tmp_path / "a.ptx").write_text(content)
    with pytest.raises(InputError, match=f"a.ptx: .*{cause}"):
        jaxlidar.read(tmp_path / "a.ptx")


@pytest.mark.parametrize("name, returns", [("1.2-with-color", 1065), ("complex-transform", 4)])
def test_real_files(data, name, returns):
    path = data / f"formats/users/{name}.ptx"
    rows, matrix = np.loadtxt(path, skiprows=10), np.loadtxt(path, skiprows=6, max_rows=4)
    rows = rows[rows[:, :3].any(axis=1)]
    cloud = jaxlidar.read(path)
    expected = (np.c_[rows[:, :3], np.ones(returns)] @ matrix)[:, :3]
    np.testing.assert_allclose(cloud.points[cloud.valid], expected)
    np.testing.assert_array_equal(cloud.fields["red"][cloud.valid], rows[:, 4])


@pytest.mark.parametrize("place, rows", [("10 20 30", 4), ("500000 5400000 30", 2)])
def test_rays_with_no_return_are_withheld_in_las_or_left_out(tmp_path, place, rows):
    (tmp_path / "a.ptx").write_text(f"2\n2\n{TURNED.replace('10 20 30', place)}{RAYS}")
    jaxlidar.write(tmp_path / "a.laz", cloud := jaxlidar.read(tmp_path / "a.ptx"))
    stored = laspy.read(tmp_path / "a.laz")
    kept = np.asarray(stored.withheld) == 0
    assert len(stored) == rows and stored.green[kept].tolist() == [128 * 256, 2 * 256]
    np.testing.assert_allclose(stored.xyz[kept], cloud.points[cloud.valid], rtol=0, atol=1e-4)
