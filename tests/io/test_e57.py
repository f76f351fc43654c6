import numpy as np
import pytest

import jaxlidar
from jaxlidar.workflows.examination import in_sensor_frame

pye57 = pytest.importorskip("pye57")


def write_e57(path, scans):
    """Each scan is its points' fields, and other elements as nested dicts in their order."""
    library = pye57.libe57

    def node(value):
        if not isinstance(value, dict):
            return library.FloatNode(image, float(value))
        structure = library.StructureNode(image)
        for key, child in value.items():
            structure.set(key, node(child))
        return structure

    with pye57.E57(str(path), "w") as file:
        image = file.image_file
        image.extensionsAdd("nor", "http://www.libe57.org/E57_NOR_surface_normals.txt")
        for fields, elements in scans:
            scan, codecs = node(elements), library.VectorNode(image, True)
            points = library.CompressedVectorNode(image, node(dict.fromkeys(fields, 0)), codecs)
            scan.set("points", points)
            file.data3d.append(scan)
            arrays, buffers = (
                [np.array(v, float) for v in fields.values()],
                library.VectorSourceDestBuffer(),
            )
            for key, values in zip(fields, arrays, strict=True):
                buffers.append(
                    library.SourceDestBuffer(image, key, values, len(values), True, True)
                )
            writer = points.writer(buffers)
            writer.write(len(arrays[0]))
            writer.close()


def cartesian(points):
    return {f"cartesian{axis}": v for axis, v in zip("XYZ", np.transpose(points), strict=True)}


def test_poses_by_name_with_colours_and_normals(tmp_path):
    fields = cartesian([(1, 0, 0)]) | {"colorRed": [1], "colorGreen": [0.2], "colorBlue": [0]}
    fields |= {"nor:normalX": [-1], "nor:normalY": [0], "nor:normalZ": [0]}
    quarter_turn = {"x": 0, "y": 0, "z": 0.5**0.5, "w": 0.5**0.5}
    turned = {"pose": {"translation": {"z": 30, "y": 20, "x": 10}, "rotation": quarter_turn}}
    zero = {"pose": {"rotation": dict.fromkeys("wxyz", 0)}, "colorLimits": {"colorRedMaximum": 1}}
    write_e57(tmp_path / "a.e57", [(fields, turned), (fields, zero)])
    cloud = jaxlidar.read(tmp_path / "a.e57")
    np.testing.assert_allclose(cloud.points, [(10, 21, 30), (1, 0, 0)], atol=1e-12)
    np.testing.assert_allclose(cloud.normals, [(0, -1, 0), (-1, 0, 0)], atol=1e-12)
    assert [cloud.fields[k].tolist() for k in ("red", "green")] == [[255, 255], [51, 51]]


def test_normals_face_each_points_own_station(tmp_path, rng):
    wall = np.column_stack([np.zeros(300), rng.uniform(-1, 1, (300, 2))])
    stations = [{"pose": {"translation": {"x": x, "y": 0, "z": 0}}} for x in (7, 13)]
    local = [cartesian(wall + np.array([x, 0, 0])) for x in (3, -3)]
    write_e57(tmp_path / "a.e57", zip(local, stations, strict=True))
    found = jaxlidar.estimate_normals(tmp_path / "a.e57", "pca")
    np.testing.assert_allclose(found.normals[:, 0], np.repeat([-1, 1], 300), atol=1e-4)


def test_a_real_file_keeps_its_normals(data):
    cloud = jaxlidar.read(data / "formats/users/with_normals.e57")
    np.testing.assert_allclose(np.linalg.norm(cloud.normals, axis=1), 1, atol=1e-3)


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
