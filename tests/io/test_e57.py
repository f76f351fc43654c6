import numpy as np
import pytest

import jaxlidar
from jaxlidar.workflows.inputs import in_sensor_frame

pye57 = pytest.importorskip("pye57")


def test_scans_come_in_the_files_frame_and_know_their_scanner(tmp_path, rng):
    path, local = tmp_path / "a.e57", np.float32(rng.normal(0, 5, (2, 50, 3)))
    with pye57.E57(str(path), "w") as file:
        for k, points in enumerate(local):
            data = {
                f"cartesian{axis}": values.copy()
                for axis, values in zip("XYZ", points.T, strict=True)
            }
            data |= {
                "intensity": np.arange(50, dtype="f4"),
                "cartesianInvalidState": np.int8(np.arange(50) == 7),
            }
            file.write_scan_raw(
                data,
                rotation=np.array([0.6, 0, 0, 0.8]),
                translation=np.array([412345.678, 5819822.652, k]),
            )
    with pye57.E57(str(path)) as file:
        scans = [file.read_scan(k, ignore_missing_fields=True) for k in range(2)]
    expected = np.vstack(
        [np.column_stack([scan[f"cartesian{a}"] for a in "XYZ"]) for scan in scans]
    )
    whole = jaxlidar.read(path)
    np.testing.assert_allclose(whole.points[whole.valid], expected, rtol=0, atol=1e-6)
    assert len(whole) == 100 and whole.fields["intensity"][-1] == 49
    second = in_sensor_frame(jaxlidar.read_sequence(path)[1])[0]
    np.testing.assert_allclose(second.points[8:], local[1, 8:], atol=1e-6)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(jaxlidar.InputError, match=r"a\.e57: is not a whole E57"):
        jaxlidar.read(path)
